package apps

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
)

// testGate is the suite that every profile with a gate must pass.
func (a webApp) testGate(t *testing.T) {
	s := a.at(t, a.behind(t, strings.Replace(a.example(t), " {\n", ", http://localhost:{$PORT} {\n", 1)))
	s.run("in Chromium", (*site).testInChromium)
	s.signIn("alice") // from here on she is enrolled

	s.run("the password alone", (*site).testPasswordAlone)
	s.run("a session from before the gate", (*site).testOldSession)
	if a.fixed == "" {
		s.run("another name", (*site).testAliases)
		s.run("Bob's sign-in with Alice's cookie", (*site).testBorrowedCookie)
	}
	s.run("an ended sign-in", (*site).testEndings)
	s.run("an anonymous reader", func(s *site) {
		follow(s.client().Browser(), a.public[0]).Want(200, a.public[1])
	})
	for name, test := range a.more {
		s.run(name, test)
	}
	s.run("a restart", func(s *site) {
		c := s.signIn("alice")
		s.caddy.Restart()
		s.want(c, "alice")
	})
	t.Run("two instances on Redis", a.testFleet)
	if a.relative {
		t.Run("under a path prefix", a.testPrefix)
	}
}

func (s *site) testPasswordAlone() {
	c := s.client()
	s.login(c, "alice", right)
	s.want(c, "")
	s.challenge(c)
	s.want(give(s.client(), cookies(c, s.session...)), "")
	// The cookie that the browser holds is of no use to the app itself.
	s.want(give(s.direct(s.T), cookies(c, "*")), "")

	for name, door := range s.doors {
		s.run(name, func(s *site) {
			if !door(s.direct(s.T)) {
				s.Fatal("the app itself does not take the password there")
			}
			clients := map[string]*rig.Client{"a stranger": s.client()}
			if s.fixed == "" {
				clients["Bob, who has passed,"] = s.signIn("bob")
			}
			for who, c := range clients {
				if door(c) || s.user(c) == "alice" {
					s.Errorf("%s got in with Alice's password", who)
				}
			}
		})
	}
}

func (s *site) testAliases() {
	for _, alias := range s.aliases {
		direct := s.direct(s.T)
		s.login(direct, alias, right)
		s.want(direct, "alice")

		c := s.client()
		s.login(c, alias, right)
		s.want(c, "")
		s.challenge(c)
	}
}

func (s *site) testOldSession() {
	s.want(give(s.client(), s.bare("alice")), "")
	if s.remember == "" {
		return
	}
	remembered := func(c *rig.Client) []*http.Cookie {
		s.login(c, "alice", right)
		return cookies(c, s.remember)
	}
	s.want(give(s.direct(s.T), remembered(s.direct(s.T))), "alice")
	s.want(give(s.client(), remembered(s.direct(s.T))), "")
	s.want(give(s.client(), remembered(s.client())), "")
	s.want(give(s.client(), cookies(s.signIn("alice"), s.remember)), "")
}

func (s *site) testBorrowedCookie() {
	pending := s.client()
	s.login(pending, "alice", right)
	for name, alices := range map[string][]*http.Cookie{
		"bare":    s.bare("alice"),
		"pending": cookies(pending, s.session...),
		"passed":  cookies(s.signIn("alice"), s.session...),
	} {
		if user := s.user(give(s.signIn("bob"), alices)); user != "" {
			s.Errorf("with Alice's %s cookie, the app takes Bob for %q", name, user)
		}
	}

	bob := s.signIn("bob")
	s.login(bob, "alice", right)
	if s.user(bob) == "alice" {
		s.Error("Bob's code has passed for Alice's password")
	}
}

func (s *site) testEndings() {
	for name, end := range map[string]func(*site, *rig.Client){
		"suspend": func(s *site, _ *rig.Client) {
			s.operate("suspend", "alice")
			s.operate("resume", "alice")
		},
		"reset":            func(s *site, _ *rig.Client) { s.reset("alice") },
		"the app's logout": func(s *site, c *rig.Client) { s.logout(c) },
	} {
		s.run(name, func(s *site) {
			c := s.signIn("alice")
			kept := cookies(c, "*")
			end(s, c)
			s.want(c, "")
			s.want(give(s.client(), kept), "")

			// A new sign-in works in that browser, and does not bring the old cookie back.
			old := cookies(give(s.client(), kept), s.session...)
			s.login(c, "alice", right)
			s.want(s.pass(c, "alice"), "alice")
			s.want(give(c, old), "")
		})
	}
}

// testFleet sends each step to the other instance.
func (a webApp) testFleet(t *testing.T) {
	caddyfile := "{\n\tauthguard {\n\t\tstore redis " + redistest.Start(t).URL() + "\n\t\tsecret the-secret-that-both-instances-share\n\t}\n}\n\n" + a.example(t)
	one, other := a.at(t, a.behind(t, caddyfile)), a.at(t, a.behind(t, caddyfile))
	first, second := one.client(), other.client()
	second.HTTP.Jar = first.HTTP.Jar

	a.login(first, "alice", right)
	other.want(second, "")
	other.pass(second, "alice")
	one.want(first, "alice")
	other.want(second, "alice")

	kept := cookies(first, "*")
	a.logout(second)
	rig.Eventually(t, "the first instance to hear of the logout", func() bool { return a.user(give(one.client(), kept)) == "" })
}

func (a webApp) testPrefix(t *testing.T) {
	caddyfile := strings.Replace(a.example(t), " {\n", " {\nhandle_path /app/* {\n", 1) + "}\n"
	s := a.at(t, a.behind(t, caddyfile))
	s.url += "/app"
	c := s.client()
	s.login(c, "alice", right)
	s.want(c, "")
	s.want(s.pass(c, "alice"), "alice")
	kept := cookies(c, "*")
	s.logout(c)
	s.want(give(s.client(), kept), "")
}
