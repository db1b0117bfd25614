package ownlogin

import (
	"net/http"
	"strings"
	"testing"

	chromium "github.com/caddyauthguard/caddy-authguard/e2e/internal/browser"
	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func TestTheDemo(t *testing.T) {
	t.Parallel()
	rig.Need(t, "zbarimg", "zbar-tools")
	b := chromium.New(t)
	caddy := rig.StartExample(t, "demo", rig.Verbatim())
	signIn := func(password, then string) {
		t.Helper()
		b.Fill("Name", "alice")
		b.Submit("Password", password, then)
	}

	b.Open(caddy.Expand("http://localhost:{$PORT}"), "Try alice")
	signIn("demo-password", "Set up two-step sign-in")
	b.Press("Cancel signing in", "Try alice")
	signIn("demo-password", "Set up two-step sign-in")
	b.Press("Use an authenticator app", "Set up your authenticator app")
	phone := rig.NewAuthenticator(t, b.Scan())
	b.Submit("6-digit code", phone.Code(0), "Save your recovery codes")
	b.Press("I have saved them", "pwd mfa otp")
	b.Press("Sign out", "Try alice")
	signIn("demo-password", "Confirm it’s you")
	b.Submit("Code from", phone.Code(1), "Hello, alice")

	stranger := caddy.Client()
	stranger.With("Cookie", "notes_session=alice-is-signed-in").Get("/").Want(http.StatusOK, "Try alice")
	for _, guess := range strings.Fields("one two three four five") {
		stranger.PostForm("/login", "user", "alice", "password", guess).Want(http.StatusOK, "wrong")
	}
	stranger.PostForm("/login", "user", "alice", "password", "demo-password").Want(http.StatusTooManyRequests)
	caddy.CLI("authguard", "unlock", "alice")
	stranger.PostForm("/login", "user", "alice", "password", "demo-password").Want(http.StatusSeeOther)
}
