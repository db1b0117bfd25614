package apps

import (
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// testThrottle checks a profile's throttle, with no gate, on the app's own login form.
func (a webApp) testThrottle(t *testing.T) {
	caddy := a.guard(t)
	fail := func(c *rig.Client, times int) {
		t.Helper()
		for i := range times {
			if r := a.login(c, "alice", wrong()); r.Status == 429 {
				t.Fatalf("wrong password %d of %d was refused", i+1, times)
			}
		}
	}
	c := newClient(t, caddy.URL)
	fail(c, limit-1)
	a.login(c, "alice", right)
	a.wantUser(t, c, "alice")
	caddy.WaitLog("login_succeeded")

	// The session that the browser has must not pass for the password.
	fail(c, limit)
	a.login(c, "alice", right).Want(429)
	if n := len(caddy.Log("login_succeeded")); n != 1 {
		t.Errorf("the log has %d successes, want 1", n)
	}
}
