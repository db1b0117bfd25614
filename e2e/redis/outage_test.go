package redis

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
)

// load keeps both instances busy until stop is called. Whatever becomes of Redis, a right
// password must pass the throttle, a session gets in or 503, and a password alone never gets in.
func (f *fleet) load(signedIn *rig.Client) (stop func()) {
	var stopped atomic.Bool
	var clients sync.WaitGroup
	repeat := func(what string, request func(*rig.Caddy) rig.Response, good, degraded int) {
		clients.Go(func() {
			for i := 0; !stopped.Load(); i++ {
				if r := request(f.either(i)); r.Status != good && r.Status != degraded {
					f.Errorf("%s got status %d: %s", what, r.Status, r.Body)
					return
				}
				time.Sleep(5 * time.Millisecond)
			}
		})
	}
	stranger, form := user(f.a, "alice").From("192.0.2.2"), f.a.Client()
	repeat("a session", func(c *rig.Caddy) rig.Response { return signedIn.Get(home(c)) }, http.StatusOK, http.StatusServiceUnavailable)
	repeat("a password alone", func(c *rig.Caddy) rig.Response { return stranger.Get(home(c)) }, http.StatusForbidden, http.StatusServiceUnavailable)
	repeat("a right login", func(c *rig.Caddy) rig.Response {
		return form.PostForm(c.URL+"/login", "user", "honest", "password", right)
	}, http.StatusOK, http.StatusOK)
	stop = func() {
		stopped.Store(true)
		clients.Wait()
	}
	f.Cleanup(stop)
	return stop
}

// survives takes Redis away under load and brings it back.
func (f *fleet) survives(begin, end func()) {
	f.Helper()
	alice := user(f.a, "alice")
	app, token := alice.Enrol("/"), user(f.a, "alice").StepToken("/")
	user(f.b, "alice").Verify("/", app.RecoveryCodes[0]).Want(http.StatusOK)
	exhaust(f.a, "locked", 5)
	for range 2 {
		login(f.a, "halfway", "wrong").Want(http.StatusUnauthorized)
	}
	stop := f.load(alice)

	begin()
	for _, c := range []*rig.Caddy{f.a, f.b} {
		f.await(alice, c, http.StatusServiceUnavailable)
		f.wantReported(c, "the store is unavailable")
		for _, code := range []string{app.RecoveryCodes[1], app.WrongCode()} {
			user(c, "alice").Act("/", "verify", "step_token", token, "code", code).Want(http.StatusServiceUnavailable)
		}
		exhaust(c, "new", 5)
	}
	exhaust(f.a, "locked", 0)
	exhaust(f.a, "halfway", 3)

	end()
	back := time.Now()
	f.await(alice, f.a, http.StatusOK)
	f.await(alice, f.b, http.StatusOK)
	f.Logf("both instances had recovered after %v", time.Since(back).Round(time.Millisecond))
	stop()
	exhaust(f.b, "locked", 0)
	exhaust(f.a, "halfway", 3) // Redis never hears of what an instance counted by itself
	exhaust(f.b, "new", 5)
	user(f.a, "alice").Verify("/", app.RecoveryCodes[0]).Want(http.StatusForbidden, "invalid_code")
	user(f.b, "alice").Verify("/", app.RecoveryCodes[1]).Want(http.StatusOK)
}

func TestOutageUnderLoad(t *testing.T) {
	t.Parallel()
	memory := func(limit string) func(*redistest.Server) {
		return func(s *redistest.Server) { s.Do("CONFIG", "SET", "maxmemory", limit) }
	}
	for name, outage := range map[string]struct{ begin, end func(*redistest.Server) }{
		"killed":  {(*redistest.Server).Kill, (*redistest.Server).Restart},
		"hanging": {(*redistest.Server).Pause, (*redistest.Server).Resume},
		"full":    {memory("1"), memory("0")},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := redistest.Start(t)
			f := startFleet(t, "redis "+server.URL())
			f.survives(func() { outage.begin(server) }, func() { outage.end(server) })
			f.wantExact("victim")
		})
	}
}

func TestSentinelFailover(t *testing.T) {
	t.Parallel()
	set := redistest.StartSentinel(t, "--requirepass", "watch")
	f := startFleet(t, fmt.Sprintf("redis %s {\nsentinel_password watch\n}", set.URL()))
	f.survives(func() {
		set.Watcher.Pause() // or it would end the outage before the test has looked at it
		set.Sync()
		set.Primary.Kill()
	}, func() {
		set.Watcher.Resume()
		set.AwaitPromotion()
	})
	f.wantOneTruth()
}

func TestCluster(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t)
	f, node := startFleet(t, "redis "+cluster.URL()), cluster.NodeOf("{default}")
	f.survives(node.Kill, func() {
		node.Restart()
		cluster.Wait()
	})
	f.wantOneTruth()
}

func TestComingBackEmpty(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	f := startFleet(t, "redis "+server.URL())
	app, backup := user(f.a, "alice").Enrol("/"), f.a.Dir+"/backup"
	f.b.Operate("backup", backup)

	server.RestartEmpty()
	for _, c := range []*rig.Caddy{f.a, f.b} {
		f.wantReported(c, "start-afresh")
		rig.Eventually(t, "the outage to give way to the loss", func() bool {
			return strings.Contains(c.CLI("authguard", "status").Stdout, "lost its data")
		})
		user(c, "alice").Get("/").Want(http.StatusServiceUnavailable)
	}
	f.wantExact("victim")
	f.a.Operate("restore", backup)
	f.awaitGates(f.a, f.b)
	user(f.b, "alice").Verify("/", app.Code(1)).Want(http.StatusOK)

	f.a.Stop()
	f.b.Stop()
	server.RestartEmpty()
	f.a.Restart() // only its marker file knows that there was a store
	f.b.Restart()
	user(f.a, "alice").Get("/").Want(http.StatusServiceUnavailable)
	if r := f.b.CLI("authguard", "start-afresh"); r.Code == 0 {
		t.Fatal("start-afresh went ahead without --yes")
	}
	user(f.b, "alice").Get("/").Want(http.StatusServiceUnavailable)
	f.b.Operate("start-afresh", "--yes")
	f.awaitGates(f.a, f.b)
	user(f.a, "alice").Get("/").Want(http.StatusForbidden, "enroll_required")
}
