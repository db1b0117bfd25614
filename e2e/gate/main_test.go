// Package gate_test tries mfa_gate in a real Caddy, with a JSON client, Chromium and curl.
package gate_test

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

const (
	password = "correct-horse"
	// longName and arabicName try the layout of the pages.
	longName   = "maximiliana.featherstonehaugh-cholmondeley.of.accounts.receivable@subsidiary.holdings.example.com"
	arabicName = "ليلى-الأحمد.42"
)

// snippets are the first factors and the app, for every Caddyfile to import.
func snippets() string {
	hash, users := rig.Hash(password), ""
	for _, name := range []string{"alice", "ALICE", "bob", "carol", "dave", "erin", longName, arabicName} {
		users += name + " " + hash + "\n"
	}
	return `(password) {
		basic_auth {
			` + users + `
		}
	}
	(sso) {
		forward_auth {$SSO} {
			uri /check
			copy_headers Remote-User Remote-Email
		}
	}
	(app) {
		reverse_proxy {$UPSTREAM} {
			header_up App-User {http.authguard.user}
			header_up App-Amr {http.authguard.amr}
		}
	}
	`
}

// world is a Caddy with an app and a single sign-on service behind it.
type world struct {
	*rig.Caddy
	t *testing.T

	mu   sync.Mutex
	seen []string
}

// start takes the lines of the authguard option, and the sites.
func start(t *testing.T, global, sites string, options ...rig.Option) *world {
	t.Helper()
	w := &world{t: t}
	options = append(options, rig.App(http.HandlerFunc(w.app)), rig.Env("SSO", rig.Serve(t, http.HandlerFunc(sso))))
	w.Caddy = rig.Start(t, caddyfile(global, sites), options...)
	return w
}

func caddyfile(global, sites string) string {
	if global != "" {
		global = "authguard {\n" + global + "\n}\n"
	}
	return "{\n" + global + "}\n" + snippets() + sites
}

// app answers with what it was sent.
func (w *world) app(out http.ResponseWriter, r *http.Request) {
	line := fmt.Sprintf("uri=[%s] user=[%s] amr=[%s] cookie=[%s]", r.RequestURI, r.Header.Get("App-User"), r.Header.Get("App-Amr"), r.Header.Get("Cookie"))
	w.mu.Lock()
	w.seen = append(w.seen, line)
	w.mu.Unlock()
	_, _ = fmt.Fprint(out, line)
}

func (w *world) appSaw() []string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.seen)
}

// sso takes a bearer token that is the user's name, or a password. It knows an address for all but dave.
func sso(w http.ResponseWriter, r *http.Request) {
	user, ok := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	if name, given, basic := r.BasicAuth(); basic {
		user, ok = name, given == password
	}
	if !ok {
		w.WriteHeader(http.StatusUnauthorized)
		return
	}
	w.Header().Set("Remote-User", user)
	if user != "dave" {
		w.Header().Set("Remote-Email", user+"@example.com")
	}
}

func (w *world) client() *rig.Client { return w.clientAt("PORT") }

// clientAt has no cookies yet. Whatever host a URL names, it connects to one of Caddy's ports on loopback.
func (w *world) clientAt(port string) *rig.Client {
	c, address := w.Client(), "127.0.0.1:"+w.Var(port)
	c.HTTP.Transport.(*http.Transport).DialContext = func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, address)
	}
	return c
}

// user is a new client that knows the password.
func (w *world) user(name string) *rig.Client { return w.client().Basic(name, password) }

// ssoUser is a new client that has signed in to the single sign-on service.
func (w *world) ssoUser(name string) *rig.Client {
	return w.client().With("Authorization", "Bearer "+name)
}

// operate runs `caddy authguard`, which must succeed.
func (w *world) operate(args ...string) string {
	w.t.Helper()
	return rig.MustRun(w.t, w.Command(append([]string{"authguard"}, args...)...))
}

func (w *world) invite(user string, args ...string) string {
	w.t.Helper()
	words := strings.Fields(w.operate(append([]string{"invite", user}, args...)...))
	return words[len(words)-1]
}

// warnings gives the warnings that contain a text.
func (w *world) warnings(text string) []rig.Fields {
	return slices.DeleteFunc(w.Log("", "level", "warn"), func(f rig.Fields) bool { return !strings.Contains(f.Get("msg"), text) })
}

// enrolAndLeave enrols an authenticator app, and signs out.
func enrolAndLeave(c *rig.Client, path string) *rig.Authenticator {
	app := c.Enrol(path)
	signOut(c, path)
	return app
}

func signOut(c *rig.Client, path string) {
	c.Act(path, "logout", "step_token", c.Account(path).Get("step_token")).Want(http.StatusOK)
}

// refused wants a 403 with this error.
func refused(t *testing.T, r rig.Response, code string) rig.Fields {
	t.Helper()
	return r.Want(http.StatusForbidden, `"error":"`+code+`"`).JSON()
}

func same[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
