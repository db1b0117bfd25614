package ownlogin

import (
	"encoding/json"
	"io"
	"net"
	"net/http"
	"net/http/fcgi"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
	"github.com/caddyauthguard/caddy-authguard/internal/mailer/mailtest"
)

// These tests put the gate among Caddy's other directives.

func TestTheFlowHoldsBesideOtherDirectives(t *testing.T) {
	for name, lines := range map[string]string{
		"encode":          twoLines + "\nencode gzip {\nminimum_length 1\n}" + proxy,
		"encode outside":  "encode gzip {\nminimum_length 1\n}\nhandle {\n" + twoLines + proxy + "\n}",
		"header":          twoLines + "\nheader >Set-Cookie (.+) \"$1; SameSite=Lax\"" + proxy,
		"intercept":       twoLines + "\nintercept {\n@moved status 303\nhandle_response @moved {\nredir * / 303\n}\n}" + proxy,
		"handle_response": twoLines + proxy + " {\nhandle_response {\ncopy_response_headers\ncopy_response\n}\n}",
		"opaque":          "auth_throttle shop {\nopaque\n}\nmfa_gate shop {\nopaque\nshare_lockout\n}" + proxy,
		"an error route":  "error 404\nhandle_errors {\n" + twoLines + proxy + "\n}",
		"both routes":     twoLines + "\nerror 404\nhandle_errors {\n" + twoLines + proxy + "\n}",
		"both, with step-up": "mfa_gate /admin/* shop\n" + twoLines + "\nerror 404\nhandle_errors {\nmfa_gate /admin/* shop\n" +
			twoLines + proxy + "\n}",
	} {
		t.Run(name, func(t *testing.T) {
			s := startWith(t, caddyfile(shopProfile, lines))
			s.holding("sid=" + s.bare("alice")).is("")
			b := s.browser()
			b.Get("/login")
			b.login("alice", "keep", "yes").is("").enrol()
			b.is("alice").Get("/rotate")
			b.is("alice").Get("/admin/users").Want(http.StatusOK, "user=[alice]")
			kept := s.holding(b.cookies()).is("alice")
			b.Get("/logout")
			kept.is("")
		})
	}
}

func TestAnAppOnFastCGI(t *testing.T) {
	t.Parallel()
	app := &shop{sessions: map[string]string{}}
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	rig.Must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	go func() { _ = fcgi.Serve(listener, app) }() // until the listener is closed
	config := caddyfile(shopProfile, twoLines+"\ntry_files {path} /index.php\nphp_fastcgi "+listener.Addr().String())
	s := &site{rig.Start(t, config, rig.File("index.php", "")), app, t}

	s.holding("sid=" + s.bare("alice")).is("")
	b := s.browser().login("alice").is("")
	b.enrol()
	b.is("alice").Get("/rotate")
	b.is("alice").Get("/legacy/rpc").Want(http.StatusForbidden, "route_denied")
}

func TestAGateBehindAnotherAppsIsReported(t *testing.T) {
	blog := strings.NewReplacer("app shop", "app blog", "sid", "blog_id", "remember_*", "").Replace(shopProfile)
	s := startWith(t, caddyfile(shopProfile+"\n"+blog, "mfa_gate blog\nhandle_path /shop/* {\nmfa_gate shop"+proxy+"\n}"+proxy))
	s.browser().Get("/shop/")
	s.WaitLog("mfa_gate shop stands behind mfa_gate blog, which takes its forms, so no one can give a code")
}

func TestTwoAppsOnOneHost(t *testing.T) {
	blog := strings.Replace(shopProfile, "app shop", "app blog", 1)
	s := startWith(t, caddyfile(shopProfile+"\n"+blog, "handle_path /shop/* {\n"+twoLines+proxy+"\n}\nhandle {\nmfa_gate blog"+proxy+"\n}"))
	atBlog := s.browser()
	atShop := atBlog
	atShop.base = "/shop"
	atBlog.login("alice").enrol()
	atBlog.is("alice")
	atShop.is("").login("alice").is("").enrol()
	atShop.is("alice")
	if strings.Contains(s.Output(), "stands behind") {
		t.Error("gates side by side are taken for nested")
	}
}

// Some servers add a request's trailers to its headers.
func TestTrailersBringNoCredentials(t *testing.T) {
	shared := strings.Replace(shopProfile, "login /login* {", "login /* {\nnamed_only", 1)
	s := startBehind(t, caddyfile(shared, twoLines+proxy), func(_ *shop, w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		_ = r.Trailer.Write(w)
	})
	for _, path := range []string{"/orders", "/api/tokens"} {
		b := s.browser().With("Content-Type", "application/json")
		r := b.Request(http.MethodPost, path, io.MultiReader(strings.NewReader("{}")))
		r.Trailer = http.Header{"Cookie": {"sid=secret"}, "Authorization": {"Basic secret"}}
		answer, err := b.Do(r)
		rig.Must(t, err)
		if strings.Contains(answer.Want(http.StatusOK).Body, "secret") {
			t.Errorf("%s: the app got %q", path, answer.Body)
		}
	}
}

func TestAnAddressMayBeMadeOfTheName(t *testing.T) {
	mail := mailtest.Start(t, mailtest.Options{})
	s := startBehind(t, caddyfile(shopProfile+"\nsmtp "+mail.URL()+" gate@example.com", `mfa_gate shop {
		enroll optional
		factors email
		email {http.authguard.user}@example.com
	}
	request_header Remote-User "[{http.authguard.user}]"`+proxy), func(app *shop, w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Remote-User", r.Header.Get("Remote-User"))
		app.ServeHTTP(w, r)
	})
	b := s.browser().login("alice").is("")
	if user := b.Get("/").Header.Get("Remote-User"); user != "[]" {
		t.Errorf("before the code, the app is told of %s", user)
	}
	token := b.token()
	b.Act("/", "email", "step_token", token).Want(http.StatusOK)
	b.Act("/", "verify", "step_token", token, "code", regexp.MustCompile(`\d{8}`).FindString(mail.Wait(1)[0].Body)).Want(http.StatusOK)
	b.is("alice")
}

func TestAnAccountKeepsItsOwnerWhenItIsMoved(t *testing.T) {
	s := start(t, twoLines)
	b := s.browser().login("alice")
	phone := b.enrol()
	backup := filepath.Join(t.TempDir(), "backup")
	s.Operate("backup", backup)
	s.Operate("restore", backup)
	b.is("").login("alice").is("").verify(phone.RecoveryCodes[0]).is("alice")

	s.Reload(caddyfile(shopProfile, "mfa_gate shop {\nrealm store\n}"+proxy))
	s.Operate("rename-realm", "shop", "store")
	b.is("").post("/login", "Alice").Want(http.StatusForbidden, "name_conflict")
	b.login("alice").is("").verify(phone.RecoveryCodes[1]).is("alice")
}

func TestLostAccountsLeaveThePasswordUseless(t *testing.T) {
	s := start(t, "mfa_gate shop {\nenroll optional\n}")
	s.browser().login("alice").enrol()
	s.Stop()
	rig.Must(t, os.Remove(filepath.Join(s.DataDir, "authguard", "state.db")))
	for range 2 { // the sign-in is stored with an account, which must not pass for the lost one
		s.Restart()
		b := s.browser().is("").login("alice")
		b.Get("/?authguard=account").Want(http.StatusServiceUnavailable)
		if body := b.Get("/").Body; strings.Contains(body, "[alice]") {
			t.Errorf("a password alone: %s", body)
		}
	}
}

func TestAnInvitationIsForTheNameThatTheAppGives(t *testing.T) {
	s := start(t, "mfa_gate shop {\nenroll invite\n}")
	b := s.browser().login("alice@example.com")
	b.Act("/", "enroll", "step_token", b.token()).Want(http.StatusForbidden)
	var invitation struct{ Code string }
	rig.Must(t, json.Unmarshal([]byte(s.Operate("invite", "alice", "--json")), &invitation))
	b.is("").Act("/", "enroll", "step_token", b.token(), "invite", invitation.Code).Want(http.StatusOK, "otpauth_url")
}
