package form

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// inHandle is a site whose form runs after the site's own directives.
func inHandle(ahead string, behind ...string) string {
	return "{$SITE} {\n" + ahead + "\nhandle {\nauth_form\n" + strings.Join(behind, "\n") + "\nrespond \"the app\"\n}\n}"
}

func TestAThrottleAheadOfTheFormCountsItsLogins(t *testing.T) {
	t.Parallel()
	caddy := rig.Start(t, inHandle("auth_throttle {\nlockout user 2 1h\ndelay user off\n}", users))
	owner, _ := signIn(caddy, "alice", "right")
	stranger := caddy.Client().From("192.0.2.1")
	for range 2 {
		wantLoginPage(t, login(stranger, "/", "alice", "wrong"), "did not work")
	}
	login(stranger, "/", "alice", "right").Want(429, "Too many attempts")
	login(owner.From("192.0.2.2"), "/", "alice", "right").Want(303)
	owner.Get("/").Want(200, "the app")
}

func TestAThrottleAheadOfTheFormJudgesByItsFailureLines(t *testing.T) {
	t.Parallel()
	caddy := rig.Start(t, inHandle("auth_throttle {\nfailure status 302\n}", "route {\nreverse_proxy {$UPSTREAM}\n}"), rig.App(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch _, password, given := r.BasicAuth(); {
		case !given:
			w.Header().Set("WWW-Authenticate", `Basic realm="app"`)
			w.WriteHeader(http.StatusUnauthorized)
		case password != "right":
			http.Redirect(w, r, "/sorry", http.StatusFound)
		}
	})))
	alice, _ := signIn(caddy, "alice", "right")
	alice.PostForm("/?authguard=logout").Want(200)
	wantLoginPage(t, login(alice, "/", "alice", "wrong"), "did not work")
	caddy.WaitLog("login_failed")
	if strings.Contains(caddy.Output(), "takes POSTs without them") {
		t.Error("the throttle takes the form's own answers for the app's")
	}
}

func TestAnOpaqueThrottleAheadOfTheFormTellsNothing(t *testing.T) {
	t.Parallel()
	caddy := rig.Start(t, inHandle("auth_throttle strict {\nlockout user 1 1h\nopaque 1ms\n}", users, "mfa_gate"))
	wrong, locked := login(caddy.Client(), "/", "alice", "wrong"), login(caddy.Client(), "/", "alice", "right")
	wantLoginPage(t, locked, "This is my account")
	if wrong.Body != locked.Body {
		t.Errorf("a lock can be told from a wrong password:\n%s\n%s", wrong.Body, locked.Body)
	}
}

func TestOfTwoFormsTheFirstSignsIn(t *testing.T) {
	t.Parallel()
	caddy := rig.Start(t, inHandle("auth_form", "auth_throttle", users))
	alice := caddy.Client().Browser()
	wantLoginPage(t, alice.Get("/"))
	wantLoginPage(t, login(alice, "/", "alice", "wrong"), "did not work")
	login(alice, "/", "alice", "right").Want(303)
	alice.Get("/").Want(200, "the app")
}

func TestTemplatesAheadOfTheFormRunNoTypedText(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ ahead, behind, typed string }{
		"as it comes":      {"templates", "", "{{`PRIVATE`|env}}"},
		"other delimiters": {"log\ntemplates {\nbetween (( ))\n}", "header >X-Late 1", "((`PRIVATE`|env))"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			errorRoute := "\nhandle_errors {\nrespond \"no luck with {query}\" {err.status_code}\n}"
			caddy := rig.Start(t, inHandle(c.ahead+errorRoute, c.behind, "auth_throttle {\nlockout user 1 1h\n}", users), rig.Env("PRIVATE", "not for visitors"))
			wantLoginPage(t, login(caddy.Client(), "/", c.typed, "wrong"), c.typed)
			login(caddy.Client(), "/?"+c.typed, c.typed, "wrong").Want(429, "no luck with "+c.typed)
		})
	}
}

func TestAUserNamedWithoutAPasswordProvesNone(t *testing.T) {
	t.Parallel()
	app := rig.App(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, password, _ := r.BasicAuth(); password != "right" {
			w.Header().Set("WWW-Authenticate", `Basic realm="app"`)
			w.WriteHeader(http.StatusUnauthorized)
		}
	}))
	// The vars line stands for a provider that goes by a token or a certificate.
	caddy := rig.Start(t, "{$SITE} {\nroute {\nauth_form\nvars http.auth.user.id bob\nreverse_proxy {$UPSTREAM}\n}\n}", app)
	wantLoginPage(t, login(caddy.Client(), "/", "alice", "wrong"), "did not work")
	alice, _ := signIn(caddy, "alice", "right")
	alice.Get("/").Want(200)
}

func TestBehindAProxyThatDropsThePort(t *testing.T) {
	t.Parallel()
	caddy := rig.Start(t, site(users), echo, rig.Env("SITE", "http://:{$PORT}"))
	from := func(origin string) *rig.Client {
		return caddy.Client().With("Host", "wiki.example").With("Origin", origin)
	}
	login(from("http://wiki.example:8080"), "/", "alice", "right").Want(303)
	login(from("http://wiki.example:8080").With("Sec-Fetch-Site", "same-site"), "/", "alice", "right").Want(403)
	login(from("http://wiki.example.evil.example:8080"), "/", "alice", "right").Want(403)
}
