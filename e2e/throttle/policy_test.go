package throttle_test

import (
	"fmt"
	"net/http"
	"strconv"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// opaque compares every kind of rejection, for browsers and for other clients.
func opaque(name string, how try, admitted int, lines, rest string) scenario {
	const floor = 150 * time.Millisecond
	config := throttle("/* custom", lines, "opaque 150ms", "lockout user 3 1h", "limit ip 2 1h", "quota_headers") +
		"header X-Site yes\nencode gzip\nhandle_errors {\nrespond {err.status_code}\n}\n" + rest
	return scenario{name: name, config: config, test: func(t *testing.T, s *site) {
		s.caddy.Operate("suspend", "dave", "--new", "--realm", s.name)
		limited := s.stranger()
		for _, c := range []*rig.Client{limited, limited, s.stranger()} {
			how(c, "carol", wrong).Want(401)
		}
		for _, accept := range []string{"text/html", "application/json"} {
			var first string
			for _, c := range []struct {
				what           string
				client         *rig.Client
				user, password string
			}{
				{"a wrong password", s.stranger(), "alice", wrong}, {"an unknown name", s.stranger(), "nobody", wrong},
				{"a lock", s.stranger(), "carol", right}, {"a limit", limited, "alice", right}, {"a suspension", s.stranger(), "dave", right},
			} {
				start := time.Now()
				r := how(c.client.With("Accept", accept).With("Accept-Encoding", "gzip"), c.user, c.password).Want(401)
				if took := time.Since(start); took < floor {
					t.Errorf("%s is rejected after %v", c.what, took)
				}
				r.Header.Del("Date")
				r.Header.Del("Retry-After")
				if got := fmt.Sprint(r.Header, r.Body); first == "" {
					first = got
				} else {
					same(t, "the answer to "+c.what, got, first)
				}
			}
		}
		how(s.stranger(), "alice", right).Want(admitted, "the app's answer")
		for _, reason := range []string{"locked", "limited", "suspended"} {
			s.waitLog("attempt_refused", "reason", reason)
		}
	}}
}

// telltaleApp says in its challenge whether a name exists.
func telltaleApp(w http.ResponseWriter, r *http.Request) {
	challenge := `Bearer realm="api", Basic realm="Staff \"only\"", charset="UTF-8", error="wrong password"`
	if user, _, _ := r.BasicAuth(); user == "nobody" {
		challenge = `Basic realm="No such user"`
	}
	w.Header().Set("WWW-Authenticate", challenge)
	w.WriteHeader(http.StatusUnauthorized)
}

func TestPolicy(t *testing.T) {
	// budget counts the guesses that a name gets.
	budget := func(c *rig.Client, user string) (n int) {
		for n < 10 && login(c, user, wrong).Status == http.StatusOK {
			n++
		}
		return n
	}
	run(t,
		opaque("opaque form", login, 302, form, proxy),
		opaque("opaque body", login, 302, "username field user\nsuccess {\nstatus 302\nbody answer\n}\nfailure body denied", proxy),
		opaque("opaque Basic", basic, 207, "success status 207", proxy),
		scenario{name: "opaque basic_auth", config: throttle("custom", "opaque", "limit user 1 1h") + basicAuth("alice") + proxy, test: func(t *testing.T, s *site) {
			start := time.Now()
			failed, refused := basic(s.stranger(), "alice", wrong).Want(401), basic(s.stranger(), "alice", right).Want(401)
			if took := time.Since(start); took < 2*time.Second {
				t.Errorf("two rejections took %v under the default floor", took)
			}
			same(t, "the refusal", refused.Body, failed.Body)
			same(t, "its challenge", refused.Header.Get("WWW-Authenticate"), `Basic realm="restricted"`)
			same(t, "whether it has Retry-After", refused.Header.Get("Retry-After") != "", true)
		}},
		scenario{name: "opaque keeps the site's realm", config: throttle("custom", "opaque 1ms", "limit user 1 1h") + proxy, app: telltaleApp, test: func(t *testing.T, s *site) {
			s.stranger().Get("/").Want(401)
			for _, user := range []string{"alice", "alice", "nobody"} {
				same(t, "the challenge", basic(s.stranger(), user, wrong).Want(401).Header.Get("WWW-Authenticate"), `Basic realm="Staff \"only\"", charset="UTF-8"`)
			}
		}},
		scenario{name: "opaque challenges a form too", config: custom("opaque 1ms"), test: func(t *testing.T, s *site) {
			same(t, "the challenge", login(s.stranger(), "alice", wrong).Want(401).Header.Get("WWW-Authenticate"), `Form realm="restricted"`)
		}},
		scenario{
			name: "override",
			config: throttleIn("{host} a.THIS b.THIS", "/* custom", form, "limit user 3 1h",
				"override realm b.THIS {\nlimit user 2 1h\n}", "override user Root {\nlimit user 1 1h\n}",
				"override user robot {\nlimit user off\n}", "override user carol {\nlockout user 9 1h\n}") + proxy,
			test: func(t *testing.T, s *site) {
				for user, want := range map[string][2]int{"alice": {3, 2}, "ROOT": {1, 1}, "robot": {10, 10}, "carol": {3, 2}} {
					got := [2]int{budget(s.stranger().With("Host", "a."+s.name), user), budget(s.stranger().With("Host", "b."+s.name), user)}
					same(t, user+"'s budget in each realm", got, want)
				}
			},
		},
		scenario{name: "realm from a placeholder", config: throttleIn("{header.X-Tenant} one *.two", "/* custom", form, "limit user 2 1h") + proxy, test: func(t *testing.T, s *site) {
			for _, c := range []struct {
				tenant string
				want   int
			}{{"one", 2}, {"ONE", 0}, {"a.two", 2}, {"b.two", 2}, {"invented", 2}, {"another", 0}, {"a.b.two", 0}, {"*.two", 0}, {"", 0}} {
				same(t, "the budget of "+c.tenant, budget(s.stranger().With("X-Tenant", c.tenant), "alice"), c.want)
			}
			same(t, "the failures in the default realm", len(s.log("login_failed", "realm", "default")), 2)
		}},
		scenario{name: "unlisted tenants earn nothing for each other", config: throttleIn("{header.X-Tenant} one", "/* custom", form, "name THIS", "limit user 2 1h") + proxy, test: func(t *testing.T, s *site) {
			c := s.stranger()
			own, other := c.With("X-Tenant", "own"), c.With("X-Tenant", "other")
			guess(t, own, "admin", 1)
			login(own, "admin", right).Want(302)
			guess(t, other, "admin", 1)
			cookie := deviceOf(t, login(own, "admin", right).Want(302))
			same(t, "what is left at the other tenant", budget(other.With("Cookie", cookie), "admin"), 1)
			login(own, "admin", right).Want(302)
			login(s.stranger().With("X-Tenant", "own").With("Cookie", cookie), "admin", right).Want(302)
		}},
		scenario{name: "observe", config: throttle("/*", form, "mode observe", "opaque 1h") + proxy, app: slowApp, test: func(t *testing.T, s *site) {
			c := s.stranger()
			wantStatuses(t, rig.Parallel(20, func(int) rig.Response { return login(c, "alice", wrong) }), map[int]int{200: 20})
			login(c, "alice", right).Want(302)
			s.waitLog("attempt_refused", "reason", "limited", "observed", "true")
			c.PostForm("/login", "user", "a", "user", "b").Want(200)
			same(t, "the body", s.last().body, "user=a&user=b")
			s.waitLog("attempt_refused", "reason", "unreadable", "observed", "true")
			large := "user=a&b=" + fmt.Sprintf("%100000d", 0)
			chunked(t, c, http.MethodPost, large).Want(200)
			same(t, "whether the large body came whole", s.last().body == large, true)
		}},
		scenario{name: "off", config: throttle("/*", form, "mode off", "limit ip 0 1h") + proxy, test: func(t *testing.T, s *site) {
			guess(t, s.stranger(), "alice", 7)
			s.stranger().PostForm("/login", "user", "a", "user", "b").Want(200)
			same(t, "the number of log lines", len(s.log("")), 0)
		}},
		scenario{name: "quota_headers", config: throttle("api", "limit ip 3 1h", "quota_headers") + proxy, test: func(t *testing.T, s *site) {
			c := s.stranger()
			for i, status := range []int{200, 200, 200, 429} {
				h := c.Get("/").Want(status).Header
				same(t, "the limit", h.Get("X-RateLimit-Limit"), "3")
				same(t, "what remains", h.Get("X-RateLimit-Remaining"), strconv.Itoa(max(2-i, 0)))
				if reset, _ := strconv.Atoi(h.Get("X-RateLimit-Reset")); reset > 3600 || reset < 3300 {
					t.Errorf("the reset is in %d seconds", reset)
				}
			}
		}},
		scenario{name: "no quota_headers", config: throttle("api", "limit ip 1 1h") + proxy, test: func(t *testing.T, s *site) {
			c := s.stranger()
			same(t, "the limit", c.Get("/").Want(200).Header.Get("X-RateLimit-Limit")+c.Get("/").Want(429).Header.Get("X-RateLimit-Limit"), "")
		}},
		scenario{name: "a suspended name looks locked", config: throttle("/*", form) + proxy, test: func(t *testing.T, s *site) {
			home := s.stranger()
			login(home, "alice", right).Want(302)
			s.caddy.Operate("suspend", "alice", "--for", "2h", "--realm", s.name)
			wantRefusal(t, login(home, "ALICE", right), "locked", 7200)
			wantRefusal(t, login(home, "alice", right), "locked", 7200)
			s.waitLog("attempt_refused", "reason", "suspended")
		}},
	)
}
