package throttle_test

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

const deviceCookie = "authguard_device"

// lockOut has strangers lock a name under `lockout user 3`.
func (s *site) lockOut(how try, user string) {
	s.t.Helper()
	for range 3 {
		how(s.stranger().With("X-Status", "401"), user, wrong).Want(401)
	}
	how(s.stranger(), user, right).Want(429)
}

// deviceOf gives the device cookie that an answer sets, as a Cookie header has it.
func deviceOf(t *testing.T, r rig.Response) string {
	t.Helper()
	cookie := r.Cookie(deviceCookie)
	if cookie == nil {
		t.Fatalf("no device cookie is set: %v", r.Header)
	}
	return cookie.Name + "=" + cookie.Value
}

func TestForgiveness(t *testing.T) {
	forgiving := func(rule string) string { return custom(rule, "trust off") }
	run(t,
		scenario{name: "only the exact name", config: forgiving("limit user 4 1h"), test: func(t *testing.T, s *site) {
			c := s.stranger()
			guess(t, c, "admin", 2)
			guess(t, c, "Admin", 1)
			login(c, "Admin", right).Want(302)
			login(c, "admin ", right).Want(302)
			login(c, "ａdmin", right).Want(302)
			guess(t, c, "admin", 2)
			login(c, "admin", right).Want(429)
		}},
		scenario{name: "a lookalike ends no run", config: forgiving("lockout user 3 1h"), test: func(t *testing.T, s *site) {
			c := s.stranger()
			for range 3 {
				login(c, "Admin", right).Want(302)
				guess(t, c, "admin", 1)
			}
			login(c, "admin", right).Want(429)
		}},
		scenario{name: "never the address", config: forgiving("limit ip 3 1h"), test: func(t *testing.T, s *site) {
			c := s.stranger()
			guess(t, c, "alice", 2)
			login(c, "alice", right).Want(302)
			guess(t, c, "alice", 1)
			login(c, "alice", right).Want(429)
		}},
		scenario{name: "a lock tells nothing of the password or the name", config: throttle("custom", "lockout user 3 forever", "success status 207") + proxy, test: func(t *testing.T, s *site) {
			s.lockOut(basic, "alice")
			s.lockOut(basic, "nobody")
			want := basic(s.stranger(), "alice", right).Want(429).Body
			same(t, "a wrong password's refusal", basic(s.stranger(), "alice", wrong).Want(429).Body, want)
			same(t, "an unknown name's refusal", basic(s.stranger(), "nobody", wrong).Want(429).Body, want)
		}},
		scenario{name: "a password that has just passed is refused too", config: throttle("") + basicAuth("alice") + proxy, test: func(_ *testing.T, s *site) {
			c := s.stranger()
			basic(c, "alice", right).Want(207)
			for range 5 {
				basic(c, "alice", wrong).Want(401)
			}
			basic(c, "alice", right).Want(429)
		}},
	)
}

func TestTrust(t *testing.T) {
	locking := func(lines ...string) string { return throttle("/* custom", append(lines, "lockout user 3 1h")...) }
	run(t,
		scenario{name: "the usual address", config: locking(form) + proxy, test: func(t *testing.T, s *site) {
			home, mallory := s.stranger(), s.stranger()
			login(home, "alice", right).Want(302)
			login(mallory, "Alice", right).Want(302)
			s.lockOut(login, "alice")
			guess(t, home, "alice", 2)
			login(home, "alice", right).Want(302)
			login(s.stranger(), "alice", right).Want(429)
			login(mallory, "alice", right).Want(429)

			guess(t, home, "alice", 3)
			login(home, "alice", right).Want(429)
		}},
		scenario{name: "the owner clears nothing for strangers", config: locking(form) + proxy, test: func(t *testing.T, s *site) {
			home := s.stranger()
			login(home, "alice", right).Want(302)
			for range 3 {
				guess(t, s.stranger(), "alice", 1)
				login(home, "alice", right).Want(302)
			}
			login(s.stranger(), "alice", right).Want(429)
		}},
		scenario{name: "the latest ten addresses", config: locking(form) + proxy, test: func(_ *testing.T, s *site) {
			at := func(i int) *rig.Client { return s.from(fmt.Sprint("192.0.2.", i)) }
			for i := range 11 {
				login(at(i), "alice", right).Want(302)
			}
			s.lockOut(login, "alice")
			login(at(0), "alice", right).Want(429)
			login(at(1), "alice", right).Want(302)
		}},
		scenario{name: "the device cookie", config: locking(form, "limit ip 4 1h") + proxy, test: func(t *testing.T, s *site) {
			r := login(s.stranger(), "alice", right).Want(302)
			device, cookie := deviceOf(t, r), r.Cookie(deviceCookie)
			if !cookie.HttpOnly || cookie.Secure || cookie.SameSite != http.SameSiteLaxMode || cookie.MaxAge != 30*24*3600 {
				t.Errorf("the cookie is %v", cookie)
			}
			s.lockOut(login, "alice")
			cafe := s.stranger()
			guess(t, cafe, "bob", 2)
			guess(t, cafe, "carol", 2)
			login(cafe.With("Cookie", device), "alice", right).Want(302)
			login(s.stranger(), "alice", right).Want(429)

			for range 3 { // a thief gets one budget, wherever the cookie is used
				guess(t, s.stranger().With("Cookie", device), "alice", 1)
			}
			login(s.stranger().With("Cookie", device), "alice", right).Want(429)
		}},
		scenario{name: "other cookies", config: throttle("/login custom", form, "lockout user 3 1h") + throttleIn("elsewhere", "/elsewhere", form) + proxy, test: func(t *testing.T, s *site) {
			own := login(s.stranger(), "alice", right).Cookie(deviceCookie)
			values := []string{"", "junk", own.Value[:len(own.Value)-4], "A" + own.Value}
			for _, r := range []rig.Response{
				login(s.stranger(), "mallory", right), login(s.stranger(), "Alice", right),
				s.stranger().PostForm("/elsewhere", "user", "alice", "password", right),
			} {
				values = append(values, r.Want(302).Cookie(deviceCookie).Value)
			}
			s.lockOut(login, "alice")
			for _, value := range values {
				login(s.stranger().With("Cookie", own.Name+"="+value), "alice", right).Want(429)
			}
		}},
		scenario{name: "with Basic only a page gets the cookie", config: locking() + basicAuth("alice") + proxy, test: func(t *testing.T, s *site) {
			c := s.stranger()
			same(t, "an asset's cookie", basic(c, "alice", right).Cookie(deviceCookie), nil)
			same(t, "a failure's cookie", basic(c.Browser(), "alice", wrong).Cookie(deviceCookie), nil)
			device := deviceOf(t, basic(c.Browser(), "alice", right))
			s.lockOut(basic, "alice")
			same(t, "a second cookie", basic(s.stranger().Browser().With("Cookie", device), "alice", right).Want(207).Cookie(deviceCookie), nil)
		}},
		scenario{name: "trust off", config: locking(form, "trust off") + proxy, test: func(t *testing.T, s *site) {
			home := s.stranger()
			same(t, "the cookie", login(home, "alice", right).Want(302).Cookie(deviceCookie), nil)
			s.lockOut(login, "alice")
			login(home, "alice", right).Want(429)
		}},
		scenario{name: "reset revokes trust", config: locking(form) + proxy, test: func(t *testing.T, s *site) {
			home := s.stranger()
			device := deviceOf(t, login(home, "alice", right))
			s.caddy.Operate("reset", "alice", "--realm", s.name)
			s.lockOut(login, "alice")
			login(home.With("Cookie", device), "alice", right).Want(429)
		}},
		scenario{name: "repeats once", config: throttle("", "repeats once") + basicAuth("alice") + proxy, test: func(t *testing.T, s *site) {
			c := s.stranger()
			wantStatuses(t, rig.Parallel(20, func(int) rig.Response { return basic(c, "alice", "old") }), map[int]int{401: 20})
			for i := range 4 {
				basic(c, "alice", fmt.Sprint(wrong, i)).Want(401)
			}
			basic(c, "alice", right).Want(429)
			basic(c, "alice", "old").Want(429)
		}},
		scenario{name: "repeats count", config: throttle("") + basicAuth("alice") + proxy, test: func(_ *testing.T, s *site) {
			c := s.stranger()
			for _, status := range []int{401, 401, 401, 401, 401, 429} {
				basic(c, "alice", "old").Want(status)
			}
		}},
	)
}
