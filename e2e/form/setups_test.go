package form

import (
	"crypto/tls"
	"net/http"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func TestOverHTTP2BehindForwardAuthWithErrorRoutes(t *testing.T) {
	t.Parallel()
	directory := rig.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if name, password, _ := r.BasicAuth(); name != "alice@example.com" || password != "right" {
			w.Header().Set("WWW-Authenticate", `Basic realm="directory"`)
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		w.Header().Set("Remote-User", "alice")
	}))
	caddy := rig.Start(t, "{\nauto_https disable_redirects\n}\n"+site(`tls internal
		log
		handle_errors {
			respond "our own page for {err.status_code}" {err.status_code}
		}
		auth_throttle {
			lockout user 1 1h
		}
		forward_auth `+directory+` {
			uri /check
		}
		mfa_gate {
			user {rp.header.Remote-User}
			enroll optional
		}`), echo, rig.Env("SITE", "https://localhost:{$PORT}"))
	alice := caddy.Client().Browser()
	transport := alice.HTTP.Transport.(*http.Transport)
	transport.TLSClientConfig, transport.ForceAttemptHTTP2 = &tls.Config{InsecureSkipVerify: true}, true
	rig.Eventually(t, "the certificate", func() bool {
		_, err := alice.Do(alice.Request(http.MethodGet, "/", nil))
		return err == nil
	})

	wantLoginPage(t, login(alice, "/", "bob", "wrong"), "did not work")
	login(alice, "/", "bob", "wrong").Want(429, "our own page for 429")
	if cookie := login(alice, "/", "alice@example.com", "right").Want(303).Cookie(formCookie); !strings.HasPrefix(cookie.Name, "__Host-") || !cookie.Secure {
		t.Errorf("the cookie is %v", cookie)
	}
	alice.Get("/").Want(200, "the app")
	caddy.Operate("reset", "alice") // the gate's name for her, not the one that she typed
	wantLoginPage(t, alice.Get("/"))
}

func TestAServiceWorkerMakesWayForTheLoginPage(t *testing.T) {
	t.Parallel()
	caddy := rig.Start(t, site(users), echo)
	caddy.Client().With("Sec-Fetch-Site", "same-origin").With("Service-Worker", "script").Get("/sw.js").Want(200, "skipWaiting")
}
