package throttle_test

import (
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// slowApp keeps attempts in flight long enough to overlap.
func slowApp(w http.ResponseWriter, r *http.Request) {
	time.Sleep(20 * time.Millisecond)
	loginApp(w, r)
}

// pollingApp answers no poll until n of them are waiting.
func pollingApp(n int32) http.HandlerFunc {
	var waiting atomic.Int32
	all := make(chan struct{})
	return func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/poll" {
			if waiting.Add(1) == n {
				close(all)
			}
			select {
			case <-all:
			case <-r.Context().Done():
			}
		}
		loginApp(w, r)
	}
}

func TestParallelGuesses(t *testing.T) {
	basicGuesses := func(t *testing.T, s *site) {
		c := s.stranger()
		got := rig.Parallel(200, func(i int) rig.Response { return c.Basic("alice", fmt.Sprint(wrong, i)).Get("/") })
		wantStatuses(t, got, map[int]int{401: 5, 429: 195})
	}
	run(t,
		scenario{name: "form", config: throttle("/*", form) + proxy, app: slowApp, test: func(t *testing.T, s *site) {
			c := s.stranger()
			wantStatuses(t, rig.Parallel(200, func(int) rig.Response { return login(c, "alice", wrong) }), map[int]int{200: 5, 429: 195})
			s.wantSeen(5)
		}},
		scenario{name: "many addresses", config: custom("lockout user 5 1h"), app: slowApp, test: func(t *testing.T, s *site) {
			wantStatuses(t, rig.Parallel(60, func(int) rig.Response { return login(s.stranger(), "alice", wrong) }), map[int]int{200: 5, 429: 55})
			s.wantSeen(5)
		}},
		scenario{name: "Basic at the app", config: throttle("", "success status 207") + proxy, app: slowApp, test: func(t *testing.T, s *site) {
			basicGuesses(t, s)
			s.wantSeen(5)
		}},
		scenario{name: "basic_auth", config: throttle("") + basicAuth("alice") + proxy, test: basicGuesses},
	)
}

func TestParallelHonestUsers(t *testing.T) {
	polls := func(t *testing.T, c *rig.Client) {
		wantStatuses(t, rig.Parallel(60, func(int) rig.Response { return c.Get("/poll") }), map[int]int{207: 60})
	}
	run(t,
		scenario{name: "form", config: throttle("/*", form) + proxy, app: slowApp, test: func(t *testing.T, s *site) {
			c := s.stranger()
			guess(t, c, "alice", 4)
			wantStatuses(t, rig.Parallel(30, func(int) rig.Response { return login(c, "alice", right) }), map[int]int{302: 30})
		}},
		scenario{name: "Basic at the app", config: throttle("", "success status 207") + proxy, app: slowApp, test: func(t *testing.T, s *site) {
			c := s.stranger().Basic("alice", right)
			wantStatuses(t, rig.Parallel(30, func(int) rig.Response { return c.Get("/") }), map[int]int{207: 30})
		}},
		scenario{name: "long polls after basic_auth", config: throttle("") + basicAuth("alice") + proxy, app: pollingApp(60), test: func(t *testing.T, s *site) {
			polls(t, s.stranger().Basic("alice", right))
		}},
		scenario{name: "long polls at the app", config: throttle("", "success status 207") + proxy, app: pollingApp(60), test: func(t *testing.T, s *site) {
			c := s.stranger().Basic("alice", right)
			c.Get("/").Want(207)
			polls(t, c)
		}},
	)
}

func TestNested(t *testing.T) {
	nested := func(outer, inner string) string { return outer + "handle {\n" + inner + proxy + "}" }
	// exactly checks the last free place, parallel right logins, and parallel guesses.
	exactly := func(limit int) func(*testing.T, *site) {
		return func(t *testing.T, s *site) {
			c := s.stranger()
			guess(t, c, "alice", limit-1)
			login(c, "alice", right).Want(302)
			wantStatuses(t, rig.Parallel(20, func(int) rig.Response { return login(c, "bob", right) }), map[int]int{302: 20})
			wantStatuses(t, rig.Parallel(20, func(int) rig.Response { return login(c, "carol", wrong) }), map[int]int{200: limit, 429: 20 - limit})
		}
	}
	plain := throttle("/*", form)
	run(t,
		scenario{name: "alike", config: nested(plain, plain), app: slowApp, test: exactly(5)},
		scenario{name: "same rules", config: nested(plain, throttle("/*", form, "failure status 403")), app: slowApp, test: func(t *testing.T, s *site) {
			exactly(5)(t, s)
			same(t, "the number of failures logged", len(s.log("login_failed", "user", "carol")), 5)
		}},
		scenario{name: "stricter inside", config: nested(plain, throttle("/*", form, "limit ip+user 2 1h")), app: slowApp, test: exactly(2)},
		scenario{name: "stricter outside", config: nested(throttle("/*", form, "lockout user 3 1h"), plain), app: slowApp, test: exactly(3)},
		scenario{name: "observed outside", config: nested(throttle("/*", form, "mode observe", "limit ip+user 1 1h"), plain), app: slowApp, test: exactly(5)},
		scenario{name: "another name", config: nested(plain, throttle("/*", form, "name strict", "limit ip+user 2 1h")), app: slowApp, test: exactly(2)},
		scenario{
			name:   "counting all",
			config: nested(throttle("custom", "count all", "limit ip 3 1h"), throttle("custom", "count all", "limit ip 3 1h", "quota_headers")),
			test: func(_ *testing.T, s *site) {
				c := s.stranger()
				for _, status := range []int{200, 200, 200, 429} {
					c.Get("/").Want(status)
				}
			},
		},
		scenario{
			name:   "an inner refusal is no failure",
			config: nested(throttle("/*", form, "quota_headers"), throttle("/* custom", form, "limit ip 0 1h")),
			test: func(t *testing.T, s *site) {
				c := s.stranger()
				for range 3 {
					same(t, "the outer quota", login(c, "alice", right).Want(429).Header.Get("X-RateLimit-Remaining"), "5")
				}
			},
		},
		scenario{
			name:   "a form behind basic_auth",
			config: "route {\n" + throttle("") + basicAuth("alice") + throttle("/login", form, "name form") + proxy + "}",
			app:    func(w http.ResponseWriter, r *http.Request) { r.Header.Del("Authorization"); loginApp(w, r) },
			test: func(t *testing.T, s *site) {
				c := s.stranger().Basic("alice", right)
				guess(t, c, "alice", 5)
				login(c, "alice", right).Want(429)
				c.Get("/").Want(200)
			},
		},
	)
}
