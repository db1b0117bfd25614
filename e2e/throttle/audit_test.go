package throttle_test

import (
	"encoding/base64"
	"strings"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func wantFields(t *testing.T, line rig.Fields, pairs ...string) {
	t.Helper()
	for i := 0; i < len(pairs); i += 2 {
		same(t, line.Get("msg")+"'s "+pairs[i], line.Get(pairs[i]), pairs[i+1])
	}
}

func wantNoSecrets(t *testing.T, s *site, secrets ...string) {
	t.Helper()
	output := s.caddy.Output()
	for _, secret := range append(secrets, right, wrong) {
		if strings.Contains(output, secret) {
			t.Errorf("the log has %q", secret)
		}
	}
}

func TestAudit(t *testing.T) {
	run(t,
		scenario{name: "fields", config: "rewrite /sign-in /login\n" + throttle("/login custom", form, "name web", "lockout user 2 1h") + proxy, test: func(t *testing.T, s *site) {
			for _, password := range []string{right, wrong, wrong, right} {
				s.from("192.0.2.1").PostForm("/sign-in?token=in-the-query", "user", "Alice", "password", password)
			}
			for _, event := range []string{"login_succeeded", "login_failed", "locked", "attempt_refused"} {
				wantFields(t, s.waitLog(event),
					"logger", "authguard.audit", "realm", s.name, "action", "web", "user", "Alice", "client_ip", "192.0.2.1", "path", "/sign-in")
			}
			wantFields(t, s.log("login_failed")[0], "remaining", "1")
			wantFields(t, s.log("login_failed")[1], "remaining", "0")
			locked, refused := s.waitLog("locked"), s.waitLog("attempt_refused")
			wantFields(t, refused, "reason", "locked", "rule", "lockout user", "until", locked.Get("until"), "count", "1")
			wantFields(t, locked, "rule", "lockout user")
			until, err := time.Parse(time.RFC3339, locked.Get("until"))
			rig.Must(t, err)
			if left := time.Until(until); left > time.Hour+time.Second || left < 55*time.Minute || refused.Int("retry_after") < 3300 {
				t.Errorf("the lock of an hour is logged as %v and %v", locked, refused)
			}
			wantNoSecrets(t, s, "in-the-query")
		}},
		scenario{name: "Basic", config: throttle("") + basicAuth("alice") + proxy, test: func(t *testing.T, s *site) {
			c := s.stranger()
			c.Get("/").Want(401)
			for _, password := range []string{right, right, right, wrong, right, right} {
				basic(c, "alice", password)
			}
			basic(s.stranger(), "alice", right).Want(207)
			var events []string
			for _, line := range s.log("") {
				events = append(events, line.Get("msg"))
			}
			same(t, "the log", strings.Join(events, " "), "login_succeeded login_failed login_succeeded login_succeeded")
			wantNoSecrets(t, s, base64.StdEncoding.EncodeToString([]byte("alice:"+right)))
		}},
		scenario{name: "reasons", config: custom("limit ip 1 1h", "delay user 1 30m 1h"), test: func(t *testing.T, s *site) {
			c := s.stranger()
			guess(t, c, "alice", 1)
			login(c, "bob", right).Want(429)
			login(s.stranger(), "alice", right).Want(429)
			c.PostForm("/login", "user", wrong, "user", right).Want(400)
			s.waitLog("attempt_refused", "reason", "limited", "rule", "limit ip", "user", "bob")
			s.waitLog("attempt_refused", "reason", "delayed", "rule", "delay user", "user", "alice")
			s.waitLog("attempt_refused", "reason", "unreadable", "error", "the request holds two different user names")
			wantNoSecrets(t, s)
		}},
		scenario{name: "a flood is folded", config: custom("limit user 0 1h"), test: func(t *testing.T, s *site) {
			c, start := s.stranger(), time.Now()
			for range 150 {
				login(c, "alice", wrong).Want(429)
			}
			var lines []rig.Fields
			rig.Eventually(t, "counts that add up to 150", func() bool {
				sum := 0
				lines = s.log("attempt_refused")
				for _, line := range lines {
					sum += line.Int("count")
				}
				return sum == 150
			})
			if most := 3 + int(time.Since(start)/time.Second); len(lines) > most {
				t.Errorf("the flood has %d lines, want at most %d", len(lines), most)
			}
		}},
		scenario{name: "names stay text", config: throttle("/*", form) + proxy, test: func(t *testing.T, s *site) {
			const odd = "a\n{env.PATH}\"<b>"
			guess(t, s.stranger(), odd, 1)
			guess(t, s.stranger(), strings.Repeat("n", 1000), 1)
			s.waitLog("login_failed", "user", odd)
			s.waitLog("login_failed", "user", strings.Repeat("n", 256))
		}},
	)
}

func TestHashedNames(t *testing.T) {
	s := alone(t, "{\nauthguard {\nlog_names hash\n}\n}\n"+siteWith("lockout user 3 1h"))
	s.lockOut(login, "alice")
	same(t, "the refusal's name", s.waitLog("attempt_refused").Get("user"), s.waitLog("login_failed").Get("user"))
	same(t, "whether the lock has a name", s.waitLog("locked").Get("user") != "", true)
	wantNoSecrets(t, s, "alice")
}
