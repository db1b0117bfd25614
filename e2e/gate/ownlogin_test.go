package gate_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/browser"
	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
	"github.com/caddyauthguard/caddy-authguard/internal/mailer/mailtest"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
)

// notes is an app with a login of its own, whose cookie is simply the user's name.
func notes(w http.ResponseWriter, r *http.Request) {
	var user string
	if c, err := r.Cookie("sid"); err == nil {
		user = c.Value
	}
	signIn := func(name string) {
		http.SetCookie(w, &http.Cookie{Name: "sid", Value: name, Path: "/"})
		http.Redirect(w, r, "/", http.StatusSeeOther)
	}
	w.Header().Set("Content-Type", "text/html")
	switch r.URL.Path {
	case "/me":
		_, _ = fmt.Fprintf(w, `{"name": %q}`, user)
	case "/socket":
		streams(w, r)
	case "/logout":
		http.Redirect(w, r, "/", http.StatusSeeOther)
	case "/reset":
		signIn(r.FormValue("user"))
	case "/login":
		if r.PostFormValue("password") == password {
			signIn(r.PostFormValue("user"))
			return
		}
		_, _ = fmt.Fprint(w, `<form method="post"><label>Name <input name="user"></label><label>Password <input name="password"></label><button>Log in</button></form>`)
	case "/include":
		_, _ = fmt.Fprint(w, `included: {{httpInclude "/"}}`)
	default:
		w.Header().Set("Cache-Control", "public, max-age=600")
		if user == "" {
			w.Header().Set("Cache-Control", "no-cache")
		}
		_, _ = fmt.Fprintf(w, `<p>Notes of [%s]`, user)
	}
}

func startNotes(t *testing.T, global string) *world {
	t.Helper()
	return start(t, global+`
	app notes {
		login /login {
			username field user
			success cookie sid
		}
		session sid
		who /me json name
		logout /logout
		anonymous /reset
	}`, `http://:{$PORT} {
		auth_throttle notes
		mfa_gate notes {
			remember 30d
			trusted_networks 10.0.0.0/8
			totp {
				skew 5
			}
		}
		templates /include
		reverse_proxy {$NOTES}
	}`, rig.Env("NOTES", rig.Serve(t, http.HandlerFunc(notes))))
}

func logIn(c *rig.Client, user string) *rig.Client {
	c.PostForm("/login", "user", user, "password", password).Want(http.StatusSeeOther)
	return c
}

func ownToken(c *rig.Client) string {
	return c.Get(rig.Action("/", "account")).JSON().Get("step_token")
}

func enrolAtNotes(t *testing.T, c *rig.Client) *rig.Authenticator {
	offer := c.Act("/", "enroll", "step_token", ownToken(c)).Want(200).JSON()
	app := rig.NewAuthenticator(t, offer.Get("otpauth_url"))
	c.Act("/", "confirm", "step_token", offer.Get("step_token"), "code", app.Code(0)).Want(200)
	return app
}

func TestAnAppsOwnLogin(t *testing.T) {
	t.Parallel()
	t.Run("file", func(t *testing.T) { tryOwnLogin(t, "") })
	t.Run("redis", func(t *testing.T) {
		tryOwnLogin(t, "store redis "+redistest.Start(t).URL()+"\nsecret the-secret-for-the-store-on-redis")
	})
}

func tryOwnLogin(t *testing.T, store string) {
	mail := mailtest.Start(t, mailtest.Options{})
	w := startNotes(t, store+"\nsmtp "+mail.URL()+" gate@example.com")
	alice := logIn(w.client(), "alice")
	app := enrolAtNotes(t, alice)
	same(t, "caching", alice.Get("/").Want(200, "[alice]").Header.Get("Cache-Control"), "private, no-cache")
	alice.Get("/include").Want(200, "included: <p>Notes of [alice]")

	t.Log("the app's logout ends a WebSocket")
	socket := openSocket(t, alice, "/socket")
	same(t, "the browser's cache", alice.Get("/logout").Header.Get("Clear-Site-Data"), `"cache"`)
	socket.wantCut()

	t.Log("a pending sign-in retires the app's service worker")
	logIn(alice, "alice").With("Service-Worker", "script").Get("/worker.js").Want(200, "stands in for the app")

	t.Log("a remembered browser skips the code after the password, and only then")
	alice.Act("/", "verify", "step_token", ownToken(alice), "code", app.Code(1), "remember", "true").Want(200)
	alice.Get("/logout")
	alice.Get("/").Want(200, "[]")
	alice.Get("/reset?user=alice").Want(303)
	alice.Get("/").Want(200, "[]")
	logIn(alice, "alice").Get("/").Want(200, "[alice]")
	refused(t, alice.Get(rig.Action("/", "account")), "mfa_required")

	t.Log("a trusted network counts request by request")
	home := logIn(w.client().From("10.1.2.3"), "alice")
	home.Get("/").Want(200, "[alice]")
	home.From("192.0.2.1").Get("/").Want(200, "[]")

	t.Log("another browser ends the remembered one")
	socket = openSocket(t, alice, "/socket")
	home.Act("/", "verify", "step_token", ownToken(home), "code", app.Code(2)).Want(200)
	page := home.Browser().Get(rig.Action("/", "account")).Want(200, "Remembered until").Body
	home.Act("/", "logout", "step_token", ownToken(home), "browser", browserField.FindStringSubmatch(page)[1]).Want(200)
	socket.wantCut()
	alice.Get("/").Want(200, "[]")
	home.Get("/").Want(200, "[alice]")

	t.Log("the address for notices hears of a new browser, and is sent no code")
	asked := home.Act("/", "notices", "step_token", ownToken(home), "address", "alice@example.com", "code", app.Code(3)).Want(200).JSON()
	home.Act("/", "notices", "step_token", asked.Get("step_token"), "code", strings.Fields(mail.Wait(1)[0].Body)[3]).Want(200)
	other := logIn(w.client(), "alice")
	other.Act("/", "email", "step_token", ownToken(other)).Want(http.StatusForbidden, "not_enrolled")
	other.Act("/", "verify", "step_token", ownToken(other), "code", app.Code(4)).Want(200)
	same(t, "the notice", strings.Contains(mail.Wait(2)[1].Body, "had not seen before"), true)
}

func TestADoubleClickOnAnAppsOwnLogin(t *testing.T) {
	t.Parallel()
	b, w := browser.New(t), startNotes(t, "")
	h := &habits{b, w, w.Expand("http://localhost:{$PORT}")}
	slow := h.slowLink()
	logInThere := func(want string) {
		b.Open(slow+"/login", "Password")
		b.Fill("Name", "bob")
		b.Submit("Password", password, want)
	}
	logInThere("Set up two-step sign-in")
	b.Press("Use an authenticator app", "Scan this")
	app := b.Authenticator()
	b.Fill("6-digit code", app.Code(0))
	h.doubleClick("form button", "Save your recovery codes")
	b.Load("Save your recovery codes", chromedp.Reload())
	b.Press("I have saved them", "Notes of [bob]")

	b.Open(slow+"/logout", "Notes of []")
	logInThere("Confirm it’s you")
	b.Fill("Code from", app.Code(1))
	h.doubleClick("button.main", "Notes of [bob]")
	same(t, "failures", len(w.Log("mfa_failed")), 0)
}

func TestATemplateBehindTheLoginPage(t *testing.T) {
	t.Parallel()
	w := start(t, "", `{$SITE} {
		auth_form
		import password
		mfa_gate
		templates
		file_server
	}`, rig.File("page.html", `page, {{httpInclude "/part.html"}}`), rig.File("part.html", "part"))
	alice := w.client()
	alice.Browser().PostForm(rig.Action("/page.html", "login"), "username", "alice", "password", password).Want(303)
	alice.Enrol("/page.html")
	alice.Browser().Get("/page.html").Want(200, "page, part")
}
