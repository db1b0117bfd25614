package ownlogin

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func TestTheAppSeesASignedOutBrowserUntilACodeHasPassed(t *testing.T) {
	s := start(t, twoLines)
	b := s.browser().is("")
	if accounts := s.CLI("authguard", "status", "--json").Stdout; !strings.Contains(accounts, `"accounts": 0`) {
		t.Errorf("a reader has cost the store something: %s", accounts)
	}
	b.Get("/?authguard=account").Want(http.StatusForbidden, "login_required")

	set := b.post("/login", "alice@example.com").Want(http.StatusSeeOther).Cookie("sid")
	if _, bare := s.sessions[set.Value]; bare || !set.HttpOnly || set.Path != "/" {
		t.Errorf("the cookie must be sealed, with its attributes as they were: %v", set)
	}
	// The app gives each such request a new cookie, which must not take the place of the pending one.
	b.is("").is("")
	b.Browser().Get("/orders?page=2").Want(http.StatusForbidden, "Set up two-step sign-in", "alice", `action="/orders?page=2&amp;authguard=enroll"`, "Cancel signing in")
	b.Get("/?authguard=account").Want(http.StatusForbidden, "enroll_required", "step_token")
	phone := b.enrol()
	if body := b.is("alice").Get("/").Body; strings.Contains(body, "authguard_s") {
		t.Errorf("the gate's cookies reach the app: %s", body)
	}

	copied := s.holding(b.cookies()).is("alice")
	b.Get("/logout").Want(http.StatusOK, "user=[alice]")
	b.is("")
	copied.is("")
	s.WaitLog("logout", "user", "alice", "reason", "app")

	b.login("alice").is("")
	passed := b.Browser().PostForm("/orders?page=2&authguard=verify", "step_token", b.token(), "code", phone.Code(1)).Want(http.StatusSeeOther)
	if to := passed.Header.Get("Location"); to != "/orders?page=2" {
		t.Errorf("a pass leads to %s", to)
	}
	b.is("alice")
	s.Restart()
	b.is("alice")
	copied.is("")
}

func TestCancelEndsAPendingSignIn(t *testing.T) {
	s := start(t, twoLines)
	b := s.browser().login("alice")
	token := b.token()
	for range 2 {
		b.Browser().PostForm("/?authguard=logout", "step_token", token).Want(http.StatusSeeOther)
	}
	b.Browser().Get("/").Want(http.StatusOK, "user=[]")
	b.Act("/", "enroll", "step_token", token).Want(http.StatusForbidden, "login_required")
}

func TestNoOtherCookieSignsIn(t *testing.T) {
	s := start(t, "mfa_gate shop")
	alice, bob := s.browser().login("alice"), s.browser().login("bob")
	alice.enrol()
	bob.enrol()
	thief := s.browser().login("alice")

	bare := s.bare("alice")
	for _, cookies := range []string{
		"sid=" + bare, "SID=" + bare, "%73id=" + bare, "a=b,sid=" + bare, "a=b sid=" + bare, "=sid=" + bare, "remember.me=" + bare, "sid[]=" + bare,
		alice.cookies("authguard"), thief.cookies(),
	} {
		for _, path := range []string{"/", "/login", "/reset/x/../../"} {
			for _, others := range []string{"a=1", bob.cookies("sid")} {
				if body := s.holding(others, cookies).Get(path).Body; strings.Contains(body, bare) || strings.Contains(body, "[alice]") {
					t.Errorf("%s with %s: %s", path, cookies, body)
				}
			}
		}
	}
	// Alice's session is for her own sign-in, not for another of hers that is pending.
	s.holding(thief.cookies(), alice.cookies("sid", "signin")).is("")

	stranger := s.browser()
	stranger.post("/unlisted", "alice").Want(http.StatusSeeOther)
	stranger.is("").Browser().Get("/").Want(http.StatusOK, "user=[]")

	alice.is("alice")
	s.CLI("authguard", "suspend", "alice")
	s.CLI("authguard", "resume", "alice")
	alice.is("")
	thief.Get("/?authguard=account").Want(http.StatusForbidden, "login_required")
	bob.is("bob")
	s.CLI("authguard", "reset", "bob")
	bob.is("")
}

func TestAChangedCookieIsCheckedAgain(t *testing.T) {
	s := start(t, twoLines)
	b := s.browser().login("bob")
	b.enrol()
	asked := len(s.questions)
	b.is("bob").is("bob")
	b.With("Authorization", "Bearer of-bob").With("Accept-Language", "de").From("192.0.2.7").Get("/rotate").Want(http.StatusOK)
	b.is("bob")
	if len(s.questions) != asked+1 {
		t.Fatalf("three plain requests and a rotation made %d who requests", len(s.questions)-asked)
	}
	if h := s.questions[asked]; h.Get("Authorization")+h.Get("Accept-Language") != "" || !strings.HasPrefix(h.Get("X-Forwarded-For"), "192.0.2.7") {
		t.Errorf("the who request must have the client's address, and nothing else of the client's: %v", h)
	}

	// A signed-in browser's login attempt is made without its cookie, or any password would pass.
	b.PostForm("/login", "email", "alice", "password", "wrong").Want(http.StatusUnauthorized)
	s.WaitLog("login_failed", "user", "alice")

	s.with(func() {
		for sid, user := range s.sessions {
			if user == "bob" {
				s.sessions[sid] = "alice"
			}
		}
	})
	b.Get("/rotate").Want(http.StatusOK)
	b.is("")
	s.WaitLog("sign_in_failed", "reason", "user_changed", "user", "bob")
}

func TestAnonymousCookiesOpenOnlyOnTheirRoutesAndWhileTheyAreNoOnes(t *testing.T) {
	s := start(t, twoLines)
	b := s.browser()
	b.Get("/login").Want(http.StatusOK, "known=false")
	b.Get("/").Want(http.StatusOK, "known=false")
	b.Get("/login/%2e%2e/login").Want(http.StatusOK, "known=false")
	b.Get("/login").Want(http.StatusOK, "known=true")

	// A reset link signs in, and a code is due as after a password.
	b.Get("/reset/alice").Want(http.StatusOK)
	phone := b.is("").enrol()
	b.is("alice")

	// The app has a second step of its own, which keeps the cookie.
	second := s.browser().login("alice", "second", "yes")
	second.Get("/?authguard=account").Want(http.StatusForbidden, "login_required")
	before := s.holding(second.cookies())
	second.PostForm("/second-step").Want(http.StatusOK)
	before.Get("/login").Want(http.StatusOK, "user=[]")
	second.is("").verify(phone.Code(1)).is("alice")

	// The login keeps the cookie that the form came with.
	kept := s.browser()
	kept.Get("/login")
	kept.login("alice", "keep", "yes").is("").verify(phone.RecoveryCodes[0]).is("alice")
}

func TestAnAccountIsItsOwnersAlone(t *testing.T) {
	s := start(t, twoLines)
	early := s.browser().login("Alice")
	s.browser().login("alice").enrol()
	early.Get("/?authguard=account").Want(http.StatusForbidden, "name_conflict")
	s.browser().login("alice@example.com").Get("/?authguard=account").Want(http.StatusForbidden, "mfa_required")

	for range 7 {
		refusal := s.browser().post("/login", "Alice").Want(http.StatusForbidden, "name_conflict")
		if refusal.Cookie("sid") != nil {
			t.Fatal("the refusal sets the app's cookie")
		}
	}
	s.with(func() { s.ids["alice"] = 9 })
	s.browser().Browser().PostForm("/login", "email", "alice", "password", "right").Want(http.StatusForbidden, "another account")
	s.WaitLog("attempt_refused", "reason", "name_conflict", "user", "alice")
	if failures := len(s.Log("login_failed")) + len(s.Log("mfa_failed")); failures > 0 {
		t.Errorf("%d failures were counted", failures)
	}
}

func TestOtherDoorsForThePasswordAreShut(t *testing.T) {
	s := start(t, twoLines)
	passed := s.browser().login("alice")
	passed.enrol()
	for _, b := range []browser{s.browser(), passed} {
		for credentials, status := range map[[2]string]int{
			{"alice", "right"}: 403, {"alice", "tok_abc"}: 200, {"alice", "my tok_abc"}: 403, {"alice", ""}: 403,
			{"tok_abc", ""}: 200, {"tok_abc", "x-oauth-basic"}: 200, {"tok_abc", "right"}: 403,
		} {
			b.Basic(credentials[0], credentials[1]).Get("/api/orders").Want(status)
		}
		b.With("Authorization", "bAsIc  YWxpY2U6cmlnaHQ").Get("/").Want(http.StatusForbidden, "access token")
		b.With("Authorization", "Bearer abc").Get("/").Want(http.StatusOK)
		for _, path := range []string{"/legacy/rpc", "/legacy/rpc/", "/Legacy/RPC;x", "/x/../legacy//rpc", "/legacy%2frpc"} {
			b.Get(path).Want(http.StatusForbidden, "route_denied")
		}
		for body, status := range map[string]int{`{"note":"auth"}`: 200, `{"auth":{"password":"right"}}`: 403, `{"\u0061uth":1}`: 403, `{"note":`: 403} {
			b.Send(http.MethodPost, "/api/tokens", "application/json", body).Want(status)
		}
	}
}

func TestAFaultLeavesTheBrowserSignedOut(t *testing.T) {
	s := start(t, twoLines)
	reader := s.browser()
	reader.Get("/login")
	answer := func(status int, body string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(status)
			_, _ = w.Write([]byte(body))
		}
	}
	for cause, me := range map[string]http.HandlerFunc{
		"status is 500":     answer(500, `{"user":{"name":"alice","id":1}}`),
		"not JSON":          answer(200, "<html>"),
		"neither text nor":  answer(200, `{"user":{"name":["alice"]}}`),
		"no id":             answer(200, `{"user":{"name":"alice"}}`),
		"longer than":       answer(200, `{"user":{"name":"`+strings.Repeat("a", 300)+`","id":1}}`),
		"over 1 MiB":        answer(200, `{"user":{"name":"alice","id":1}}`+strings.Repeat(" ", 2<<20)),
		"took more than 5s": func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() },
	} {
		s.with(func() { s.me = me })
		b := s.browser()
		b.Browser().PostForm("/login", "email", "alice", "password", "right").Want(http.StatusBadGateway, "did not say who you are")
		b.is("").Get("/?authguard=account").Want(http.StatusForbidden, "login_required")
		rig.Eventually(t, "the log to say "+cause, func() bool {
			b.post("/login", "alice") // a flood is folded into its first line
			return strings.Contains(s.Output(), cause)
		})
	}
	s.with(func() { s.me = answer(200, "<html>") })
	reader.Get("/login").Want(http.StatusBadGateway, "who_failed")
	s.with(func() { s.me = nil })

	b := s.browser().login("alice")
	b.enrol()
	cookies := b.cookies("sid") + "; " + b.cookies("authguard")
	s.holding(cookies).is("alice")
	s.holding(cookies[:len(cookies)-4]).is("")
	s.WaitLog("sign_in_failed", "reason", "damaged_cookie")
	b.Get("/large").Want(http.StatusOK)
	s.WaitLog("sign_in_failed", "reason", "cookie_too_large")
}
