package form

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
)

// TestACopiedCookieEndsWithItsSignIn runs without a gate. On Redis, the copy goes to a second instance.
func TestACopiedCookieEndsWithItsSignIn(t *testing.T) {
	t.Parallel()
	run := func(t *testing.T, caddy, other *rig.Caddy) {
		for name, end := range map[string]func(own *rig.Client){
			"logout": func(own *rig.Client) {
				own.Get("/?authguard=logout").Want(200, "Sign out?")
				own.With("Sec-Fetch-Site", "cross-site").PostForm("/?authguard=logout").Want(403)
				own.Get("/").Want(200)
				own.PostForm("/?authguard=logout").Want(200, "You are signed out")
				caddy.WaitLog("logout", "user", "alice")
			},
			"reset": func(*rig.Client) { caddy.Operate("reset", "alice") },
			"suspend": func(own *rig.Client) {
				caddy.Operate("suspend", "alice")
				wantLoginPage(t, login(own, "/", "alice", "right"), "did not work")
				caddy.Operate("resume", "alice")
			},
		} {
			own, thief := signIn(caddy, "alice", "right")
			rig.Eventually(t, "the copy to work", func() bool { return thief.Get(other.URL).Status == 200 })
			end(own)
			wantLoginPage(t, own.Get("/"))
			rig.Eventually(t, "the copy to be useless after "+name, func() bool { return thief.Get(other.URL).Status == 401 })
		}
	}
	t.Run("file", func(t *testing.T) {
		t.Parallel()
		caddy := rig.Start(t, site(users), echo)
		run(t, caddy, caddy)
	})
	t.Run("redis", func(t *testing.T) {
		t.Parallel()
		config := "{\nauthguard {\nstore redis " + redistest.Start(t).URL() + "\nsecret a-secret-for-both-instances\n}\n}\n" + site(users)
		run(t, rig.Start(t, config, echo), rig.Start(t, config, echo))
	})
}

func TestOneSignOutEndsBothSteps(t *testing.T) {
	t.Parallel()
	caddy := rig.Start(t, site("auth_throttle", users, "mfa_gate /admin* {\nshare_lockout\n}"), echo)
	codes := caddy.Client().Basic("alice", "right").Enrol("/admin").RecoveryCodes
	pass := func() (own, withPassword *rig.Client) {
		own = caddy.Client().Browser()
		login(own, "/admin", "alice", "right").Want(303)
		own.Get("/admin").Want(403, "Confirm it’s you")
		session := own.Verify("/admin", codes[0]).Want(200).Cookie("authguard_session")
		codes = codes[1:]
		withPassword = caddy.Client().Basic("alice", "right").With("Cookie", session.Name+"="+session.Value)
		withPassword.Get("/admin").Want(200, "the app")
		return own, withPassword
	}
	bystander, _ := pass()
	for name, signOut := range map[string]func(*rig.Client) rig.Response{
		"where there is no gate": func(c *rig.Client) rig.Response { return c.PostForm("/?authguard=logout") },
		"at the gate":            func(c *rig.Client) rig.Response { return c.PostForm("/admin?authguard=logout") },
		"on the account page": func(c *rig.Client) rig.Response {
			return c.PostForm("/admin?authguard=logout", "step_token", c.Account("/admin").Get("step_token"))
		},
	} {
		own, withPassword := pass()
		if page := signOut(own).Want(200, "You are signed out"); strings.Contains(page.Body, "may still remember") {
			t.Errorf("%s: the page says that the browser keeps the password", name)
		}
		wantLoginPage(t, own.Get("/"))
		withPassword.Get("/admin").Want(403, "mfa_required")
	}
	if lines := caddy.Log("logout"); len(lines) != 3 {
		t.Errorf("three sign-outs are logged as %v", lines)
	}

	bystander.Get("/admin").Want(200, "the app")
	own, _ := pass()
	own.Act("/admin", "logout", "step_token", own.Account("/admin").Get("step_token"), "everywhere", "true").Want(200, "{}")
	wantLoginPage(t, bystander.Get("/"))
}

func TestALoginEndsAtTheGate(t *testing.T) {
	t.Parallel()
	caddy := rig.Start(t, site("auth_throttle {\nrealm wiki\n}", users, "mfa_gate {\nrealm wiki\nenroll optional\n}"),
		rig.App(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("the login's GET reached the app") })))
	login(caddy.Client(), "/once", "alice", "right").Want(303)
	rig.Eventually(t, "the warning about the form's realm", func() bool { return strings.Contains(caddy.Output(), "give auth_form the gate's realm line") })
}

func TestEndingAnotherBrowserTakesItsPasswordToo(t *testing.T) {
	t.Parallel()
	caddy := rig.Start(t, site(users, "mfa_gate"), echo)
	own, _ := signIn(caddy, "alice", "right")
	codes := own.Enrol("/").RecoveryCodes
	lost, _ := signIn(caddy, "alice", "right")
	lost.Verify("/", codes[0]).Want(200)
	lost.Get("/").Want(200, "the app")

	account := own.Account("/")
	var browsers []struct{ ID string }
	if err := json.Unmarshal(account["browsers"], &browsers); err != nil || len(browsers) != 2 {
		t.Fatalf("%s: %v", account, err)
	}
	own.PostForm("/?authguard=logout", "step_token", account.Get("step_token"), "browser", browsers[1].ID).Want(200, "has been signed out")
	wantLoginPage(t, lost.Get("/"))
	own.Get("/").Want(200, "the app")
}

func TestALockedUserCanCancelSigningIn(t *testing.T) {
	t.Parallel()
	for name, option := range map[string]string{"open": "", "opaque": "opaque 1ms"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			caddy := rig.Start(t, site("auth_throttle {\nlockout user 1 1h\ntrust off\n"+option+"\n}", users, "mfa_gate"), echo)
			own, thief := signIn(caddy, "alice", "right")
			own.Enrol("/")
			token := own.Account("/").Get("step_token")
			login(caddy.Client(), "/", "alice", "wrong").Want(401)

			// What is refused must not look done.
			r := own.PostForm("/?authguard=logout", "step_token", token, "everywhere", "true")
			if r.Status < 400 || strings.HasPrefix(r.Header.Get("WWW-Authenticate"), "Basic") {
				t.Errorf("signing out everywhere gets %d, %v", r.Status, r.Header)
			}
			own.PostForm("/?authguard=logout", "step_token", token).Want(200, "You are signed out")
			wantLoginPage(t, thief.Get("/"))
		})
	}
}

// A browser has two cookies of one name once cookie_domain has changed.
func TestSigningOutEndsEverySignInOfTheBrowser(t *testing.T) {
	t.Parallel()
	caddy := rig.Start(t, site(users), echo)
	var cookies []string
	for _, name := range []string{"alice", "bob"} {
		cookie := login(caddy.Client(), "/", name, "right").Want(303).Cookie(formCookie)
		cookies = append(cookies, cookie.Name+"="+cookie.Value)
	}
	both := caddy.Client().Browser().With("Cookie", strings.Join(cookies, "; "))
	both.PostForm("/?authguard=logout").Want(200, "You are signed out")
	wantLoginPage(t, both.Get("/"))
}

func TestAScriptSignsOutWhereTheSignInIsTooOld(t *testing.T) {
	t.Parallel()
	caddy := rig.Start(t, "{$SITE} {\nauth_form /short* {\nsession 1ms\n}\n@rest not path /short*\nauth_form @rest\n"+users+"\n}")
	own, thief := signIn(caddy, "alice", "right")
	rig.Eventually(t, "the sign-in to be too old", func() bool { return own.Get("/short").Status == 401 })
	own.Act("/short", "logout").Want(200, "{}")
	wantLoginPage(t, thief.Get("/"))
}

func TestSigningOutEverywhereLooksDoneOnlyIfItIs(t *testing.T) {
	t.Parallel()
	caddy := rig.Start(t, site(users, "mfa_gate"), echo)
	codes := caddy.Client().Basic("alice", "right").Enrol("/").RecoveryCodes
	// The copy keeps its cookie, as a browser does that has not waited for the first answer.
	accountPage := func() (own *rig.Client, press func() rig.Response) {
		own, copied := signIn(caddy, "alice", "right")
		session := own.Verify("/", codes[0]).Want(200).Cookie("authguard_session")
		codes = codes[1:]
		token := own.Account("/").Get("step_token")
		cookies := copied.Request(http.MethodGet, "/", nil).Header.Get("Cookie") + "; " + session.Name + "=" + session.Value
		return own, func() rig.Response {
			return caddy.Client().Browser().With("Cookie", cookies).PostForm("/?authguard=logout", "step_token", token, "everywhere", "true")
		}
	}
	own, press := accountPage()
	own.PostForm("/?authguard=logout").Want(200)
	wantLoginPage(t, press(), "was not sent")

	_, press = accountPage()
	press().Want(200, "You are signed out")
	press().Want(200, "You are signed out")

	_, press = accountPage()
	caddy.Reload(site("basic_auth {\nalice "+rig.Hash("new")+"\n}", "mfa_gate"))
	wantLoginPage(t, press(), "no longer accepted", "was not sent")
}
