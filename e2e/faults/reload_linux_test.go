package faults

import (
	"bufio"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

const (
	firstSecret  = `"the first secret of these tests"`
	secondSecret = `"the second secret of these tests"`
	auditFile    = "log audit {\ninclude authguard.audit\noutput file {$DIR}/audit.log\n}"
)

// load reloads through the admin API, which is far quicker than the command, and wants that error or none.
func (s *site) load(c config, wantErr string) {
	s.t.Helper()
	s.Configure(c.String())
	text, err := os.ReadFile(s.Config)
	rig.Must(s.t, err)
	// The status is 200 whenever the adapter has a warning, so the body must tell.
	r := s.admin().With("Cache-Control", "must-revalidate").Send(http.MethodPost, "/load", "text/caddyfile", s.Expand(string(text)))
	if _, got, failed := strings.Cut(r.Body, `{"error":`); failed != (wantErr != "") || !strings.Contains(got, wantErr) {
		s.t.Fatalf("the reload gave %q, want the error %q", r.Body, wantErr)
	}
	// Until the losing configuration has closed its listeners, a connection may still go to it.
	rig.Eventually(s.t, "one listener for the site and one for the admin API", func() bool { return s.listeners() == 2 })
	s.anyone.HTTP.CloseIdleConnections()
}

// listeners counts the sockets that listen at Caddy's two ports. They come first in the kernel's list, which is slow to read whole.
func (s *site) listeners() (n int) {
	sockets, err := os.Open("/proc/net/tcp")
	rig.Must(s.t, err)
	defer func() { _ = sockets.Close() }()
	lines := bufio.NewScanner(sockets)
	lines.Scan() // the heading
	for lines.Scan() {
		var row, host, port, state int
		if _, err := fmt.Sscanf(lines.Text(), "%d: %X:%X 00000000:0000 %X", &row, &host, &port, &state); err != nil {
			break
		}
		if suffix := fmt.Sprint(":", port); strings.HasSuffix(s.Admin, suffix) || strings.HasSuffix(s.URL, suffix) {
			n++
		}
	}
	return n
}

// unpooled gives a client that connects anew each time, and so reaches each listener and never sends a request twice.
func (s *site) unpooled() *rig.Client {
	c := s.Client()
	c.HTTP.Transport.(*http.Transport).DisableKeepAlives = true
	return c
}

func (s *site) audited(event string, fields ...string) []rig.Fields {
	text, err := os.ReadFile(filepath.Join(s.Dir, "audit.log"))
	rig.Must(s.t, err)
	return rig.ParseLog(string(text), event, fields...)
}

func (s *site) openFiles() int {
	files, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", s.PID()))
	rig.Must(s.t, err)
	return len(files)
}

// leaksNothing gives a check that Caddy has no more goroutines and files than it has now.
func (s *site) leaksNothing() (check func()) {
	const ours = "caddy-authguard"
	idle := func() {
		s.anyone.HTTP.CloseIdleConnections()
		rig.Eventually(s.t, "connections to close", func() bool { return s.goroutines(`net/http\.\(\*conn\)\.serve\+`) == 1 })
	}
	// The first request that passes a gate starts one goroutine, which lasts as long as the process.
	first := s.as("first")
	first.Enrol("/app")
	first.Get("/app").Want(http.StatusOK)
	first.HTTP.CloseIdleConnections()
	idle()
	own, all, files := s.goroutines(ours), s.goroutines(""), s.openFiles()
	return func() {
		idle()
		s.t.Logf("goroutines went from %d to %d, files from %d to %d", all, s.goroutines(""), files, s.openFiles())
		rig.Eventually(s.t, "the plugin's goroutines to end", func() bool { return s.goroutines(ours) <= own })
		rig.Eventually(s.t, "goroutines to end", func() bool { return s.goroutines("") <= all })
		rig.Eventually(s.t, "files to close", func() bool { return s.openFiles() <= files })
	}
}

// tally is how many requests had the status that was wanted, and how many had no answer.
type tally struct{ answered, lost atomic.Int64 }

// note allows a 503 too: Caddy serves a configuration for a moment before it finds that it fails.
func (n *tally) note(t *testing.T, r rig.Response, want int) {
	switch r.Status {
	case want:
		n.answered.Add(1)
	case 0:
		n.lost.Add(1)
	case http.StatusServiceUnavailable:
	default:
		t.Errorf("status %d during a reload, want %d: %.200s", r.Status, want, r.Body)
	}
	time.Sleep(time.Millisecond)
}

func (n *tally) matches(t *testing.T, what string, got int) {
	t.Helper()
	answered, lost := int(n.answered.Load()), int(n.lost.Load())
	t.Logf("%s: %d, with %d answered and %d not", what, got, answered, lost)
	if got < answered || got > answered+lost {
		t.Fail()
	}
}

func takenPort(t *testing.T) string {
	return "http://" + rig.Serve(t, http.NotFoundHandler()) + " {\nrespond 200\n}"
}

func TestReloadsUnderLoad(t *testing.T) {
	t.Parallel()
	with := func(app string) config { return config{global: auditFile, app: app} }
	const secrets = "secret " + firstSecret + " " + secondSecret + "\n"
	plain, badHandler, badPort := with(secrets), with(secrets), with(secrets+"max_keys 16")
	badHandler.routes, badPort.sites = "mfa_gate /mail {\nfactors email\n}", takenPort(t)
	reloads := []struct {
		config
		err string
	}{
		{plain, ""},
		{with(secrets + "max_keys 50000"), ""},
		{with("secret " + secondSecret + " " + firstSecret), ""},
		{with("secret {env.UNSET}"), "secret"},
		{badHandler, "needs a mail server"},
		{with(`secret "a secret that the store does not know"`), "wrong secret"},
		{with(secrets + "store bolt {$DIR}/junk.db"), "not an authguard store"},
		{badPort, "address already in use"},
	}

	s := start(t, plain, rig.File("junk.db", strings.Repeat("junk", 10_000)))
	alice := s.as("alice")
	app := alice.Enrol("/app")
	s.guess("locked", allowed)
	s.guess("nearly", allowed-1)
	checkLeaks := s.leaksNothing()

	once := s.unpooled()
	var counts, refusals, gate tally
	stop := keepUp(t,
		func() { counts.note(t, try(once, "/count"), http.StatusOK) },
		func() { refusals.note(t, try(once.With("User", "locked"), "/login"), http.StatusTooManyRequests) },
		func() { gate.note(t, try(alice, "/app"), http.StatusOK) },
		func() { gate.note(t, try(s.anyone.With("User", "alice"), "/app"), http.StatusForbidden) },
	)
	random := rand.New(rand.NewPCG(*seed, 0))
	for range size(2, 25) {
		for _, i := range random.Perm(len(reloads)) {
			s.load(reloads[i].config, reloads[i].err)
			time.Sleep(time.Duration(random.IntN(size(100, 400))) * time.Millisecond)
		}
	}
	stop()
	s.load(plain, "")
	s.load(badPort, "address already in use")

	counts.matches(t, "the count", s.count()-1)
	rig.Eventually(t, "every refusal to be on record", func() bool { return total(s.audited("attempt_refused")) >= int(refusals.answered.Load()) })
	refusals.matches(t, "refusals on record", total(s.audited("attempt_refused")))
	same(t, "guesses at a nearly locked name", s.guess("nearly", allowed), 1)
	same(t, "lines about its lock", len(s.audited("locked", "user", "nearly")), 1)
	s.as("alice").Verify("/app", app.Code(1)).Want(http.StatusOK)
	same(t, "failures of the store", len(s.audited("store_failed")), 0)
	checkLeaks()

	// The store's own faults must reach the log of the running configuration.
	rig.Must(t, os.Rename(s.file(), s.file()+".away"))
	rig.Eventually(t, "the fault to be on record", func() bool { return len(s.audited("store_failed")) > 0 })
}

func TestReloadsThatChangeTheStore(t *testing.T) {
	t.Parallel()
	first, other := config{}, config{app: "store bolt {$DIR}/other.db"}
	s := start(t, first)
	alice := s.as("alice")
	alice.Enrol("/app")
	checkLeaks := s.leaksNothing()

	var load tally
	crowd := s.Client().From("192.0.2.1")
	stop := keepUp(t, func() { load.note(t, try(crowd, "/count"), http.StatusOK) })
	for round := range size(3, 30) {
		for _, c := range []config{other, first} {
			s.load(c, "")
			same(t, "the count in this store", s.count(), round+1)
		}
	}
	stop()
	s.load(first, "")
	checkLeaks()
	alice.Get("/app").Want(http.StatusOK)
}

// Caddy listens at the site's port before it comes to the one that is taken.
func TestTheStoreOfAFailedReloadDecidesNothing(t *testing.T) {
	t.Parallel()
	s := start(t, config{})
	s.as("alice").Enrol("/app")
	s.guess("locked", allowed)
	checkLeaks := s.leaksNothing()

	once := s.unpooled()
	var counts, others tally
	stop := keepUp(t,
		func() { counts.note(t, try(once, "/count"), http.StatusOK) },
		func() { others.note(t, try(once.With("User", "locked"), "/login"), http.StatusTooManyRequests) },
		func() {
			if r := try(once.With("User", "alice"), "/app"); strings.Contains(r.Body, "enroll_required") {
				t.Error("an enrolled user was invited to enrol")
			}
			time.Sleep(time.Millisecond)
		},
	)
	taken := takenPort(t)
	for range size(15, 200) {
		s.load(config{app: "store bolt {$DIR}/never.db", sites: taken}, "address already in use")
		s.load(config{app: "store memory", sites: taken}, "address already in use")
	}
	stop()
	counts.matches(t, "the count", s.count()-1)
	checkLeaks()
}

func TestOnlyAReloadThatSucceedsChangesMaxKeys(t *testing.T) {
	t.Parallel()
	s := start(t, config{global: unaudited, app: "max_keys 1000"})
	s.guess("nearly", allowed-1)
	for range 4 { // Caddy starts its apps in no fixed order
		s.load(config{global: unaudited, app: "max_keys 16", sites: takenPort(t)}, "address already in use")
	}
	s.awaitFlush()
	flood(100, func(i int) { s.guess(fmt.Sprint("junk", i), 1) })
	same(t, "evictions", s.metric("evictions_total"), 0)

	s.load(config{global: unaudited, app: "max_keys 16"}, "")
	sent := 0
	rig.Eventually(t, "the table to shrink", func() bool {
		sent++
		try(s.anyone.With("User", fmt.Sprint("later", sent)), "/login")
		return s.metric("keys") <= 16
	})
	same(t, "guesses at a nearly locked name", s.guess("nearly", allowed), 1)
}
