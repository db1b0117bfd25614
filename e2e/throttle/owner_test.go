package throttle_test

import (
	"fmt"
	"net/http"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/browser"
	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
	"github.com/caddyauthguard/caddy-authguard/internal/mailer/mailtest"
)

const trustPath = "/login?authguard=trust"

var trustCode = regexp.MustCompile(`\b\w{4}(-\w{4}){5}\b`)

// quickLock is strict with a lock that lockOut can start.
func quickLock() string { return strict("lockout user 3 1h 1d", "repeats count") }

func (s *site) newCode(user string, flags ...string) string {
	s.t.Helper()
	return trustCode.FindString(s.caddy.Operate(append([]string{"trust", user}, flags...)...))
}

func enter(c *rig.Client, user, code string) rig.Response {
	return c.PostForm(trustPath, "user", user, "code", code)
}

// trusted gives a client at a new address, with the cookie that a code earns.
func (s *site) trusted(user, code string) *rig.Client {
	s.t.Helper()
	return s.stranger().With("Cookie", deviceOf(s.t, enter(s.stranger(), user, code).Want(200, `"trusted":true`)))
}

func TestAnOperatorsCodeLetsTheOwnerIn(t *testing.T) {
	onEachStore(t, "", quickLock(), func(t *testing.T, s *site) {
		s.lockOut(login, "alice")
		s.lockOut(login, "bob")
		same(t, "where the refusal points", login(s.stranger(), "alice", right).JSON().Get("trust"), "?authguard=trust")
		first, second, raced := s.newCode("alice"), s.newCode("alice"), s.newCode("alice")
		backup := filepath.Join(s.caddy.Dir, "backup")
		s.caddy.Operate("backup", backup)

		enter(s.stranger(), "bob", first).Want(403, "wrong_code")
		owner := s.trusted("alice", strings.ToUpper(first))
		s.wantSeen(6)
		s.waitLog("trust_granted", "user", "alice", "factor", "operator")
		login(owner, "alice", "a typo").Want(200)
		login(owner, "alice", right).Want(302)
		login(owner, "bob", right).Want(429)
		login(s.stranger(), "alice", right).Want(429)

		wantStatuses(t, rig.Parallel(8, func(int) rig.Response { return enter(s.stranger(), "alice", raced) }), map[int]int{200: 1, 403: 7})
		s.caddy.Operate("restore", backup)
		enter(s.stranger(), "alice", first).Want(403)

		s.caddy.Operate("suspend", "alice")
		login(s.trusted("alice", second), "alice", right).Want(429)
		s.caddy.Operate("resume", "alice")
		voided := s.newCode("alice")
		s.caddy.Operate("reset", "alice")
		enter(s.stranger(), "alice", voided).Want(403)
		login(owner.From("192.0.2.9"), "alice", right).Want(429)
	})
}

func TestMailedTrustCodes(t *testing.T) {
	mail := mailtest.Start(t, mailtest.Options{})
	s := alone(t, "{\nauthguard {\nsmtp "+mail.URL()+" guard@example.com\n}\n}\n{$SITE} {\n"+quickLock()+"}")
	s.caddy.Operate("import", s.caddy.WriteFile("users.csv", "user,secret,email\nalice,JBSWY3DPEHPK3PXP,alice@example.com\nbob,JBSWY3DPEHPK3PXQ,\n"))
	s.lockOut(login, "alice")
	ask := func(user string) rig.Response { return s.stranger().PostJSON(trustPath, "user", user) }

	mail.Refuse(550)
	s.caddy.Operate("import", s.caddy.WriteFile("more.csv", "user,secret,email\ncarol,JBSWY3DPEHPK3PXR,carol@example.com\n"))
	answer := ask("carol").Want(202).Body
	s.waitLog("mfa_email_failed", "user", "carol")

	wantStatuses(t, rig.Parallel(20, func(int) rig.Response { return ask("alice") }), map[int]int{202: 20})
	sent := mail.Wait(3)
	for _, user := range []string{"alice", "bob", "nobody"} {
		same(t, "the answer for "+user, ask(user).Want(202).Body, answer)
	}
	for _, m := range sent {
		same(t, "the recipient", m.To, "alice@example.com")
		code := trustCode.FindString(m.Body)
		login(s.trusted("alice", code), "alice", right).Want(302)
		enter(s.stranger(), "alice", code).Want(403)
	}
	same(t, "mails", len(mail.Messages()), 3)

	s.stranger().Browser().With("Accept-Language", "en").PostForm(trustPath+"&mail", "user", "alice", "code", "half typed").Want(200, "on its way")
	mail.Wait(4)
}

func TestAskingForTrust(t *testing.T) {
	run(t,
		scenario{name: "a recovery code", config: throttle("strict", "lockout user 3 1h", "repeats count") + basicAuth("alice") + "mfa_gate {\nrealm THIS\n}\n" + proxy, test: func(t *testing.T, s *site) {
			home := rig.NewClient(t, s.caddy.URL).With("Host", s.name).Basic("alice", right)
			code := home.Enrol("/").RecoveryCodes[0]
			s.lockOut(basic, "alice")
			s.trusted("alice", code)
			owner := s.trusted("alice", code)
			owner.Get("/").Want(401)
			owner.Basic("alice", right).Get("/").Want(403, "step_token")
			owner.Basic("alice", right).Verify("/", code).Want(200)
			enter(s.stranger(), "alice", code).Want(403, "wrong_code")
		}},
		scenario{name: "wrong codes", config: quickLock(), test: func(t *testing.T, s *site) {
			code, guesser := s.newCode("alice", "--realm", s.name), s.stranger()
			for i := range 5 {
				known, unknown := enter(guesser, "alice", fmt.Sprint(i)).Want(403), enter(guesser, "nobody", fmt.Sprint(i))
				known.Header.Del("Date")
				unknown.Header.Del("Date")
				same(t, "the answer for a name that does not exist", fmt.Sprint(unknown.Header, unknown.Body), fmt.Sprint(known.Header, known.Body))
			}
			wantRefusal(t, enter(guesser, "alice", code), "limited", 900)
			for range 20 {
				enter(s.stranger(), "alice", "wrong").Want(403)
			}
			s.trusted("alice", code)
			login(guesser, "alice", right).Want(302)
			s.waitLog("trust_failed", "user", "alice")
		}},
		scenario{name: "bad requests", config: quickLock(), test: func(t *testing.T, s *site) {
			c, code := s.stranger(), s.newCode("alice", "--realm", s.name)
			c.Get(trustPath + "&user=alice&code=" + code).Want(405)
			enter(c, "", code).Want(400, "missing")
			enter(c, "alice", "").Want(400, "missing")
			enter(c, "alice", strings.Repeat("x", 5000)).Want(413)
			enter(c, strings.Repeat("x", 1000), code).Want(403)
			c.PostForm(trustPath, "user", "alice", "user", "bob", "code", code).Want(400)
			enter(c.With("Sec-Fetch-Site", "cross-site"), "alice", code).Want(403, "cross_origin")
			enter(c.Browser(), `"><script>`, code).Want(403, `value="&#34;&gt;&lt;script&gt;"`)
			c.Browser().Get(trustPath).Want(200, "This is my account")
			s.wantSeen(0)
			s.trusted("alice", code)
		}},
		scenario{name: "opaque", config: strict("opaque 1ms"), test: func(t *testing.T, s *site) {
			login(s.stranger().Browser(), "alice", wrong).Want(401, "This is my account")
			s.trusted("alice", s.newCode("alice", "--realm", s.name))
		}},
		scenario{name: "behind auth_form", config: "auth_form {\nrealm THIS\n}\n" + throttle("strict", "lockout user 3 1h", "repeats count") + basicAuth("alice") + proxy, test: func(_ *testing.T, s *site) {
			signIn := func(c *rig.Client) rig.Response {
				return c.Browser().PostForm("/?authguard=login", "username", "alice", "password", right)
			}
			s.lockOut(basic, "alice")
			signIn(s.stranger()).Want(429, "This is my account")
			s.stranger().Browser().PostForm(trustPath).Want(200, "The name that you sign in with")
			signIn(s.trusted("alice", s.newCode("alice", "--realm", s.name))).Want(303)
		}},
		scenario{name: "an app with one user", config: "auth_throttle code-server {\nrealm THIS\n}\n" + proxy, test: func(_ *testing.T, s *site) {
			s.stranger().Browser().Get(trustPath).Want(200, `value="admin"`)
		}},
		scenario{name: "not under login", config: throttle("/*", form) + proxy, test: func(_ *testing.T, s *site) {
			enter(s.stranger(), "alice", "code").Want(200, "the app's answer")
			s.caddy.OperateFails("needs the preset strict", "trust", "alice", "--realm", s.name)
		}},
	)
}

func TestProfilesAreStrict(t *testing.T) {
	django := func(w http.ResponseWriter, r *http.Request) {
		if r.PostFormValue("password") == right {
			http.SetCookie(w, &http.Cookie{Name: "sessionid", Value: "alice"})
			w.WriteHeader(http.StatusFound)
		}
	}
	var tokens atomic.Int32
	signIn := func(c *rig.Client, user, password string) rig.Response {
		return c.PostForm("/admin/login/", "csrfmiddlewaretoken", fmt.Sprint(tokens.Add(1)), "username", user, "password", password)
	}
	test := func(t *testing.T, s *site) {
		stale := s.stranger()
		for range 12 {
			signIn(stale, "bob", "old").Want(200)
		}
		for i := range 10 {
			signIn(s.stranger(), fmt.Sprint("user", i), "123456").Want(200)
		}
		wantRefusal(t, signIn(s.stranger(), "alice", "123456"), "limited", 30*days)
		s.waitLog("attempt_refused", "action", "login", "rule", "limit password")

		owner := s.trusted("alice", s.newCode("alice", "--realm", s.name))
		signIn(owner, "alice", "123456").Want(200)
		signIn(owner, "alice", right).Want(302)
	}
	const guard = "auth_throttle django {\nrealm THIS\n}\n"
	run(t,
		scenario{name: "alone", config: guard + proxy, app: django, test: test},
		scenario{name: "with a gate", config: guard + "mfa_gate django {\nrealm THIS\n}\n" + proxy, app: django, test: test},
	)
}

func TestThisIsMyAccountInChromium(t *testing.T) {
	const loginPage = `<!doctype html><link rel="icon" href="data:,"><form method="post"><input type="hidden" name="user" value="alice"><label>Password <input name="password"></label></form>`
	s := alone(t, "{$SITE} {\n"+strings.Replace(quickLock(), "/*", "@post", 1)+"@post method POST\n@get method GET\n"+
		"header /login Content-Type text/html\nrespond @get `"+loginPage+"`\n}")
	s.lockOut(login, "alice")
	b := browser.New(t)
	b.Tolerate("429", "403")
	b.Open(s.caddy.URL+"/login", "Password")
	b.Submit("Password", right, "Too many attempts")
	b.Inspect("refused")
	b.Press("This is my account", "The name that you sign in with")
	b.Fill("The name that you sign in with", "alice")
	b.Submit("Code", "not-a-code", "That code is wrong")
	b.Inspect("trust")
	b.Submit("Code", s.newCode("alice"), "This browser is now trusted")
	b.Press("Sign in", "Password")
	b.Submit("Password", right, "the app's answer")
}
