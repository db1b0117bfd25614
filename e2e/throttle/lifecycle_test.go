package throttle_test

import (
	"net/http"
	"sync"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func siteWith(lines ...string) string {
	return "{$SITE} {\n" + throttle("/login custom", append(lines, form)...) + proxy + "}"
}

func TestCountsSurvive(t *testing.T) {
	s := alone(t, siteWith("lockout user 3 1h", "limit ip 6 1h"))
	// Each client is new, since a reload closes idle connections.
	home := func() *rig.Client { return s.from("192.0.2.1") }
	guesser := func() *rig.Client { return s.from("192.0.2.2") }
	device := deviceOf(t, login(home(), "alice", right))
	s.lockOut(login, "alice")
	guess(t, guesser(), "bob", 1)

	stillLocked := func() {
		t.Helper()
		wantRefusal(t, login(s.stranger(), "alice", right), "locked", 3600)
		login(home(), "alice", right).Want(302)
		login(s.stranger().With("Cookie", device), "alice", right).Want(302)
	}
	if r := s.caddy.CLI("validate", "--config", s.caddy.Config); r.Code != 0 {
		t.Fatalf("validate fails beside the running server:\n%s", r.Stderr)
	}
	stillLocked()

	s.caddy.Reload("")
	stillLocked()
	guess(t, guesser(), "bob", 1)

	if s.caddy.TryReload(siteWith("limit nothing 1 1h")).Code == 0 {
		t.Fatal("a bad configuration was loaded")
	}
	s.caddy.Reload(siteWith("lockout user 4 2h", "limit ip 4 1h", "limit ip+user 9 1h"))
	stillLocked()
	guess(t, guesser(), "bob", 1)

	s.caddy.Restart()
	stillLocked()
	guess(t, guesser(), "bob", 1)
	wantRefusal(t, login(s.stranger(), "bob", right), "locked", 7200)
	wantRefusal(t, login(guesser(), "carol", right), "limited", 3600)
}

func TestGuessesInFlightSurviveAReload(t *testing.T) {
	t.Parallel()
	answer := make(chan struct{})
	release := sync.OnceFunc(func() { close(answer) })
	defer release()
	s := &site{t: t, name: "127.0.0.1", app: func(w http.ResponseWriter, r *http.Request) {
		<-answer
		loginApp(w, r)
	}}
	s.caddy = rig.Start(t, "{\ngrace_period 10m\n}\n"+siteWith("limit user 3 1h"), rig.App(s))

	done := make(chan map[int]int, 1)
	go func() { done <- rig.Parallel(3, func(int) rig.Response { return login(s.stranger(), "alice", wrong) }) }()
	rig.Eventually(t, "three guesses at the app", func() bool { return len(s.seen()) == 3 })
	s.caddy.Reload("{\ngrace_period 10m\n}\n" + siteWith("limit user 3 2h"))
	release()
	wantStatuses(t, <-done, map[int]int{200: 3})
	wantRefusal(t, login(s.stranger(), "alice", right), "limited", 7200)
}
