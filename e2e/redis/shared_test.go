package redis

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
)

// wantOneTruth goes through what two instances must agree on.
func (f *fleet) wantOneTruth() {
	f.Helper()
	f.wantExact("victim")
	f.wantStatuses("20 right logins", rig.Parallel(20, func(i int) rig.Response { return login(f.either(i), "honest", right) }),
		map[int]int{http.StatusOK: 20})

	bob := user(f.a, "bob")
	app := bob.Enrol("/")
	bob.Get(home(f.b)).Want(http.StatusOK, "inside")

	// Fewer racers than the lockout, so that the losers cannot shut the winner out.
	for _, code := range []string{app.Code(1), app.RecoveryCodes[0]} {
		token := user(f.a, "bob").StepToken("/")
		statuses := rig.Parallel(4, func(i int) rig.Response {
			return user(f.either(i), "bob").Act("/", "verify", "step_token", token, "code", code)
		})
		f.wantStatuses("one code", statuses, map[int]int{http.StatusOK: 1, http.StatusForbidden: 3})
		f.a.Operate("unlock", "bob")
	}

	bob.Get(home(f.b)).Want(http.StatusOK) // from the cache
	f.a.Operate("suspend", "bob")
	bob.Get(home(f.b)).Want(http.StatusTooManyRequests)
	login(f.b, "bob", right).Want(http.StatusTooManyRequests)
	f.b.WaitLog("attempt_refused", "user", "bob", "reason", "suspended")
}

func TestTwoInstancesShareOneTruth(t *testing.T) {
	t.Parallel()
	startFleet(t, "redis "+redistest.Start(t).URL()).wantOneTruth()
}

func TestFiftyRequestsWithOneCodeHaveOneWinner(t *testing.T) {
	t.Parallel()
	f := startFleet(t, "redis "+redistest.Start(t).URL())
	code, token := user(f.a, "alice").Enrol("/").Code(1), user(f.b, "alice").StepToken("/")
	statuses := rig.Parallel(50, func(i int) rig.Response {
		return user(f.either(i), "alice").Act("/", "verify", "step_token", token, "code", code)
	})
	if statuses[http.StatusOK] != 1 || statuses[http.StatusForbidden]+statuses[http.StatusTooManyRequests] != 49 {
		t.Fatalf("statuses %v, want one pass and 49 refusals", statuses)
	}
}

func TestPlacesOfAKilledInstanceCountAsSpent(t *testing.T) {
	t.Parallel()
	f := startFleet(t, "redis "+redistest.Start(t).URL())
	client := f.a.Client().From("192.0.2.1").With("Content-Type", "application/x-www-form-urlencoded")
	for range 3 {
		request := client.Request(http.MethodPost, "/login", strings.NewReader("user=victim&password="+stall))
		go func() { _, _ = client.Do(request) }() // it ends with the instance
	}
	rig.Eventually(t, "three attempts in flight", func() bool { return f.stalled.Load() == 3 })
	f.a.Kill()

	exhaust(f.b, "victim", 2)
	rig.Eventually(t, "the places to become failures", func() bool {
		login(f.b, "victim", right).Want(http.StatusTooManyRequests)
		return len(f.b.Log("attempt_refused", "user", "victim", "reason", "limited")) > 0
	})
	// An unlock leaves held places alone, so the whole allowance shows that none is left.
	f.b.Operate("unlock", "victim")
	exhaust(f.b, "victim", 5)
}
