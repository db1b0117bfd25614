package form

import (
	"context"
	"net/http"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/coder/websocket"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/browser"
	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func typeLogin(b *browser.Browser, name, password, want string) {
	b.T.Helper()
	b.Fill("User name", name)
	b.Submit("Password", password, want)
}

// TestTheDocsExampleInChromium has no answer ready for a pop-up, so one would stop it.
func TestTheDocsExampleInChromium(t *testing.T) {
	t.Parallel()
	caddy := rig.Start(t, `{
		authguard {
			brand {
				name "Example Club"
				logo logo.svg
				color "#0b7a55"
				contact help@example.com
			}
		}
	}
	http://*.club.localhost:{$PORT} {
		auth_form {
			cookie_domain club.localhost
		}
		auth_throttle
		`+users+`
		mfa_gate {
			cookie_domain club.localhost
			remember 30d
		}
		reverse_proxy {$UPSTREAM} {
			header_up -Authorization
		}
	}`, echo, rig.File("logo.svg", logo))
	wiki, photos := caddy.Expand("http://wiki.club.localhost:{$PORT}"), caddy.Expand("http://photos.club.localhost:{$PORT}")
	b := browser.New(t)

	b.Open(wiki, "Sign in")
	b.Focused("username")
	b.Inspect("login")
	typeLogin(b, "bob", "wrong", "did not work")
	b.Focused("password")
	b.Inspect("login-wrong")
	b.Submit("Password", "right", "Set up two-step sign-in")
	b.Inspect("choose-after-login")
	b.Press("Cancel signing in", "You are signed out")

	b.Open(wiki+"/app?x=1#/reports/7", "Sign in")
	typeLogin(b, "alice", "right", "Set up two-step sign-in")
	b.Press("Use an authenticator app", "Scan this")
	phone := b.Authenticator()
	b.Submit("6-digit code", phone.Code(0), "Save your recovery codes")
	b.Press("I have saved them", "credentials []")
	if got := b.Eval("location.href"); got != wiki+"/app?x=1#/reports/7" {
		t.Errorf("the login ended at %s", got)
	}
	b.Open(photos, "credentials []")
	if page := b.Eval("document.body.innerText"); strings.Contains(page, formCookie) {
		t.Errorf("our cookie went upstream: %s", page)
	}
	b.Open(photos+"?authguard=account", "Your browsers")
	b.Press("Sign out here", "You are signed out")

	browser.Call(b, emulation.SetScriptExecutionDisabled, emulation.SetScriptExecutionDisabledParams{Value: true})
	b.Open(wiki, "Sign in")
	typeLogin(b, "alice", "right", "Confirm it’s you")
	b.Eval(`document.querySelector("[name=remember]").click(), ""`)
	b.Submit("Code from", phone.Code(1), "the app")
	b.Open(wiki+"?authguard=logout", "Ask for my second step again")
	b.Inspect("form-sign-out")
	b.Press("Sign out", "This browser is remembered")
	b.Inspect("form-signed-out")
	b.Press("Sign in again", "User name")
	typeLogin(b, "alice", "right", "the app")
	b.Open(wiki+"?authguard=logout", "Sign out?")
	b.Press("Sign out", "This browser is remembered")
	b.Press("Forget this browser", "You are signed out")
	b.Press("Sign in again", "User name")
	typeLogin(b, "alice", "right", "Confirm it’s you")
}

func TestSigningOutEndsAWebSocketAndALongPoll(t *testing.T) {
	t.Parallel()
	polling, release := make(chan struct{}), make(chan struct{})
	caddy := rig.Start(t, site(users), rig.App(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/poll":
			close(polling)
			select {
			case <-release:
			case <-r.Context().Done():
			}
		case "/socket":
			if socket, err := websocket.Accept(w, r, nil); err == nil {
				_, _, _ = socket.Read(context.Background()) // until it is closed
			}
		}
	})))
	alice, _ := signIn(caddy, "alice", "right")
	poll := make(chan rig.Response, 1)
	go func() { poll <- alice.Get("/poll") }()
	<-polling
	socket, _, err := websocket.Dial(t.Context(), caddy.URL+"/socket", &websocket.DialOptions{HTTPClient: alice.HTTP}) //nolint:bodyclose // the library closes it
	if err != nil {
		t.Fatal(err)
	}
	closed := socket.CloseRead(t.Context())
	alice.PostForm("/?authguard=logout").Want(200)
	rig.Eventually(t, "the socket to close", func() bool { return closed.Err() != nil })
	close(release)
	wantLoginPage(t, <-poll)
}
