package ownlogin

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func TestTheThrottleAloneCountsAndCleans(t *testing.T) {
	s := start(t, "auth_throttle shop {\nlimit ip+user 3 15m\n}")
	b := s.browser().login("bob").is("bob")
	for range 3 {
		b.PostForm("/login", "email", "alice", "password", "wrong").Want(http.StatusUnauthorized)
	}
	b.post("/login/", "alice").Want(http.StatusTooManyRequests)
	b.is("bob").Get("/login").Want(http.StatusOK)
	s.WaitLog("login_failed", "realm", "shop", "user", "alice")
	if s.checks != 4 {
		t.Errorf("the app checked %d passwords", s.checks)
	}
}

func TestOnlyARequestWithTheNameIsAnAttemptOnASharedPath(t *testing.T) {
	shared := strings.Replace(shopProfile, "login /login* {", "login /* {\nnamed_only", 1)
	s := startWith(t, caddyfile(shared, twoLines+"\nreverse_proxy {$UPSTREAM}"))
	b, padding := s.browser().login("alice"), strings.Repeat("x", 1<<20)
	b.enrol()
	b.PostForm("/upload", "file", padding).Want(http.StatusOK, "user=[alice]", "body=1048581")
	// The connection may be closed before the answer is read.
	_, _ = b.Do(b.With("Content-Type", "application/x-www-form-urlencoded").Request(http.MethodPost, "/login", strings.NewReader("a="+padding+"&email=bob&password=right")))
	s.WaitLog("attempt_refused", "reason", "unreadable")
	b.is("alice")
}

func TestAnAppUnderAPrefix(t *testing.T) {
	s := startWith(t, caddyfile(shopProfile, `handle_path /shop/* {
		`+twoLines+`
		reverse_proxy {$UPSTREAM}
	}
	handle /outer/* {
		mfa_gate shop {
			realm outer
			prefix /outer
		}
		handle_path /outer/* {
			reverse_proxy {$UPSTREAM}
		}
	}`))
	for _, base := range []string{"/shop", "/outer"} {
		b := s.browser()
		b.base = base
		b.login("alice").is("").enrol()
		b.is("alice").Get(base + "/legacy/rpc").Want(http.StatusForbidden)
	}
}

func TestAGateWithAMatcherIsStepUp(t *testing.T) {
	stepUp := "mfa_gate /admin/* shop {\nsession 1ms\n}\n"
	s := start(t, stepUp+twoLines)
	b := s.browser()
	b.Get("/admin/users").Want(http.StatusOK, "user=[]")
	phone := b.login("alice").enrol()
	var token string
	rig.Eventually(t, "the session to be too old for /admin", func() bool {
		r := b.Get("/admin/users")
		if r.Status == http.StatusForbidden {
			token = r.JSON().Get("step_token")
		}
		return token != ""
	})
	b.is("alice").Act("/admin/users", "verify", "step_token", token, "code", phone.Code(1)).Want(http.StatusOK)
	b.is("alice")

	s.Reload(caddyfile(shopProfile, strings.Replace(stepUp, "1ms", "1h", 1)+twoLines+"\nreverse_proxy {$UPSTREAM}"))
	b.Get("/admin/users").Want(http.StatusOK, "user=[alice]")
	if alone := s.TryReload(caddyfile(shopProfile, stepUp)); alone.Code == 0 || !strings.Contains(alone.Stderr, "a password alone would open all the others") {
		t.Errorf("a gate that covers only a part of the app: %+v", alone)
	}
}

func TestOptionalAndIdleHoldOnAnOwnLogin(t *testing.T) {
	s := start(t, "mfa_gate shop {\nenroll optional\noverride user bob {\nidle 1ms\n}\n}")
	first := s.browser().login("alice").is("alice")
	s.browser().login("alice").is("alice").enrol()
	first.is("").Browser().Get("/").Want(http.StatusForbidden, "Confirm it’s you")

	bob := s.browser().login("bob")
	rig.Eventually(t, "bob's sign-in to go idle", func() bool { return strings.Contains(bob.Browser().Get("/").Body, "user=[]") })
}

func TestNamesThatTheAppIsNotAskedFor(t *testing.T) {
	for who, account := range map[string]string{"login": "alice", "fixed admin": "admin"} {
		t.Run(who, func(t *testing.T) {
			profile := strings.Replace(shopProfile, "who /api/me json user.name\n\tid user.id", "who "+who, 1)
			s := startWith(t, caddyfile(profile, "mfa_gate shop\nreverse_proxy {$UPSTREAM}"))
			b := s.browser()
			// Only a password that was seen to be right opens a sign-in, and no cookie may help it.
			b.PostForm("//login", "email", "alice", "password", "right").Want(http.StatusSeeOther)
			b.Get("/login").Want(http.StatusOK, "user=[]")
			b.Get("/reset/alice")
			b.PostForm("/login", "email", "alice", "password", "wrong").Want(http.StatusUnauthorized)
			b.is("").Get("/?authguard=account").Want(http.StatusForbidden, "login_required")

			b.login("alice").enrol()
			s.WaitLog("mfa_enrolled", "user", account)
			b.is("alice").Get("/rotate")
			b.is(map[string]string{"login": "", "fixed admin": "alice"}[who])
			if len(s.questions) > 0 {
				t.Error("the app was asked")
			}
		})
	}
}

func TestASignInOutlivesAChangeOfSecret(t *testing.T) {
	config := func(secrets string) string {
		return caddyfile(shopProfile+"\nsecret "+secrets, twoLines+"\nreverse_proxy {$UPSTREAM}")
	}
	s := startWith(t, config("the-first-secret-of-the-test"))
	b := s.browser().login("alice")
	b.enrol()
	s.Reload(config("the-second-secret-of-the-test the-first-secret-of-the-test"))
	rig.Eventually(t, "the move to the new secret", func() bool {
		return strings.Contains(s.CLI("authguard", "status", "--json").Stdout, `"older_secret_needed": false`)
	})
	s.Configure(config("the-second-secret-of-the-test"))
	s.Restart()
	b.is("alice")
}

func TestAppsListsAndPrintsTheProfiles(t *testing.T) {
	t.Parallel()
	c := rig.New(t, "")
	if list := c.CLI("authguard", "apps").Stdout; !strings.Contains(list, "gitea: auth_throttle and mfa_gate; run against 1.") || !strings.Contains(list, "jellyfin: auth_throttle alone; not run") {
		t.Errorf("the list:\n%s", list)
	}
	c.Configure(caddyfile(c.CLI("authguard", "apps", "gitea").Stdout, "mfa_gate gitea"))
	if r := c.CLI("validate", "--config", c.Config); r.Code != 0 {
		t.Errorf("the printed profile does not load: %s", r.Stderr)
	}
	if r := c.CLI("authguard", "apps", "gitae"); r.Code == 0 || !strings.Contains(r.Stderr, "gitea") {
		t.Errorf("an unknown name: %+v", r)
	}
}
