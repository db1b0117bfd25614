// Package throttle_test tests auth_throttle through a real Caddy.
package throttle_test

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

const (
	right, wrong = "right-secret", "wrong-secret"
	formType     = "application/x-www-form-urlencoded"

	// form is the lines for the form login of loginApp.
	form  = "username field user\nsuccess status 302"
	proxy = "reverse_proxy {$UPSTREAM}\n"
)

// throttle writes a directive, in a realm that is named after its site.
func throttle(head string, lines ...string) string { return throttleIn("THIS", head, lines...) }

func throttleIn(realm, head string, lines ...string) string {
	return "auth_throttle " + head + " {\nrealm " + realm + "\n" + strings.Join(lines, "\n") + "\n}\n"
}

// custom is a whole site that guards the form login with these rules alone.
func custom(lines ...string) string { return throttle("/* custom", append(lines, form)...) + proxy }

var rightHash = sync.OnceValue(func() string { return rig.Hash(right) })

func basicAuth(users ...string) string {
	return "basic_auth {\n" + strings.Join(users, " "+rightHash()+"\n") + " " + rightHash() + "\n}\n"
}

// scenario is a site and its test. Those of one run share a Caddy.
type scenario struct {
	name string
	// config is the site's block. THIS stands for the site's name.
	config string
	// app is loginApp unless it is set.
	app  http.HandlerFunc
	test func(t *testing.T, s *site)
}

type site struct {
	t     *testing.T
	caddy *rig.Caddy
	name  string
	app   http.HandlerFunc

	addresses atomic.Int32
	mu        sync.Mutex
	arrivals  []arrival
}

// arrival is a request as the app got it.
type arrival struct {
	uri, body string
	header    http.Header
}

var notInHost = regexp.MustCompile(`[^a-z0-9]+`)

func run(t *testing.T, scenarios ...scenario) {
	t.Parallel()
	sites, caddyfile := map[string]*site{}, ""
	hostOf := func(c scenario) string { return notInHost.ReplaceAllString(strings.ToLower(c.name), "-") }
	for _, c := range scenarios {
		s := &site{name: hostOf(c), app: c.app}
		if s.app == nil {
			s.app = loginApp
		}
		sites[s.name] = s
		caddyfile += fmt.Sprintf("http://%[1]s:{$PORT}, http://*.%[1]s:{$PORT} {\n%s\n}\n", s.name, strings.ReplaceAll(c.config, "THIS", s.name))
	}
	caddy := rig.Start(t, caddyfile, rig.App(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		sites[strings.ToLower(r.Host[strings.LastIndex(r.Host, ".")+1:])].ServeHTTP(w, r)
	})))
	for _, c := range scenarios {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			s := sites[hostOf(c)]
			s.t, s.caddy = t, caddy
			c.test(t, s)
		})
	}
}

// alone starts a Caddy of its own for a whole Caddyfile.
func alone(t *testing.T, caddyfile string, options ...rig.Option) *site {
	t.Parallel()
	s := &site{t: t, name: "127.0.0.1", app: loginApp}
	s.caddy = rig.Start(t, caddyfile, append(options, rig.App(s))...)
	return s
}

func (s *site) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body) // what did come is what counts
	r.Body = io.NopCloser(bytes.NewReader(body))
	s.mu.Lock()
	s.arrivals = append(s.arrivals, arrival{r.RequestURI, string(body), r.Header})
	s.mu.Unlock()
	s.app(w, r)
}

// loginApp answers Basic with 207 or 401, and any other login with 302 or 200.
// A request can dictate the status instead.
func loginApp(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	user, password, basic := r.BasicAuth()
	status, _ := strconv.Atoi(r.Header.Get("X-Status"))
	switch {
	case status != 0:
	case basic && password == right:
		status = http.StatusMultiStatus
	case basic:
		w.Header().Set("WWW-Authenticate", `Basic realm="app"`)
		status = http.StatusUnauthorized
	case strings.Contains(string(body)+r.URL.RawQuery, right):
		status = http.StatusFound
	default:
		status = http.StatusOK
	}
	w.Header().Set("X-App", "yes")
	w.WriteHeader(status)
	_, _ = io.WriteString(w, "the app's answer for "+user+string(body[:min(len(body), 20)]))
}

func (s *site) seen() []arrival {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.arrivals)
}

func (s *site) last() arrival {
	s.t.Helper()
	seen := s.seen()
	if len(seen) == 0 {
		s.t.Fatal("the app saw no request")
	}
	return seen[len(seen)-1]
}

func (s *site) wantSeen(n int) {
	s.t.Helper()
	if got := len(s.seen()); got != n {
		s.t.Fatalf("the app saw %d requests, want %d", got, n)
	}
}

// from gives a client at an address that keeps no cookies.
func (s *site) from(ip string) *rig.Client {
	c := rig.NewClient(s.t, s.caddy.URL).With("Host", s.name).From(ip)
	c.HTTP.Jar = nil
	return c
}

// stranger gives a client at an address that the site has not met.
func (s *site) stranger() *rig.Client {
	n := s.addresses.Add(1)
	return s.from(fmt.Sprintf("198.18.%d.%d", n/256, n%256))
}

// log gives the site's own lines.
func (s *site) log(message string, fields ...string) []rig.Fields {
	return s.caddy.Log(message, append(fields, "host", s.name)...)
}

func (s *site) waitLog(message string, fields ...string) rig.Fields {
	s.t.Helper()
	rig.Eventually(s.t, fmt.Sprint("the line ", message, fields), func() bool { return len(s.log(message, fields...)) > 0 })
	return s.log(message, fields...)[0]
}

func login(c *rig.Client, user, password string) rig.Response {
	return c.PostForm("/login", "user", user, "password", password)
}

// guess makes n wrong form logins that must all reach the app.
func guess(t *testing.T, c *rig.Client, user string, n int) {
	t.Helper()
	for range n {
		login(c, user, wrong).Want(200)
	}
}

// useUp makes the n wrong logins that a limit allows, after which the right one must wait so many seconds.
func useUp(t *testing.T, c *rig.Client, user string, n, seconds int) {
	t.Helper()
	guess(t, c, user, n)
	wantRefusal(t, login(c, user, right), "limited", seconds)
}

func same[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s is %v, want %v", what, got, want)
	}
}

func wantStatuses(t *testing.T, got, want map[int]int) {
	t.Helper()
	if !maps.Equal(got, want) {
		t.Fatalf("the answers by status are %v, want %v", got, want)
	}
}

// wantRefusal takes the wait as it was when it began. A slow machine may have used up to five minutes of it.
func wantRefusal(t *testing.T, r rig.Response, reason string, seconds int) {
	t.Helper()
	same(t, "the reason", r.Want(429).JSON().Get("reason"), reason)
	if wait, _ := strconv.Atoi(r.Header.Get("Retry-After")); wait > seconds || wait < max(seconds-300, 1) {
		t.Errorf("Retry-After is %q, want about %d", r.Header.Get("Retry-After"), seconds)
	}
}
