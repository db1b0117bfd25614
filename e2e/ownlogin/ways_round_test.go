package ownlogin

import (
	"net/http"
	"path"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

const proxy = "\nreverse_proxy {$UPSTREAM}"

func unasked(who string) string {
	return strings.Replace(shopProfile, "who /api/me json user.name\n\tid user.id", "who "+who, 1)
}

// startBehind lets front answer in place of the shop.
func startBehind(t *testing.T, config string, front func(*shop, http.ResponseWriter, *http.Request)) *site {
	t.Parallel()
	app := &shop{sessions: map[string]string{}, ids: map[string]int{"alice": 1, "bob": 2}}
	h := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { front(app, w, r) })
	return &site{rig.Start(t, config, rig.App(h)), app, t}
}

func TestAnUnjudgedPasswordOpensNothing(t *testing.T) {
	for _, who := range []string{"login", "fixed admin"} {
		t.Run(who, func(t *testing.T) {
			s := startBehind(t, caddyfile(unasked(who), twoLines+proxy), func(app *shop, w http.ResponseWriter, r *http.Request) {
				r.URL.Path = strings.TrimRight(r.URL.Path, "/")
				app.ServeHTTP(w, r)
			})
			b := s.browser()
			b.post("/login//", "alice").Want(http.StatusSeeOther)
			for _, route := range []string{"/login/x", "/second-step"} {
				if body := b.Get(route).Body; strings.Contains(body, "[alice]") {
					t.Errorf("%s with a password alone: %s", route, body)
				}
			}
		})
	}
}

func TestARotatedCookieEndsWithItsSignIn(t *testing.T) {
	s := startWith(t, caddyfile(unasked("login"), twoLines+proxy))
	b := s.browser().login("alice")
	b.enrol()
	b.Get("/rotate")
	s.CLI("authguard", "suspend", "alice")
	b.Get("/login").Want(http.StatusOK, "user=[]")
}

func TestAGateInAMatchedRouteIsRefused(t *testing.T) {
	s := start(t, twoLines)
	if s.TryReload(caddyfile(shopProfile, "route /admin/* {\nmfa_gate shop\n}"+proxy)).Code == 0 {
		t.Errorf("it loads, and a password alone gives %s", s.browser().login("alice").Get("/").Body)
	}
}

func TestALogoutPathDoesNotSkipStepUp(t *testing.T) {
	s := start(t, "mfa_gate /admin/* shop {\nsession 1ms\n}\n"+twoLines)
	b := s.browser().login("alice")
	b.enrol()
	rig.Eventually(t, "step-up", func() bool { return b.Get("/admin/users.php/x").Status == http.StatusForbidden })
	if r := b.PostForm("/admin/users.php/..;/..;/logout", "a", "b"); strings.Contains(r.Body, "[alice]") {
		t.Errorf("step-up was skipped: %d %s", r.Status, r.Body)
	}
}

func TestStripCookieHoldsBehindTheGate(t *testing.T) {
	profile := strings.Replace(shopProfile, "session sid", "throttle /unlisted {\nusername field email\nsuccess status 303\nstrip_cookie sid\nlimit ip+user 3 15m\n}\nsession sid", 1)
	s := startWith(t, caddyfile(profile, twoLines+proxy))
	b := s.browser().login("bob")
	b.enrol()
	for _, status := range []int{401, 401, 401, 429} {
		b.PostForm("/unlisted", "email", "alice", "password", "wrong").Want(status)
	}
}

func TestASharedLockoutForgivesTheTypedName(t *testing.T) {
	for _, typed := range []string{"alice", "alice@example.com"} {
		t.Run(typed, func(t *testing.T) {
			s := start(t, "auth_throttle shop {\nlimit ip+user 3 15m\n}\nmfa_gate shop {\nshare_lockout\n}")
			wrong := func() {
				s.browser().PostForm("/login", "email", typed, "password", "wrong").Want(http.StatusUnauthorized)
			}
			wrong()
			wrong()
			s.browser().login(typed).enrol()
			wrong()
			s.browser().login(typed)
		})
	}
}

func TestBasicAuthMayStandInFront(t *testing.T) {
	s := start(t, "basic_auth {\nstaff "+rig.Hash("door")+"\n}\nmfa_gate shop")
	b := s.browser()
	b.Client = b.Basic("staff", "door")
	b.login("alice")
	if body := b.Get("/login").Body; strings.Contains(body, "[alice]") {
		t.Errorf("a password alone: %s", body)
	}
	b.enrol()
	b.is("alice")
	if h := s.questions[0]; h.Get("Authorization") != "" {
		t.Errorf("the who request brings the app the password of basic_auth: %v", h)
	}
}

func TestCaddysOwnRefusalIsNotTheAppsAnswer(t *testing.T) {
	s := start(t, "redir /api/me /elsewhere\nmfa_gate shop")
	s.browser().post("/login", "alice").Want(http.StatusBadGateway, "who_failed")
}

func TestALogoutThatTheAppRefusesEndsNothing(t *testing.T) {
	s := startBehind(t, caddyfile(shopProfile, twoLines+proxy), func(app *shop, w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/logout" && r.Method != http.MethodPost {
			w.WriteHeader(http.StatusMethodNotAllowed)
			return
		}
		app.ServeHTTP(w, r)
	})
	b := s.browser().login("alice")
	b.enrol()
	b.With("Sec-Fetch-Dest", "image").Get("/logout").Want(http.StatusMethodNotAllowed)
	b.is("alice")
}

func TestAResetFreesTheName(t *testing.T) {
	s := start(t, twoLines)
	s.browser().login("alice").enrol()
	s.CLI("authguard", "reset", "alice")
	s.with(func() { s.ids["alice"] = 9 })
	s.browser().login("alice").enrol()
}

func TestACookieThatIsSetAgainMayBeAnotherUsers(t *testing.T) {
	s := startBehind(t, caddyfile(shopProfile, twoLines+proxy), func(app *shop, w http.ResponseWriter, r *http.Request) {
		if c, err := r.Cookie("sid"); err == nil && r.URL.Path == "/switch" {
			app.with(func() { app.sessions[c.Value] = "alice" })
			http.SetCookie(w, &http.Cookie{Name: "sid", Value: c.Value, Path: "/"})
			return
		}
		app.ServeHTTP(w, r)
	})
	b := s.browser().login("bob")
	b.enrol()
	b.post("/switch", "alice")
	if body := b.Get("/").Body; strings.Contains(body, "[alice]") {
		t.Errorf("Bob's sign-in is Alice: %s", body)
	}
}

func TestAnUncleanPathDoesNotMakeALoginAnonymous(t *testing.T) {
	s := startBehind(t, caddyfile(unasked("login"), twoLines+proxy), func(app *shop, w http.ResponseWriter, r *http.Request) {
		r.URL.Path = path.Clean(r.URL.Path)
		app.ServeHTTP(w, r)
	})
	b := s.browser()
	b.post("/reset/../unlisted", "alice").Want(http.StatusSeeOther)
	b.Get("/login").Want(http.StatusOK, "user=[]")
}

// To a database that ignores accents, or to a newer Unicode than ours, these are all alice.
func TestATypedNameOutsideASCIINeedsAnInvitation(t *testing.T) {
	s := startWith(t, caddyfile(unasked("login"), "auth_throttle shop\nmfa_gate shop {\nenroll optional\n}"+proxy))
	for _, name := range []string{"álice", "ali\u200dce", "\U0001CCD6lice"} {
		b := s.browser()
		b.post("/login", name).Want(http.StatusForbidden, "no_user")
		b.is("")
	}
	s.WaitLog("attempt_refused", "reason", "no_user", "user", "álice")
	s.browser().login("ａlice").is("ａlice")

	s.Operate("invite", "josé")
	s.browser().login("josé").is("josé")
}

func TestASessionCookieThatTheProfileLacksIsKeptBack(t *testing.T) {
	rename := strings.NewReplacer("success cookie sid", "success status 303", "session sid", "session old_sid").Replace
	for name, profile := range map[string]string{"asked": shopProfile, "login": unasked("login"), "fixed": unasked("fixed admin")} {
		t.Run(name, func(t *testing.T) {
			s := startWith(t, caddyfile(rename(profile), twoLines+proxy))
			b := s.browser()
			b.post("/login", "alice").Want(http.StatusBadGateway, "who_failed")
			b.is("")
			if cause := s.WaitLog("sign_in_failed").Get("error"); !strings.Contains(cause, `["sid"]`) {
				t.Errorf("the log does not name the cookie: %s", cause)
			}
		})
	}
}

func TestAGuestsNameIsNoSignOfAMissedCookie(t *testing.T) {
	s := startBehind(t, caddyfile(shopProfile, twoLines+proxy), func(app *shop, w http.ResponseWriter, r *http.Request) {
		http.SetCookie(w, &http.Cookie{Name: "theme", Value: "dark"})
		if _, err := r.Cookie("sid"); err != nil && r.URL.Path == "/api/me" {
			_, _ = w.Write([]byte(`{"user":{"name":"guest","id":0}}`))
			return
		}
		app.ServeHTTP(w, r)
	})
	b := s.browser().login("alice")
	b.enrol()
	b.is("alice")
}
