package check_test

import (
	"fmt"
	"net"
	"net/http"
	"net/http/fcgi"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

const shopProfile = `{
	authguard {
		app shop {
			login /login {
				username field user
				password field password
				success cookie sid
			}
			session sid
			who /me json name
			deny /rpc
		}
	}
}
`

// shop has one entry script, and routes by the path that the client asked for, as PHP frameworks do.
func shop(w http.ResponseWriter, r *http.Request) {
	path := r.URL.Path
	if page := r.URL.Query().Get("page"); page != "" {
		path = page
	}
	name := ""
	if sid, err := r.Cookie("sid"); err == nil {
		name, _ = strings.CutPrefix(sid.Value, "of-")
	}
	switch path = strings.TrimPrefix(path, "/shop"); {
	case path == "/login" && r.PostFormValue("password") == right:
		http.SetCookie(w, &http.Cookie{Name: "sid", Value: "of-" + r.PostFormValue("user"), Path: "/"})
		w.WriteHeader(http.StatusFound)
	case path == "/login":
		_, _ = fmt.Fprint(w, `<form method=post><input name=user><input type=password name=password></form>`)
	case path == "/me":
		_, _ = fmt.Fprintf(w, `{"name":%q}`, name)
	default:
		_, _ = fmt.Fprintf(w, "signed in as [%s]", name)
	}
}

func TestProfilesHoldBesideRewrites(t *testing.T) {
	t.Parallel()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	rig.Must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	go func() { _ = fcgi.Serve(listener, http.HandlerFunc(shop)) }()

	const guards = "root {$DIR}; auth_throttle shop REALM; mfa_gate shop REALM; "
	php := "php_fastcgi " + listener.Addr().String()
	cases := []struct{ name, lines, prefix string }{
		{"php", guards + php, ""},
		{"try-files", guards + "try_files {path} /index.php?{query}; " + php, ""},
		{"rewrite", guards + "rewrite * /index.php?page={path}; APP", ""},
		{"inside", "handle_path /shop/* {; " + guards + "try_files {path} /index.php?{query}; " + php + "; }", "/shop"},
	}
	sites := shopProfile
	for _, c := range cases {
		sites += site(c.name, c.lines)
	}
	caddy := rig.Start(t, sites+"{$SITE} {\n"+expand("own", guards+php)+"\n}", rig.App(http.HandlerFunc(shop)), rig.File("index.php", ""))
	for _, c := range cases {
		t.Log(c.name)
		alice, home := client(caddy, c.name), c.prefix+"/home"
		alice.PostForm(c.prefix+"/login", "user", "alice", "password", right).Want(302)
		alice.Get(home).Want(200, "signed in as []")
		pending := alice.With("Accept", "application/json").Get(rig.Action(home, "account")).JSON()
		offer := alice.Act(home, "enroll", "step_token", pending.Get("step_token")).Want(200).JSON()
		alice.Act(home, "confirm", "step_token", offer.Get("step_token"), "code", rig.NewAuthenticator(t, offer.Get("otpauth_url")).Code(0)).Want(200)
		alice.Get(home).Want(200, "signed in as [alice]")
		alice.PostForm(c.prefix+"/rpc", "password", right).Want(403)

		guesser := client(caddy, c.name).From("198.51.100.1")
		refused := 0
		for i := range 30 {
			if guesser.PostForm(c.prefix+"/login", "user", "bob", "password", fmt.Sprint("wrong", i)).Status == http.StatusTooManyRequests {
				refused++
			}
		}
		if refused < 20 {
			t.Errorf("%d of 30 guesses were refused", refused)
		}
	}

	// The profile tells check where the login is.
	cmd := caddy.Command("authguard", "check", caddy.URL, "--user", "carol")
	cmd.Stdin = strings.NewReader(right)
	result := rig.Run(t, cmd)
	for _, text := range []string{"POST /login as form", "a failure", "a success", "a gate asked for the second factor", "No findings."} {
		if !strings.Contains(result.Stdout, text) {
			t.Errorf("no %q in:\n%s%s", text, result.Stdout, result.Stderr)
		}
	}
	if lines := append(caddy.Log("login_failed", "user", "carol"), caddy.Log("login_succeeded", "user", "carol")...); len(lines) > 0 {
		t.Errorf("check has left %v", lines)
	}
	result = caddy.CLI("authguard", "check", "--config", caddy.Config)
	if want := "  throttled  everything (realm php, the logins of shop: /login)\n  gated      everything (realm php, after the login of shop, enroll self)\n  open       nothing\n"; result.Code != 0 || !strings.Contains(result.Stdout, want) {
		t.Errorf("exit %d:\n%s%s", result.Code, result.Stdout, result.Stderr)
	}
}

func TestACookieDomainThatCannotWork(t *testing.T) {
	t.Parallel()
	gateFor := func(domain string) string {
		return expand("", password+"mfa_gate {; realm "+domain+"; cookie_domain "+domain+"; }; APP")
	}
	caddy := rig.Start(t, "http://wiki.home.arpa:{$PORT} {\n"+gateFor("home.arpa")+"\n}\nhttp://wiki.lan:{$PORT} {\n"+gateFor("lan")+"\n}\n"+
		"http://:{$PORT} {\n"+gateFor("example.com")+"\n}", withApp)
	for _, host := range []string{"wiki.home.arpa", "wiki.lan", "wiki.example.org"} {
		alice := caddy.Client().With("Host", host).Basic("alice", right)
		code := alice.Enrol("/").Code(1)
		alice.Get("/").Want(200, "app /")
		alice = caddy.Client().With("Host", host).Basic("alice", right)
		if cookie := alice.Verify("/", code).Want(200).Cookie("session"); cookie.Domain != "" {
			t.Errorf("%s sets %s", host, cookie)
		}
	}
	// A site that takes any host shows it only at a request.
	if got := caddy.WaitLog("", "realm", `["example.com"]`).Get("msg"); !strings.Contains(got, "does not cover") {
		t.Errorf("the warning is %q", got)
	}
}
