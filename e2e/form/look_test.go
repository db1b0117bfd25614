package form

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/browser"
	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

const logo = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 40 40" width="40" height="40"><circle cx="20" cy="20" r="20" fill="#0b7a55"/></svg>`

const brand = `{
	authguard {
		brand {
			name "R&D <b>Club</b>"
			logo logo.svg
			color "#0b7a55"
			contact help@example.com
			stylesheet extra.css
		}
	}
}
`

var brandFiles = []rig.Option{rig.File("logo.svg", logo), rig.File("extra.css", "h1 { letter-spacing: 3px }\r\n"), onLocalhost}

// wantBrand wants the page in the browser to show all five options.
func wantBrand(b *browser.Browser) {
	b.T.Helper()
	got := b.Eval(`[
		document.querySelector(".brand").innerText, document.querySelector(".brand img").naturalWidth,
		getComputedStyle(document.documentElement).getPropertyValue("--button"), document.querySelector(".contact a").href,
		getComputedStyle(document.querySelector("h1")).letterSpacing,
	].join("|")`)
	if want := "R&D <b>Club</b>|40|#0b7a55|mailto:help@example.com|3px"; got != want {
		b.T.Errorf("the page shows %s, want %s", got, want)
	}
}

func TestBrandedPagesWorkUnderASitesHardeningHeaders(t *testing.T) {
	t.Parallel()
	caddy := rig.Start(t, brand+`{$SITE} {
		header {
			Content-Security-Policy "default-src 'self'; sandbox"
			Permissions-Policy "camera=(), publickey-credentials-get=(), publickey-credentials-create=()"
			Referrer-Policy no-referrer
			Cache-Control max-age=600
			Strict-Transport-Security max-age=60
			-Server
		}
		header >Content-Security-Policy "default-src 'none'"
		encode gzip
		handle {
			auth_throttle {
				lockout user 1 1h
			}
			`+users+`
			mfa_gate
			respond "the app"
		}
	}`, brandFiles...)

	b := browser.New(t)
	b.SendBasic("alice", "right")
	b.PlugInAuthenticator()
	b.Open(caddy.URL, "Set up two-step sign-in")
	wantBrand(b)
	b.Press("Use an authenticator app", "Scan this")
	if b.Eval(`String(document.querySelector(".qr").naturalWidth > 0)`) != "true" {
		t.Error("the QR code is blocked")
	}
	b.Open(caddy.URL, "Set up two-step sign-in")
	b.Press("Use a passkey", "Create the passkey")
	b.Press("Create the passkey", "Save your recovery codes")
	b.Press("I have saved them", "the app")

	caddy.Client().Basic("bob", "wrong").Get("/").Want(401)
	b.SendBasic("bob", "right")
	b.Open(caddy.URL+"/refused", "Too many attempts")
	wantBrand(b)

	ours := caddy.Client().Browser().Basic("alice", "right").Get("/").Want(403).Header
	if ours.Get("Cache-Control") != "no-store" || ours.Get("Strict-Transport-Security") == "" || ours.Get("Server") != "" || !strings.Contains(ours.Get("Permissions-Policy"), "camera=()") {
		t.Errorf("a page must keep its own caching and the site's other headers: %v", ours)
	}
}

func TestTheAppMayRedirectToANativeAppAfterACode(t *testing.T) {
	t.Parallel()
	native := "http://" + rig.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte("the native app")) }))
	caddy := rig.Start(t, `{$SITE} {
		`+users+`
		mfa_gate
		route {
			redir /port `+native+`/callback
			redir /scheme x-authguard-test:/callback
		}
	}`, onLocalhost)
	b := browser.New(t) // it fails the test on a breach of the policy
	b.Tolerate("a request to x-authguard-test:")

	b.Become("alice", "right")
	b.Open(caddy.URL+"/port", "Set up two-step sign-in")
	phone := caddy.Client().Basic("alice", "right").Enrol("/")
	b.Open(caddy.URL+"/port?again", "Confirm it’s you")
	b.Submit("Code from", phone.Code(1), "the native app")

	phone = caddy.Client().Basic("bob", "right").Enrol("/")
	b.Become("bob", "right")
	b.Open(caddy.URL+"/scheme", "Confirm it’s you")
	requested := b.AwaitRequest("x-authguard-test:")
	b.Fill("Code from", phone.Code(1))
	b.Activate("Continue")
	requested()
}

func TestAMistakeInTheBrandNamesItsCause(t *testing.T) {
	t.Parallel()
	for line, want := range map[string]string{
		"color #0b7a55":    "needs quotes",
		"logo missing.png": "brand logo: open missing.png",
	} {
		caddy := rig.New(t, "{\nauthguard {\nbrand {\n"+line+"\n}\n}\n}\n")
		if r := caddy.CLI("validate", "--config", caddy.Config); r.Code == 0 || !strings.Contains(r.Stderr, want) {
			t.Errorf("%s: want %q in:\n%s", line, want, r.Stderr)
		}
	}
}
