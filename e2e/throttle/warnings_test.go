package throttle_test

import (
	"context"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// warnings gives the warnings that name a fix.
func warnings(caddy *rig.Caddy, fields ...string) []rig.Fields {
	return slices.DeleteFunc(caddy.Log("", append(fields, "level", "warn")...), func(line rig.Fields) bool { return line.Get("fix") == "" })
}

func wantWarning(t *testing.T, got []rig.Fields, problem, fix string) {
	t.Helper()
	if len(got) != 1 || !strings.Contains(got[0].Get("msg"), problem) || !strings.Contains(got[0].Get("fix"), fix) {
		t.Errorf("the warnings are %v, want one with %q and the fix %q", got, problem, fix)
	}
}

// useSite makes each kind of request twice.
func useSite(s *site) {
	for range 2 {
		c := s.stranger()
		c.Get("/")
		login(c, "alice", wrong)
		login(c, "alice", right)
		basic(c, "alice", wrong)
		basic(c, "alice", right)
	}
}

func warns(name, config, problem, fix string) scenario {
	return scenario{name: name, config: config, app: challengingApp, test: func(t *testing.T, s *site) {
		useSite(s)
		wantWarning(t, warnings(s.caddy, "realm", `["`+s.name+`"]`), problem, fix)
	}}
}

func isQuiet(name, config string) scenario {
	return scenario{name: name, config: config, app: challengingApp, test: func(t *testing.T, s *site) {
		useSite(s)
		if got := warnings(s.caddy, "realm", `["`+s.name+`"]`); len(got) > 0 {
			t.Errorf("a right configuration has the warnings %v", got)
		}
	}}
}

// challengingApp asks for Basic credentials on its front page.
func challengingApp(w http.ResponseWriter, r *http.Request) {
	if r.Header.Get("Authorization") == "" && r.URL.Path != "/login" {
		r.SetBasicAuth("", "")
	}
	loginApp(w, r)
}

func TestWarnings(t *testing.T) {
	const forwardAuth = "forward_auth {$UPSTREAM} {\nuri /check\n}\n"
	run(t,
		warns("after basic_auth", basicAuth("alice")+"handle {\n"+throttle("")+proxy+"}", "runs after authentication", "same block"),
		warns("after forward_auth", forwardAuth+"handle {\n"+throttle("")+proxy+"}", "runs after authentication", "same block"),
		warns("POSTs without Basic", throttle("", "success status 207")+proxy, "POSTs without them", "username field"),
		warns("no success line", throttle("/")+proxy, "no success line", "success status"),
		warns("no username", throttle("register")+proxy, "no username", "username field"),
		warns("no matcher", throttle("", form)+proxy, "no matcher", "auth_throttle /login*"),
		warns("unused lines", throttle("api", "success status 200")+proxy, "do nothing", "count failures"),
		warns("nested rules", throttle("/login", form)+"handle {\n"+throttle("/login", form, "limit ip 9 1h")+proxy+"}", "different rules", "name strict"),
		warns("a fallback", throttle("/", "success status 207")+"error 404\nhandle_errors {\n"+proxy+"}", "handle_errors proxies", "inside handle_errors"),
		warns("a name from later", throttle("api", "username value {http.auth.user.id}", "limit user 99 1h")+basicAuth("alice")+proxy, "before it is set", "route block"),
		warns("a key from later", throttle("api", "limit {rp.header.Remote-User} 99 1h")+forwardAuth+proxy, "before it is set", "route block"),
		warns("a wide success", throttle("/login", "username field user", "success status 2xx 3xx")+proxy, "both a 200 and a redirect", "success status 302"),
		warns("a wrong field", throttle("/login", "username field email", "success status 302")+proxy, "without the username field", "username field"),
		scenario{name: "a page as success", config: throttle("/login", "username field user", "success status 200") + proxy,
			app: func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Content-Type", "text/html") },
			test: func(t *testing.T, s *site) {
				guess(t, s.stranger(), "alice", 2)
				wantWarning(t, warnings(s.caddy, "realm", `["`+s.name+`"]`), "a page with status 200", "success cookie")
			}},
		scenario{name: "the status of a failure", config: throttle("/login", form) + proxy, test: func(t *testing.T, s *site) {
			login(s.stranger().With("X-Status", "422"), "alice", wrong)
			same(t, "the logged status", s.waitLog("login_failed").Int("status"), 422)
		}},

		isQuiet("a wide success with a failure line", throttle("/login", "username field user", "success status 2xx 3xx", "failure body wrong")+proxy),
		isQuiet("a key from basic_auth", "route {\n"+basicAuth("alice")+throttle("api", "limit {http.auth.user.id} 99 1h")+proxy+"}"),
		isQuiet("a key from forward_auth", forwardAuth+"handle {\n"+throttle("api", "limit {rp.header.Remote-User} 99 1h")+proxy+"}"),
		isQuiet("a guarded fallback", throttle("/", "success status 207")+"error 404\nhandle_errors {\n"+throttle("/", "success status 207")+proxy+"}"),
		isQuiet("basic_auth", throttle("")+basicAuth("alice")+proxy),
		isQuiet("basic_auth inside", throttle("")+"handle {\n"+basicAuth("alice")+proxy+"}"),
		isQuiet("basic_auth and a gate", throttle("")+basicAuth("alice")+"mfa_gate {\nrealm THIS\n}\n"+proxy),
		isQuiet("forward_auth", throttle("", "success status 207")+forwardAuth+proxy),
		isQuiet("a form", throttle("/login*", form)+proxy),
		isQuiet("a form under handle", "handle /login {\n"+throttle("", form)+proxy+"}"),
		isQuiet("Basic and a form", "route {\n"+throttle("", "success status 207")+throttle("/login", form)+proxy+"}"),
		isQuiet("a POST to nowhere", throttle("", "success status 207")+"respond /login 404\n"+proxy),
		isQuiet("presets", throttle("api")+throttle("/login register", "username field user")+proxy),
		isQuiet("off", throttle("", form, "mode off")+proxy),
	)
}

func TestSecondThrottleWithoutRealm(t *testing.T) {
	const line = "auth_throttle {\nsuccess status 207\n}\n"
	s := alone(t, "{$SITE} {\n"+line+"auth_throttle api\n"+proxy+"}\nhttp://second:{$PORT} {\n"+line+proxy+"}")
	wantWarning(t, warnings(s.caddy), "names no realm", "realm wiki")
}

func TestLooseProxies(t *testing.T) {
	s := alone(t, "{\nservers {\ntrusted_proxies static 127.0.0.1/32\n}\n}\n{$SITE} {\n"+throttle("/login", form)+proxy+"}")
	useSite(s)
	wantWarning(t, warnings(s.caddy), "not strict", "trusted_proxies_strict")
}

func TestUntrustedForwardedAddress(t *testing.T) {
	s := alone(t, "{\nservers {\n}\n}\n{$SITE} {\n"+throttle("/login custom", form, "limit ip 2 1h")+proxy+"}")
	guess(t, s.stranger(), "alice", 2)
	login(s.stranger(), "bob", right).Want(429)
	wantWarning(t, warnings(s.caddy), "count as one client", "trusted_proxies static")
}

func TestUnixSocket(t *testing.T) {
	dir, err := os.MkdirTemp("", "sock") // a test's own folder can be too long for a socket's name
	rig.Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	socket := filepath.Join(dir, "s")
	s := alone(t, "http:// {\nbind unix/"+socket+"\n"+throttle("/login", form, "limit ip 1 1h", "limit ip+user 3 1h")+proxy+"}")
	c := s.stranger()
	c.HTTP.Transport.(*http.Transport).DialContext = func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", socket)
	}
	guess(t, c, "alice", 3)
	login(c, "alice", right).Want(429)
	guess(t, c, "bob", 2)
	login(c, "bob", right).Want(302)
	wantWarning(t, warnings(s.caddy), "no client IP", "trusted_proxies_unix")
}

func TestOverrideForAnUnknownRealmWarns(t *testing.T) {
	t.Parallel()
	caddy := rig.Start(t, `{$SITE} {
		auth_throttle api {
			realm wiki
			override realm Wiki {
				limit ip 5 1m
			}
			override realm wikki {
				limit ip 9 1m
			}
		}
	}`)
	caddy.WaitLog("", "override", "wikki")
	if lines := caddy.Log("", "override", "wiki"); len(lines) > 0 {
		t.Errorf("a warning about a realm that exists: %v", lines)
	}
}
