package form

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

const formCookie = "authguard_form"

// echo is an app that says what it was sent.
var echo = rig.App(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == "/api/denied" {
		w.Header().Set("WWW-Authenticate", "Bearer")
		w.WriteHeader(http.StatusUnauthorized)
	}
	_, _ = fmt.Fprintf(w, "the app: %s %s, cookies [%s], credentials [%s]", r.Method, r.RequestURI, r.Header.Get("Cookie"), r.Header.Get("Authorization"))
}))

// site is the docs' example, with guards between the form and the proxy.
func site(guards ...string) string {
	return "{$SITE} {\nauth_form\n" + strings.Join(guards, "\n") + "\nreverse_proxy {$UPSTREAM} {\nheader_up -Authorization\n}\n}"
}

func login(c *rig.Client, path, name, password string) rig.Response {
	return c.Browser().PostForm(rig.Action(path, "login"), "username", name, "password", password)
}

// signIn gives a new browser that has signed in, and another that has a copy of its cookie.
func signIn(caddy *rig.Caddy, name, password string) (own, thief *rig.Client) {
	own = caddy.Client().Browser()
	cookie := login(own, "/", name, password).Want(303).Cookie(formCookie)
	return own, caddy.Client().Browser().With("Cookie", cookie.Name+"="+cookie.Value)
}

func wantLoginPage(t *testing.T, r rig.Response, texts ...string) {
	t.Helper()
	r.Want(401, append(texts, `autocomplete="username"`, `autocomplete="current-password"`)...)
	if got := r.Header.Get("WWW-Authenticate"); !strings.HasPrefix(got, "Form ") {
		t.Fatalf("the login page has the challenge %q", got)
	}
}

func TestBrowsersGetAPageAndScriptsTheChallenge(t *testing.T) {
	t.Parallel()
	caddy := rig.Start(t, site("auth_throttle", users), echo)
	wantLoginPage(t, caddy.Client().Browser().Get("/a?b=c"), `action="/a?b=c&amp;authguard=login"`)
	for want, client := range map[string]*rig.Client{
		"Basic": caddy.Client(),
		"Basi":  caddy.Client().Browser().With("User-Agent", "Java/21"),
		"Bas":   caddy.Client().Browser().Basic("bob", "wrong"),
		"Form":  caddy.Client().With("Sec-Fetch-Site", "same-origin"), // a page's image
	} {
		if got := client.Get("/").Want(401).Header.Get("WWW-Authenticate"); !strings.HasPrefix(got, want) {
			t.Errorf("got the challenge %q, want %s", got, want)
		}
	}
	caddy.Client().Basic("alice", "right").Get("/").Want(200, "the app")

	alice := caddy.Client().Browser()
	done := login(alice, "/a?b=c", " alice ", "right").Want(303)
	cookie := done.Cookie(formCookie)
	if done.Header.Get("Location") != "/a?b=c" || !cookie.HttpOnly || cookie.SameSite != http.SameSiteLaxMode || cookie.MaxAge != 0 || done.Cookie("authguard_device") == nil {
		t.Errorf("the login must lead back, with its cookie and the throttle's: %v", done.Header)
	}
	page := alice.With("Cookie", "theme=dark; authguard_form_0=x").PostForm("/save", "a", "b").Want(200, "POST /save", "theme=dark", "credentials []")
	if strings.Contains(page.Body, formCookie) || !strings.Contains(page.Header.Get("Cache-Control"), "private") {
		t.Errorf("the app must not see our cookie, nor a shared cache keep its answer: %v %s", page.Header, page.Body)
	}
	alice.Get("/api/denied").Want(401, "the app")
	alice.Get("/").Want(200, "the app")

	stored, err := os.ReadFile(filepath.Join(caddy.DataDir, "authguard", "state.db"))
	if err != nil {
		t.Fatal(err)
	}
	sealed, ticket, _ := strings.Cut(cookie.Value, ".")
	raw, _ := base64.RawURLEncoding.DecodeString(sealed)
	for _, secret := range []string{"right", base64.StdEncoding.EncodeToString([]byte("alice:right"))} {
		if strings.Contains(string(stored)+string(raw)+caddy.Output(), secret) {
			t.Errorf("%q can be read", secret)
		}
	}
	if strings.Contains(string(stored), sealed) || strings.Contains(string(stored), ticket[:20]) {
		t.Error("the store holds a part of the cookie")
	}
	for _, damaged := range []string{"", ".", "." + ticket, "AAAA" + cookie.Value, sealed + ".x.alice", strings.Repeat("A", 3000) + "." + ticket} {
		wantLoginPage(t, caddy.Client().Browser().With("Cookie", cookie.Name+"="+damaged).Get("/"))
	}
	caddy.Restart()
	alice.Get("/").Want(200, "the app")
}

func TestWhatIsNoLoginMakesNoSignIn(t *testing.T) {
	t.Parallel()
	caddy := rig.Start(t, site("handle_path /private/* {\nauth_throttle\n"+users+"\nrespond {path}\n}"), echo)
	guest := caddy.Client().Browser()
	guest.Get("/public").Want(200, "the app")
	for want, r := range map[string]rig.Response{
		"":                    login(guest, "/public", "alice", "anything").Want(303),
		"did not work":        login(guest, "/private/x", "alice", "wrong").Want(401, `value="alice"`),
		"&lt;b&gt;":           login(guest, "/private/x", "<b>", "wrong").Want(401),
		"Enter your name":     login(guest, "/private/x", "alice", "").Want(400),
		"cannot be used":      login(guest, "/private/x", "alice:right", "x").Want(400),
		"too long":            login(guest, "/private/x", "alice", strings.Repeat("x", 1025)).Want(400),
		"too large":           login(guest, "/private/x", "alice", strings.Repeat("x", 70_000)).Want(400),
		"from another site":   login(guest.With("Sec-Fetch-Site", "same-site"), "/private/x", "alice", "right").Want(403),
		"nothing was changed": login(guest.With("Origin", "https://elsewhere.example"), "/private/x", "alice", "right").Want(403),
	} {
		if r.Cookie(formCookie) != nil || !strings.Contains(r.Body, want) {
			t.Errorf("want %q and no cookie: %v\n%s", want, r.Header, r.Body)
		}
	}
	if failures := caddy.Log("login_failed"); len(failures) != 2 {
		t.Errorf("only the two wrong passwords count: %v", failures)
	}

	wantLoginPage(t, guest.With("Referer", caddy.URL+"/edit?id=1").PostForm("/private/save", "a", "b"), "was not sent", `name="back" value="/edit?id=1"`)
	for back, want := range map[string]string{"/edit?id=1": "/edit?id=1", "//evil.example": "/private/x", "/\\evil.example": "/private/x", "/\t/evil.example": "/private/x", "https://evil.example": "/private/x"} {
		r := guest.PostForm("/private/x?authguard=login", "username", "alice", "password", "right", "back", back).Want(303)
		if got := r.Header.Get("Location"); got != want {
			t.Errorf("back=%q leads to %q", back, got)
		}
	}
	guest.Get("/private/x").Want(200, "/x")
}

func TestTheThrottleCountsLoginsAsEver(t *testing.T) {
	t.Parallel()
	caddy := rig.Start(t, site("header >Content-Security-Policy \"default-src 'self'\"", "auth_throttle {\nlockout user 3 1h\ndelay user off\n}", users), echo)
	owner, _ := signIn(caddy, "alice", "right")
	stranger := caddy.Client().From("192.0.2.1")
	for range 3 {
		wantLoginPage(t, login(stranger, "/", "alice", "wrong"), "did not work")
	}
	refusal := login(stranger, "/", "alice", "right").Want(429, "Too many attempts")
	if refusal.Cookie(formCookie) != nil || refusal.Header.Get("Retry-After") == "" || !strings.Contains(refusal.Header.Get("Content-Security-Policy"), "sha256-") {
		t.Errorf("the refusal has %v", refusal.Header)
	}
	owner.From("192.0.2.2").Get("/").Want(200, "the app")
}

func TestOpaqueTellsNothingAndEndsNoSignIn(t *testing.T) {
	t.Parallel()
	caddy := rig.Start(t, site("auth_throttle {\nlockout user 1 1h\ntrust off\nopaque 1ms\n}", users), echo)
	owner, _ := signIn(caddy, "alice", "right")
	wrong, locked := login(caddy.Client(), "/", "alice", "wrong"), login(caddy.Client(), "/", "alice", "right")
	wantLoginPage(t, locked)
	wrong.Header.Del("Date")
	locked.Header.Del("Date")
	if wrong.Body != locked.Body || fmt.Sprint(wrong.Header) != fmt.Sprint(locked.Header) {
		t.Errorf("a lock can be told from a wrong password:\n%v\n%v", wrong.Header, locked.Header)
	}
	if got := owner.Get("/").Want(401).Header.Get("WWW-Authenticate"); !strings.HasPrefix(got, "Form ") {
		t.Errorf("the refusal would bring the pop-up: %s", got)
	}
	caddy.Operate("unlock", "alice")
	owner.Get("/").Want(200, "the app")
}

func TestAChangedPasswordEndsTheSignInAndLocksNobodyOut(t *testing.T) {
	t.Parallel()
	onEachStore(t, changePassword)
}

func changePassword(t *testing.T, global string) {
	caddy := rig.Start(t, global+site("auth_throttle {\nlockout user 2 1h\n}", users), echo)
	var browsers []*rig.Client
	for range 6 {
		_, copied := signIn(caddy, "alice", "right")
		browsers = append(browsers, copied)
	}
	bob, _ := signIn(caddy, "bob", "right")
	// A restart, so that the throttle has forgotten that the old password was right.
	caddy.Configure(global + site("auth_throttle {\nlockout user 2 1h\n}", "basic_auth {\nalice "+rig.Hash("new")+"\n}"))
	caddy.Restart()
	if got := rig.Parallel(30, func(i int) rig.Response { return browsers[i%6].Get("/") }); got[401] != 30 {
		t.Errorf("answers by status: %v", got)
	}
	wantLoginPage(t, bob.Get("/"), "no longer accepted")
	caddy.WaitLog("logout", "user", "bob", "reason", "password_refused")
	alice, _ := signIn(caddy, "alice", "new")
	alice.Get("/").Want(200, "the app")

	caddy.Reload(global + site("auth_throttle", users))
	wantLoginPage(t, browsers[0].Get("/")) // though its password is right again
}

func TestTheAppMayJudgeThePassword(t *testing.T) {
	t.Parallel()
	var password atomic.Pointer[string]
	password.Store(new("pässword: 1"))
	caddy := rig.Start(t, "{$SITE} {\nauth_form\nauth_throttle\nreverse_proxy {$UPSTREAM}\n}", rig.App(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch name, given, _ := r.BasicAuth(); {
		case r.Method != http.MethodGet || r.ContentLength != 0 || r.URL.RawQuery != "":
			t.Errorf("the app got %s %s", r.Method, r.URL)
		case name != "zoë" || given != *password.Load():
			w.Header().Set("WWW-Authenticate", `Negotiate, basic realm="app"`)
			w.Header().Set("Content-Encoding", "br")
			http.Error(w, "the app's own refusal", http.StatusUnauthorized)
		case r.URL.Path == "/down":
			http.Error(w, "the app is down", http.StatusServiceUnavailable)
		case r.URL.Path == "/events":
			w.Header().Set("Content-Type", "text/event-stream")
			_ = http.NewResponseController(w).Flush()
			<-r.Context().Done()
		default:
			_, _ = fmt.Fprint(w, "the app")
		}
	})))
	zoe := caddy.Client().Browser()
	if first := zoe.Get("/").Want(401, "Sign in"); first.Header.Get("Content-Encoding") != "" || strings.Contains(first.Body, "own refusal") {
		t.Errorf("the app's answer shows through: %v", first.Header)
	}
	wantLoginPage(t, login(zoe, "/", "zoë", "wrong"), "did not work")
	if login(zoe, "/down", "zoë", "pässword: 1").Want(503, "the app is down").Cookie(formCookie) != nil {
		t.Error("an error made a sign-in")
	}
	login(zoe, "/events", "zoë", "pässword: 1").Want(303)
	zoe.Get("/down").Want(503)
	zoe.Get("/").Want(200, "the app")
	password.Store(new("changed"))
	wantLoginPage(t, zoe.Get("/"), "no longer accepted")
}

func TestSessionAndIdleEndASignIn(t *testing.T) {
	t.Parallel()
	caddy := rig.Start(t, `{$SITE} {
		auth_form /short* {
			session 50ms
		}
		auth_form /idle* {
			idle 50ms
		}
		@rest not path /short* /idle*
		auth_form @rest {
			session 30d
		}
		`+users+`
		respond "the app"
	}`)
	alice := caddy.Client().Browser()
	if cookie := login(alice, "/", "alice", "right").Want(303).Cookie(formCookie); cookie.MaxAge != 30*24*3600 {
		t.Errorf("a sign-in of days must outlast the browser: %v", cookie)
	}
	time.Sleep(100 * time.Millisecond)
	wantLoginPage(t, alice.Get("/short"))
	wantLoginPage(t, alice.Get("/idle"))
	alice.Get("/").Want(200, "the app")
}

func TestTheOwnerOfALockedNameFindsTheWayIn(t *testing.T) {
	t.Parallel()
	for name, option := range map[string]string{"open": "", "opaque": "opaque 1ms"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			caddy := rig.Start(t, site("auth_throttle strict {\nlockout user 1 1h\n"+option+"\n}", users, "mfa_gate"), echo)
			codes := caddy.Client().From("192.0.2.1").Basic("alice", "right").Enrol("/").RecoveryCodes
			login(caddy.Client().From("192.0.2.2"), "/", "alice", "wrong").Want(401)
			owner := caddy.Client().Browser().From("192.0.2.3")
			if r := login(owner, "/", "alice", "right"); r.Cookie(formCookie) != nil || !strings.Contains(r.Body, `?authguard=trust"`) {
				t.Fatalf("want a refusal that offers a way in: %d %s", r.Status, r.Body)
			}
			owner.PostForm("/?authguard=trust", "user", "alice", "code", codes[0]).Want(200, "now trusted")
			login(owner, "/", "alice", "right").Want(303)
			owner.Get("/").Want(403, "Confirm it’s you")
		})
	}
}

func TestUnderASharedLockoutALoginClearsNothing(t *testing.T) {
	t.Parallel()
	caddy := rig.Start(t, site("auth_throttle {\nlockout user 2 1h\ndelay user off\ntrust off\n}", users, "mfa_gate {\nshare_lockout\n}"), echo)
	phone := caddy.Client().Basic("alice", "right").Enrol("/")
	guesser := caddy.Client().Browser()
	for range 2 {
		login(guesser, "/", "alice", "right").Want(303)
		guesser.Verify("/", phone.WrongCode())
	}
	login(guesser, "/", "alice", "right").Want(429)
	guesser.PostForm("/?authguard=logout").Want(200, "You are signed out")
}
