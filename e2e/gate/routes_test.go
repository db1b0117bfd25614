package gate_test

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func TestWhereverTheGateStands(t *testing.T) {
	t.Parallel()
	const gate = "mfa_gate {\nrealm {host} *.test\n}\n"
	cases := []struct{ name, lines, asked, atApp string }{
		{"basic", "import password\n" + gate + "import app", "/a%20b?x=1&y=%2F", "/a%20b?x=1&y=%2F"},
		{"forward", "import sso\nmfa_gate {\nuser {rp.header.Remote-User}\n}\nimport app", "/page?x=1", "/page?x=1"},
		{"matcher", "import password\nmfa_gate /admin/* {\nrealm matcher\n}\nimport app", "/admin/users", "/admin/users"},
		{"handle-path", "handle_path /wiki/* {\nimport password\n" + gate + "import app\n}", "/wiki/page?x=1", "/page?x=1"},
		{"rewrite", "rewrite * /index.php?page={path}\nimport password\n" + gate + "import app", "/deep/page", "/index.php?page=%2Fdeep%2Fpage"},
		{"rewrite-query", "rewrite * /index.php?{query}\nimport password\n" + gate + "import app", "/page?x=1", "/index.php?x=1"},
		{"try-files", "root {$DIR}\ntry_files {path} /index.html\nimport password\n" + gate + "import app", "/client/route", "/index.html"},
		{"error-route", "import password\n" + gate + "import app\nhandle_errors {\nimport app\n}", "/page", "/page"},
	}
	sites := ""
	for _, c := range cases {
		sites += "http://" + c.name + ".test:{$PORT} {\n" + c.lines + "\n}\n"
	}
	w := start(t, "", sites, rig.File("index.html", ""))

	for i, c := range cases {
		t.Log(c.name)
		url := "http://" + c.name + ".test" + c.asked
		alice := w.user("alice").With("App-User", "admin").With("App-Amr", "forged").With("Cookie", "theme=dark")
		refused(t, alice.Get(url), "enroll_required")
		app := alice.Enrol(url)
		signOut(alice, url)
		refused(t, alice.PostForm(url, "title", "new"), "mfa_required")

		// A browser's form, and then the browser, go to the URL that it asked for.
		alice.Browser().Get(url).Want(403, `action="`+strings.ReplaceAll(rig.Action(c.asked, "verify"), "&", "&amp;")+`"`)
		passed := alice.Browser().PostForm(rig.Action(url, "verify"), "step_token", alice.StepToken(url), "code", app.Code(1)).Want(303)
		same(t, "the redirect", passed.Header.Get("Location"), c.asked)
		same(t, "what the app saw", alice.Get(url).Want(200).Body, "uri=["+c.atApp+"] user=[alice] amr=[pwd mfa otp] cookie=[theme=dark]")

		alice.Get(rig.Action(url, "nonsense")).Want(400, "unknown_action")
		alice.Get(rig.Action(url, "verify")).Want(405)
		same(t, "requests at the app", len(w.appSaw()), i+1)
	}

	// Where no guard has run, Caddy leaves the placeholder as it is written.
	w.user("bob").With("App-User", "admin").Get("http://matcher.test/public").Want(200, "user=[{http.authguard.user}]")
	for _, path := range []string{"/ADMIN/users", "//admin/users", "/public/../admin/users", "/%61dmin/users"} {
		refused(t, w.user("bob").Get("http://matcher.test"+path), "enroll_required")
	}
	w.client().With("Remote-User", "alice").Get("http://forward.test/").Want(401)
}

func TestNoUserOrRealmIsRefusedWithItsCause(t *testing.T) {
	t.Parallel()
	w := start(t, "", `http://early.test:{$PORT} {
		mfa_gate
		handle {
			import password
			import app
		}
	}
	http://forward.test:{$PORT} {
		import sso
		mfa_gate {
			realm forward
			enroll optional
		}
		import app
	}
	http://header.test:{$PORT} {
		mfa_gate {
			realm header
			user {header.Remote-User}
			enroll optional
		}
		import app
	}
	http://:{$PORT} {
		import password
		mfa_gate {
			realm {host} a.test *.b.test
		}
		import app
	}`)

	for host, realm := range map[string]string{"early.test": "default", "forward.test": "forward", "header.test": "header"} {
		refused(t, w.user("alice").Get("http://"+host+"/"), "no_user")
		cause := w.WaitLog("attempt_refused", "reason", "no_user", "realm", realm).Get("error")
		same(t, "the cause names the placeholder: "+cause, strings.Contains(cause, "} has no value"), true)
	}
	named := w.client()
	refused(t, named.With("Remote-User", "\u3000").Get("http://header.test/"), "no_user")
	refused(t, named.With("Remote-User", strings.Repeat("n", 5000)).Get("http://header.test/"), "no_user")
	twice := named.Request(http.MethodGet, "http://header.test/", nil)
	twice.Header["Remote-User"] = []string{"alice", "bob"}
	answer, err := named.Do(twice)
	must(t, err)
	refused(t, answer, "no_user")

	for _, host := range []string{"c.test", "b.test", "x.y.b.test"} {
		refused(t, w.user("alice").Get("http://"+host+"/"), "unknown_realm")
	}
	w.WaitLog("attempt_refused", "reason", "unknown_realm")
	same(t, "requests at the app", len(w.appSaw()), 0)

	// Each realm has its own accounts and tokens, however its name is spelled.
	alice := w.user("alice")
	app := alice.Enrol("http://a.test/")
	refused(t, w.user("alice").Get("http://A.TEST/"), "mfa_required")
	refused(t, alice.Get("http://x.b.test/"), "enroll_required")
	refused(t, alice.Act("http://x.b.test/", "verify", "step_token", alice.Account("http://a.test/").Get("step_token"), "code", app.Code(1)), "invalid_step_token")
	refused(t, w.user("ALICE").Get("http://a.test/"), "mfa_required")
}

func selfSigned(t *testing.T, names ...string) (certificate, key string) {
	t.Helper()
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	template := &x509.Certificate{DNSNames: names, NotAfter: time.Now().Add(time.Hour)}
	signed, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	must(t, err)
	secret, err := x509.MarshalPKCS8PrivateKey(private)
	must(t, err)
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: signed})), string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: secret}))
}

func TestCookies(t *testing.T) {
	t.Parallel()
	const lines = `
		import password
		@shared host *.example.test
		handle @shared {
			mfa_gate {
				realm shared
				cookie_domain example.test
			}
		}
		handle {
			mfa_gate
		}
		import app
	`
	certificate, key := selfSigned(t, "*.host.test", "*.example.test")
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(certificate))
	w := start(t, "", "http://:{$PORT} {"+lines+"}\nhttps://:{$PORT2} {\ntls {$DIR}/cert.pem {$DIR}/key.pem"+lines+"}",
		rig.File("cert.pem", certificate), rig.File("key.pem", key))
	secure := func(user string) *rig.Client {
		c := w.clientAt("PORT2").Basic(user, password)
		c.HTTP.Transport.(*http.Transport).TLSClientConfig = &tls.Config{RootCAs: roots}
		return c
	}

	for _, c := range []struct {
		client                        *rig.Client
		site, sibling, prefix, domain string
		secure                        bool
	}{
		{w.user("alice"), "http://a.host.test/", "http://b.host.test/", "authguard_session", "", false},
		{secure("bob"), "https://a.host.test/", "https://b.host.test/", "__Host-authguard_session", "", true},
		{w.user("alice"), "http://a.example.test/", "http://b.example.test/", "authguard_session", "example.test", false},
		{secure("bob"), "https://a.example.test/", "https://b.example.test/", "__Secure-authguard_session", "example.test", true},
	} {
		cookie := c.client.Verify(c.site, enrolAndLeave(c.client, c.site).Code(1)).Want(200).Cookie("session")
		if !strings.HasPrefix(cookie.Name, c.prefix) || cookie.Domain != c.domain || cookie.Secure != c.secure ||
			!cookie.HttpOnly || cookie.SameSite != http.SameSiteLaxMode || cookie.Path != "/" || cookie.MaxAge != 0 {
			t.Errorf("%s sets %s", c.site, cookie)
		}
		c.client.Get(c.site).Want(200, "cookie=[]")
		same(t, "signed in at "+c.sibling, c.client.Get(c.sibling).Status == 200, c.domain != "")
	}

	// The tests' own address is a trusted proxy.
	proxied := w.user("alice").With("X-Forwarded-Proto", "https")
	ended := proxied.Act("/", "logout", "step_token", proxied.StepToken("/")).Want(200).Cookie("session")
	same(t, "the cookie behind a proxy that speaks HTTPS", ended.Name, "__Host-authguard_session")
}

func TestModeOff(t *testing.T) {
	t.Parallel()
	site := func(mode string) string {
		return "{$SITE} {\nimport password\nmfa_gate {\nmode " + mode + "\n}\nimport app\n}"
	}
	w := start(t, "", site("enforce"))
	alice := w.user("alice")
	alice.Enrol("/")

	w.Reload(caddyfile("", site("off")))
	w.user("bob").Get("/").Want(200, "user=[bob] amr=[pwd]")
	alice.Get("/").Want(200, "user=[alice] amr=[pwd] cookie=[]")

	w.Reload(caddyfile("", site("enforce")))
	alice.Get("/").Want(200, "amr=[pwd mfa otp]")
	refused(t, w.user("alice").Get("/"), "mfa_required")
}

func TestWarnings(t *testing.T) {
	t.Parallel()
	w := start(t, "store memory", `{$SITE} {
		import sso
		mfa_gate /header {
			realm header
			user {header.Remote-User}
		}
		mfa_gate /email {
			realm email
			email {header.Remote-Email}
		}
		mfa_gate /self {
			realm self
			user {rp.header.Remote-User}
		}
		mfa_gate /reauth {
			realm reauth
			user {rp.header.Remote-User}
			reauth http://{$SSO}/check
		}
		mfa_gate /invite {
			realm invite
			user {rp.header.Remote-User}
			enroll invite
		}
		handle /nested {
			import password
			route {
				mfa_gate {
					realm outer
					enroll optional
				}
				mfa_gate {
					realm inner
				}
			}
		}
	}`)
	for range 2 {
		refused(t, w.user("alice").Get("/nested"), "enroll_required")
	}
	for text, realm := range map[string]string{
		"store memory forgets": "", "takes its user from the request": "header", "takes the email address from the request": "email",
		"whoever has a user's cookie": "self", "its forms cannot be answered": "inner",
	} {
		if got := w.warnings(text); len(got) != 1 || strings.Join(got[0].List("realm"), " ") != realm || got[0].Get("fix") == "" {
			t.Errorf("warnings %v, want one with %q and a fix, for realm %q", got, text, realm)
		}
	}
}

func TestGatesThatDoNotStart(t *testing.T) {
	t.Parallel()
	for want, lines := range map[string]string{
		"the gates of realm default disagree":  "mfa_gate /a {\nenroll invite\n}\nmfa_gate /b",
		"the gates of realm a.test disagree":   "mfa_gate /a {\nrealm {host} *.test\n}\nmfa_gate /b {\nrealm a.test\nenroll invite\n}",
		"the email factor needs a mail server": "mfa_gate {\noverride user bob {\nfactors email\n}\n}",
	} {
		if output := rig.StartFails(t, "{$SITE} {\n"+lines+"\n}"); !strings.Contains(output, want) {
			t.Errorf("the output lacks %q:\n%s", want, output)
		}
	}
}
