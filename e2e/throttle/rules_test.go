package throttle_test

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// countingAll tests a preset that limits an address and, unless byName is zero, a name.
func countingAll(preset string, byAddress, byName, window int) scenario {
	return scenario{name: preset, config: throttle("/* "+preset, "username field user") + proxy, test: func(t *testing.T, s *site) {
		c := s.stranger()
		for i := range byAddress {
			login(c, fmt.Sprint("user", i), right).Want(302)
		}
		wantRefusal(t, login(c, "another", right), "limited", window)
		if byName == 0 {
			login(s.stranger(), "another", right).Want(302)
			return
		}
		for range byName {
			login(s.stranger(), "alice", right).Want(302)
		}
		wantRefusal(t, login(s.stranger(), "alice", right), "limited", window)
		s.wantSeen(byAddress + byName)
	}}
}

// admittedAfter keeps guessing from new addresses until the app answers. It gives the start of
// that guess, and fails if the answer came sooner than wait after the given instant.
func admittedAfter(t *testing.T, s *site, since time.Time, wait time.Duration) (start time.Time) {
	t.Helper()
	c := s.stranger()
	rig.Eventually(t, "an admitted guess", func() bool {
		start = time.Now()
		return login(c, "alice", wrong).Status == http.StatusOK
	})
	if took := time.Since(since) + time.Millisecond; took < wait { // the store counts in milliseconds
		t.Errorf("a guess was admitted after %v, want no sooner than %v", took, wait)
	}
	return start
}

func TestPresets(t *testing.T) {
	run(t,
		countingAll("register", 10, 3, 3600),
		countingAll("password_reset", 20, 3, 3600),
		countingAll("magic_link", 20, 5, 3600),
		countingAll("api", 100, 0, 60),
		countingAll("token_refresh", 100, 0, 60),
		scenario{name: "email_action", config: throttle("/* email_action", "username field user") + proxy, test: func(t *testing.T, s *site) {
			c := s.stranger()
			useUp(t, c, "alice", 5, 3600)
			guess(t, s.stranger(), "alice", 1)
			for i := range 15 {
				guess(t, c, fmt.Sprint("user", i), 1)
			}
			wantRefusal(t, login(c, "another", right), "limited", 3600)
		}},
		scenario{name: "device_code", config: throttle("/* device_code", "success status 302") + proxy, test: func(t *testing.T, s *site) {
			c := s.stranger()
			for i := range 5 {
				login(c, "alice", right).Want(302)
				guess(t, c, fmt.Sprint("user", i), 1)
			}
			wantRefusal(t, login(c, "alice", right), "limited", 900)
		}},
		scenario{name: "custom", config: custom(), test: func(t *testing.T, s *site) {
			guess(t, s.stranger(), "alice", 60)
		}},
		scenario{name: "login by address and name", config: throttle("/*", form) + proxy, test: func(t *testing.T, s *site) {
			c := s.stranger()
			guess(t, c, "alice", 4)
			login(c, "alice", right).Want(302)
			useUp(t, c, "alice", 5, 900)
			s.wantSeen(10)
		}},
		scenario{name: "login by address", config: throttle("/* login", form) + proxy, test: func(t *testing.T, s *site) {
			c := s.stranger()
			for i := range 50 {
				login(c, "mallory", right).Want(302)
				guess(t, c, fmt.Sprint("user", i), 1)
			}
			wantRefusal(t, login(c, "another", right), "limited", 900)
		}},
		scenario{name: "login delays", config: throttle("/*", form) + proxy, test: func(t *testing.T, s *site) {
			guess(t, s.stranger(), "alice", 4)
			admittedAfter(t, s, admittedAfter(t, s, time.Now(), 0), 2*time.Second)
		}},
		scenario{name: "login locks", config: throttle("/*", form, "delay user off") + proxy, test: func(t *testing.T, s *site) {
			for range 10 {
				guess(t, s.stranger(), "alice", 1)
			}
			wantRefusal(t, login(s.stranger(), "alice", right), "locked", 3600)
		}},
	)
}

func TestRules(t *testing.T) {
	run(t,
		scenario{name: "an early try is refused", config: custom("delay user 2 1h 4h"), test: func(t *testing.T, s *site) {
			guess(t, s.stranger(), "alice", 2)
			wantRefusal(t, login(s.stranger(), "alice", right), "delayed", 3600)
		}},
		scenario{name: "a delay doubles", config: custom("delay user 1 100ms 1h"), test: func(t *testing.T, s *site) {
			last := time.Now()
			for _, wait := range []time.Duration{0, 100, 200, 400} {
				last = admittedAfter(t, s, last, wait*time.Millisecond)
			}
		}},
		scenario{name: "refused tries extend no window", config: custom("limit user 1 300ms"), test: func(t *testing.T, s *site) {
			admittedAfter(t, s, admittedAfter(t, s, time.Now(), 0), 300*time.Millisecond)
		}},
		scenario{name: "a lock ends and the run restarts", config: custom("lockout user 3 300ms"), test: func(t *testing.T, s *site) {
			guess(t, s.stranger(), "alice", 2)
			admittedAfter(t, s, admittedAfter(t, s, time.Now(), 0), 300*time.Millisecond)
			guess(t, s.stranger(), "alice", 2)
		}},
		scenario{name: "an idle run is forgotten", config: custom("lockout user 2 1h", "forget 50ms"), test: func(t *testing.T, s *site) {
			for range 4 {
				guess(t, s.stranger(), "alice", 1)
				time.Sleep(60 * time.Millisecond)
			}
		}},
		scenario{name: "forever", config: custom("lockout user 2 forever"), test: func(t *testing.T, s *site) {
			guess(t, s.stranger(), "alice", 2)
			r := login(s.stranger(), "alice", right).Want(429, "administrator")
			same(t, "Retry-After", r.Header.Get("Retry-After"), "")
			s.caddy.Operate("unlock", "alice", "--realm", s.name)
			login(s.stranger(), "alice", right).Want(302)
		}},
		scenario{name: "the longest wait is given", config: custom("limit ip 2 1h", "lockout user 2 3h", "limit ip+user 2 2h"), test: func(t *testing.T, s *site) {
			c := s.stranger()
			guess(t, c, "alice", 2)
			wantRefusal(t, login(c, "alice", right), "locked", 3*3600)
		}},
		scenario{name: "limit zero", config: custom("limit ip 0 1h"), test: func(t *testing.T, s *site) {
			wantRefusal(t, login(s.stranger(), "alice", right), "limited", 3600)
			s.wantSeen(0)
		}},
		scenario{name: "a line replaces its like", config: throttle("/*", form, "limit ip+user 2 1h", "limit ip off") + proxy, test: func(t *testing.T, s *site) {
			c := s.stranger()
			for i := range 30 {
				guess(t, c, fmt.Sprint("user", i), 2)
			}
			wantRefusal(t, login(c, "user0", right), "limited", 3600)
		}},
		scenario{name: "placeholder key", config: throttle("custom", "count all", "limit {header.X-Key} 2 1h") + proxy, test: func(t *testing.T, s *site) {
			for _, status := range []int{200, 200, 429} {
				s.stranger().With("X-Key", "one").Get("/").Want(status)
				s.from("192.0.2.1").Get("/").Want(status)
			}
			s.stranger().With("X-Key", "two").Get("/").Want(200)
			s.stranger().Get("/").Want(200)

			c := s.stranger()
			twice := c.Request(http.MethodGet, "/", nil)
			twice.Header["X-Key"] = []string{"one", "fresh"}
			r, err := c.Do(twice)
			rig.Must(t, err)
			r.Want(400, "more than once")
		}},
		scenario{name: "IPv6", config: custom("limit ip 2 1h"), test: func(t *testing.T, s *site) {
			guess(t, s.from("2001:db8:0:1::1"), "a", 1)
			guess(t, s.from("2001:db8:0:1:ffff::2"), "b", 1)
			login(s.from("2001:db8:0:1::3"), "c", right).Want(429)
			guess(t, s.from("2001:db8:0:2::1"), "c", 1)

			guess(t, s.from("::ffff:192.0.2.1"), "d", 2)
			login(s.from("192.0.2.1"), "d", right).Want(429)
			guess(t, s.from("::ffff:192.0.2.2"), "d", 1)
		}},
		scenario{name: "ipv6_prefix", config: custom("limit ip 1 1h", "ipv6_prefix 48"), test: func(t *testing.T, s *site) {
			guess(t, s.from("2001:db8:0:1::1"), "a", 1)
			login(s.from("2001:db8:0:2::1"), "b", right).Want(429)
			guess(t, s.from("2001:db8:1::1"), "b", 1)
		}},
		scenario{
			name: "one name shares counts",
			config: throttle("/login custom", form, "limit user 2 1h", "name web") + throttle("/dav custom", "limit user 2 1h", "name web") +
				throttle("/other custom", form, "limit user 2 1h") + proxy,
			test: func(t *testing.T, s *site) {
				c := s.stranger()
				guess(t, c, "alice", 1)
				c.Basic("alice", wrong).Get("/dav").Want(401)
				c.Basic("alice", right).Get("/dav").Want(429)
				login(c, "alice", right).Want(429)
				c.PostForm("/other", "user", "alice").Want(200)
			},
		},
		scenario{name: "counts go by the folded name", config: custom("limit user 4 1h"), test: func(t *testing.T, s *site) {
			for _, name := range []string{"alice", "ALICE", " alice\t", "ａｌｉｃｅ"} {
				guess(t, s.stranger(), name, 1)
			}
			login(s.stranger(), "Alice", right).Want(429)
		}},
		scenario{name: "nameless tries", config: custom("limit ip+user 2 1h", "limit user 1 1h"), test: func(t *testing.T, s *site) {
			c := s.stranger()
			guess(t, c, "", 1)
			login(c, "", right).Want(302)
			guess(t, c, "", 1)
			login(c, "", right).Want(429)
			login(c, "alice", right).Want(302)
			guess(t, s.stranger(), "", 1)
		}},
	)
}
