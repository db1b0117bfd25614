// Package redis tests several real Caddy processes that share a real Redis.
package redis

import (
	"fmt"
	"maps"
	"net/http"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

const (
	secret    = "the-secret-that-all-instances-share"
	newSecret = "the-secret-that-replaces-the-first"
	right     = "right"
	// stall is a password that the app never answers.
	stall = "stall"
)

// caddyfile has a form login that the app checks at /login, a gate behind basic_auth, and a second site with no guard.
func caddyfile(store string, secrets ...string) string {
	hash := rig.Hash(right)
	return `{
	authguard {
		store ` + store + `
		secret ` + strings.Join(secrets, " ") + `
	}
}

{$SITE} {
	handle /login {
		auth_throttle {
			realm default
			username field user
			success status 200
		}
		reverse_proxy {$UPSTREAM}
	}
	handle {
		auth_throttle {
			realm default
		}
		basic_auth {
			alice ` + hash + `
			bob ` + hash + `
			carol ` + hash + `
		}
		mfa_gate
		respond "inside"
	}
}

http://127.0.0.1:{$PORT_OTHER} {
	respond "another site"
}
`
}

// fleet is two instances in front of one app.
type fleet struct {
	*testing.T
	a, b     *rig.Caddy
	upstream string
	// guesses and stalled count the wrong and the unanswered passwords that the app has seen.
	guesses, stalled atomic.Int32
}

func newFleet(t *testing.T) *fleet {
	f := &fleet{T: t}
	f.upstream = rig.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.PostFormValue("password") {
		case right:
		case stall:
			f.stalled.Add(1)
			<-r.Context().Done()
		default:
			f.guesses.Add(1)
			w.WriteHeader(http.StatusUnauthorized)
		}
	}))
	return f
}

func startFleet(t *testing.T, store string, options ...rig.Option) *fleet {
	t.Helper()
	f := newFleet(t)
	f.a, f.b = f.start(caddyfile(store, secret), options...), f.start(caddyfile(store, secret), options...)
	f.awaitGates(f.a, f.b)
	return f
}

func (f *fleet) start(config string, options ...rig.Option) *rig.Caddy {
	f.Helper()
	return rig.Start(f.T, config, append(options, rig.Env("UPSTREAM", f.upstream))...)
}

func (f *fleet) refused(config string, options ...rig.Option) (output string) {
	f.Helper()
	return rig.StartFails(f.T, config, append(options, rig.Env("UPSTREAM", f.upstream))...)
}

// either spreads requests as a load balancer would.
func (f *fleet) either(i int) *rig.Caddy { return []*rig.Caddy{f.a, f.b}[i%2] }

// user is a client with the right password. Cookies ignore ports, so it keeps its session at any instance.
func user(c *rig.Caddy, name string) *rig.Client { return c.Client().Basic(name, right) }

// home is the guarded page of one instance.
func home(c *rig.Caddy) string { return c.URL + "/" }

// login posts the form from an address that the gate's users do not have.
func login(c *rig.Caddy, name, password string) rig.Response {
	return c.Client().From("192.0.2.1").PostForm("/login", "user", name, "password", password)
}

// exhaust uses up so many guesses at one instance, and checks that there are no more.
func exhaust(c *rig.Caddy, name string, guesses int) {
	for range guesses {
		login(c, name, "wrong").Want(http.StatusUnauthorized)
	}
	login(c, name, right).Want(http.StatusTooManyRequests)
}

func (f *fleet) await(client *rig.Client, c *rig.Caddy, status int) {
	f.Helper()
	rig.Eventually(f.T, fmt.Sprint("status ", status), func() bool { return client.Get(home(c)).Status == status })
}

// awaitGates waits until each instance asks for a second step.
func (f *fleet) awaitGates(instances ...*rig.Caddy) {
	f.Helper()
	for _, c := range instances {
		f.await(user(c, "carol"), c, http.StatusForbidden)
	}
}

func (f *fleet) says(text string, parts ...string) {
	f.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			f.Fatalf("%q is missing from:\n%s", part, text)
		}
	}
}

func (f *fleet) wantStatuses(what string, got, want map[int]int) {
	f.Helper()
	if !maps.Equal(got, want) {
		f.Fatalf("%s: statuses %v, want %v", what, got, want)
	}
}

var storeErrors = regexp.MustCompile(`(?m)^caddy_authguard_store_errors_total [1-9]`)

// wantReported checks the audit log and the metric for a failure of the store.
func (f *fleet) wantReported(c *rig.Caddy, cause string) {
	f.Helper()
	c.WaitStoreFailed(cause)
	if metrics := c.AdminClient().Get("/metrics").Body; !storeErrors.MatchString(metrics) {
		f.Fatal("caddy_authguard_store_errors_total has not moved")
	}
}

// wantExact sends 200 guesses at once to both instances.
func (f *fleet) wantExact(name string) {
	f.Helper()
	before := f.guesses.Load()
	statuses := rig.Parallel(200, func(i int) rig.Response { return login(f.either(i), name, fmt.Sprint("guess", i)) })
	if seen := f.guesses.Load() - before; seen != 5 {
		f.Fatalf("the app saw %d guesses, want 5", seen)
	}
	f.wantStatuses("200 guesses", statuses, map[int]int{http.StatusUnauthorized: 5, http.StatusTooManyRequests: 195})
}
