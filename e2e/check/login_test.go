package check_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// formApp has a login page with a CSRF token, a JSON login, and a page whose form leads elsewhere.
func formApp(w http.ResponseWriter, r *http.Request) {
	const form = `<form><input name=q></form><form method=post action="%s"><input type=hidden name=csrf value=t0><input name=user><input type=password name=pw></form>`
	_, noCookie := r.Cookie("csrf")
	switch {
	case r.Header.Get("Authguard-Check") != "" && r.Method == http.MethodPost && r.URL.Path != "/bare":
		w.WriteHeader(http.StatusTeapot)
	case r.URL.Path == "/api/login":
		if body, _ := io.ReadAll(r.Body); string(body) != `{"grant":"password","secret":"`+right+`","user":"alice"}` {
			w.WriteHeader(http.StatusForbidden)
		}
	case r.URL.Path == "/elsewhere":
		_, _ = fmt.Fprintf(w, form, "http://127.0.0.1:1/login")
	case r.URL.Path == "/":
	case r.Method == http.MethodGet:
		http.SetCookie(w, &http.Cookie{Name: "csrf", Value: "t0"})
		_, _ = fmt.Fprintf(w, form, "")
	case noCookie != nil || r.PostFormValue("csrf") != "t0":
		w.WriteHeader(http.StatusBadRequest)
	case r.PostFormValue("user") == "alice" && r.PostFormValue("pw") == right:
		w.WriteHeader(http.StatusFound)
	}
}

func TestCheckALogin(t *testing.T) {
	t.Parallel()
	throttle := func(path, lines string) string { return "auth_throttle " + path + " {; realm a; " + lines + "; }; " }
	caddy := rig.Start(t, "{$SITE} {\n"+expand("a",
		throttle("/login", "username field user; success status 302; limit user 2 1h")+
			throttle("/wide", "username field user; success status 2xx 3xx")+
			throttle("/field", "username field email; success status 302")+
			throttle("/strict", "username field user; success status 303")+
			throttle("/observe", "username field user; success status 302; mode observe")+
			throttle("/api/login", "username field user; success status 200")+
			"handle /counted {; auth_throttle {; realm e; count all; limit ip 1 1h; }; basic_auth USERS; respond in; }; "+
			"redir /moved /basic/x; redir /secure* https://{host}/login; "+
			"handle /down {; auth_throttle {; realm d; }; basic_auth USERS; respond 503; }; "+
			"handle /form/* {; auth_form {; realm c; }; auth_throttle {; realm c; }; basic_auth USERS; respond in; }; "+
			"handle_path /basic/* {; auth_throttle {; realm b; }; basic_auth USERS; mfa_gate {; realm b; }; respond in; }; APP")+"\n}",
		rig.App(http.HandlerFunc(formApp)))
	check := func(url, password string, flags ...string) rig.Result {
		cmd := caddy.Command(append([]string{"authguard", "check", url, "--user", "alice"}, flags...)...)
		cmd.Stdin = strings.NewReader(password + "\n")
		return rig.Run(t, cmd)
	}
	guess := func() rig.Response { return caddy.Client().PostForm("/login", "user", "alice", "pw", "wrong") }
	guess().Want(400)

	for _, c := range []struct {
		path  string
		flags []string
		code  int
		texts []string
	}{
		{"/login", nil, 0, []string{
			"A wrong password\n  sent       POST /login as form, with the name in user and the password in pw\n  answer     200\n" +
				"  read       as user \"alice\" from 127.0.0.1 (realm a, action login)\n  judged     a failure\n",
			"answer     302", "judged     a success", "no gate asked", "No findings.",
		}},
		{"/basic/x", nil, 0, []string{"with Basic credentials", "answer     401", "a failure", "a success", "a gate asked for the second factor"}},
		{"/form/x", nil, 0, []string{"with Basic credentials", "a failure", "a success", "no gate asked"}},
		{"/api/login", []string{"--as", "json", "--password-field", "secret", "--field", "grant=password"}, 0, []string{"answer     403", "a success"}},
		{"/wide", nil, 1, []string{"a wrong password was judged a success", "success status 302"}},
		{"/field", nil, 1, []string{`read the name as ""`, "username field user"}},
		{"/strict", nil, 1, []string{"the right password was judged a failure", "success status 302"}},
		{"/observe", nil, 1, []string{"mode observe"}},
		{"/counted", nil, 0, []string{"counted, as every request is"}},
		{"/moved", nil, 0, []string{"GET /basic/x with Basic credentials", "a success"}},
		{"/secure", nil, 1, []string{"no password was sent in the clear; check https://127.0.0.1/login"}},
		{"/down", nil, 1, []string{"the right password got 503"}},
		{"/bare", nil, 1, []string{"by no throttle", "no auth_throttle took this login"}},
		{"/elsewhere", nil, 1, []string{"which is not this site"}},
	} {
		result := check(caddy.URL+c.path, right, c.flags...)
		output := result.Stdout + result.Stderr
		for _, text := range c.texts {
			if result.Code != c.code || !strings.Contains(output, text) || strings.Contains(output, right) {
				t.Errorf("%s: exit %d, want %d and %q:\n%s", c.path, result.Code, c.code, text, output)
			}
		}
	}
	for want, result := range map[string]rig.Result{
		"has no site for":       check(strings.Replace(caddy.URL, "127.0.0.1", "localhost", 1), right),
		"no password was given": check(caddy.URL, ""),
		"takes a URL":           check("Caddyfile", right),
	} {
		if result.Code != 1 || !strings.Contains(result.Stderr, want) {
			t.Errorf("exit %d, and no %q in:\n%s", result.Code, want, result.Stderr)
		}
	}

	caddy.Client().Get("/counted").Want(401)

	// The one failure from before is neither added to nor cleared, and a made-up ticket is worth nothing.
	caddy.Client().With("Authguard-Check", "made-up").PostForm("/login", "user", "alice").Want(http.StatusTeapot)
	guess().Want(429)
	caddy.WaitLog("attempt_refused")
	if failed, passed := len(caddy.Log("login_failed")), len(caddy.Log("login_succeeded")); failed != 2 || passed != 0 {
		t.Errorf("the log has %d failures and %d successes, want 2 and 0", failed, passed)
	}
	if result := check(caddy.URL+"/login", right); result.Code != 0 {
		t.Errorf("a locked account cannot be checked:\n%s", result.Stdout)
	}
	guess().Want(429)
}
