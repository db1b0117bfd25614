package faults

import (
	"encoding/json"
	"flag"
	"fmt"
	"net/http"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

var (
	full = flag.Bool("full", false, "run floods and faults at their full size")
	seed = flag.Uint64("seed", 1, "the seed of the random choices")
)

func TestMain(m *testing.M) { rig.Main(m) }

func size(short, long int) int {
	if *full {
		return long
	}
	return short
}

const (
	// allowed is how many wrong passwords lock a name at /login.
	allowed = 5
	// plenty is a limit that no test reaches.
	plenty = 1_000_000
)

// config is a Caddyfile with a throttled /login, a gated /app, and a /count whose quota shows
// how often it was asked. Headers give the user and the password, so that no time goes on hashing.
type config struct{ global, app, routes, sites string }

func (c config) String() string {
	return fmt.Sprintf(`{
	%s
	authguard {
		%s
	}
}

{$SITE} {
	route /login {
		auth_throttle custom {
			username value {header.User}
			lockout user %d 1h
			success status 200
		}
		@right header Password right
		respond @right 200
		respond 401
	}
	route /count {
		auth_throttle api {
			limit ip %d 1h
			quota_headers
		}
		respond 200
	}
	route /app {
		mfa_gate {
			user {header.User}
			lockout user off
		}
		respond inside
	}
	%s
}

%s
`, c.global, c.app, allowed, plenty, c.routes, c.sites)
}

// unaudited keeps a flood's lines out of the output, which the rig reads whole.
const unaudited = "log {\nexclude authguard.audit\n}"

type site struct {
	*rig.Caddy
	t *testing.T
	// anyone keeps its connections, and never signs in.
	anyone *rig.Client
}

func start(t *testing.T, c config, options ...rig.Option) *site {
	t.Helper()
	s := &site{Caddy: rig.Start(t, c.String(), options...), t: t}
	s.anyone = s.Client()
	s.anyone.HTTP.Transport.(*http.Transport).MaxIdleConnsPerHost = workers
	return s
}

func (s *site) file() string { return filepath.Join(s.DataDir, "authguard", "state.db") }

// as gives a user's new client, with no session.
func (s *site) as(user string) *rig.Client {
	c := s.Client().With("User", user)
	c.HTTP.Transport = s.anyone.HTTP.Transport
	return c
}

// guess sends wrong passwords, and says how many were tried.
func (s *site) guess(user string, tries int) (admitted int) {
	for range tries {
		switch status := s.anyone.With("User", user).Get("/login").Status; status {
		case http.StatusUnauthorized:
			admitted++
		case http.StatusTooManyRequests:
		default:
			s.t.Errorf("a guess at %.20s got status %d", user, status)
		}
	}
	return admitted
}

// count asks /count once more, and says how often that has been.
func (s *site) count() int {
	s.t.Helper()
	return counted(s.anyone.Get("/count").Want(http.StatusOK))
}

func counted(r rig.Response) int {
	left, _ := strconv.Atoi(r.Header.Get("X-RateLimit-Remaining")) // with no header, the count is far out
	return plenty - left
}

// try is a GET that may get no answer, and then has status 0.
func try(c *rig.Client, path string) rig.Response {
	return answer(c, c.Request(http.MethodGet, path, nil))
}

// tryAct is the same for an action at /app.
func tryAct(c *rig.Client, action, token, code string) rig.Response {
	body, _ := json.Marshal(map[string]string{"step_token": token, "code": code}) // strings always encode
	c = c.With("Content-Type", "application/json")
	return answer(c, c.Request(http.MethodPost, rig.Action("/app", action), strings.NewReader(string(body))))
}

func answer(c *rig.Client, request *http.Request) rig.Response {
	r, err := c.Do(request)
	if err != nil {
		r.Status = 0
	}
	return r
}

const workers = 8

// flood does the work for each number below n, a few at a time.
func flood(n int, work func(i int)) {
	var next atomic.Int64
	var all sync.WaitGroup
	for range workers {
		all.Go(func() {
			for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
				work(i)
			}
		})
	}
	all.Wait()
}

// keepUp repeats each piece of work until stop is called or the test ends.
func keepUp(t *testing.T, works ...func()) (stop func()) {
	var stopped atomic.Bool
	var all sync.WaitGroup
	for _, work := range works {
		all.Go(func() {
			for !stopped.Load() {
				work()
			}
		})
	}
	stop = func() {
		stopped.Store(true)
		all.Wait()
	}
	t.Cleanup(stop)
	return stop
}

func same[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func atMost(t *testing.T, what string, got, most int) {
	t.Helper()
	if got > most {
		t.Fatalf("%s: got %d, want at most %d", what, got, most)
	}
}
