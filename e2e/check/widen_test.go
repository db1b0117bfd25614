package check_test

import (
	"encoding/json"
	"regexp"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func TestThrottleMeetsRewrittenLogins(t *testing.T) {
	t.Parallel()
	const tryFiles = "root {$DIR}; try_files {path} /index.php?{query}; "
	cases := []struct{ name, lines, login, other string }{
		{"try-files", tryFiles + "auth_throttle /login* FORM; APP", "/login", "/comment"},
		{"named", tryFiles + "@l {; path_regexp ^/login; method POST; }; auth_throttle @l FORM; APP", "/login", "/comment"},
		{"inside", "handle_path /app/* {; " + tryFiles + "auth_throttle /login* FORM; APP; }", "/APP//login", "/app/app/login"},
		{"deeper", "handle_path /a/* {; handle_path /b/* {; route {; rewrite * /x; auth_throttle /login* FORM; APP; }; }; }", "/a/b/login", "/a/b/c"},
		{"full-path", "handle_path /app/* {; auth_throttle /app/login* FORM; APP; }", "/app/login", "/app/comment"},
		{"to-login", "rewrite /signin /login; auth_throttle /login* FORM; APP", "/signin", "/comment"},
		{"no-prefix", "uri strip_prefix /app; " + tryFiles + "auth_throttle /login* FORM; APP", "/login", "/comment"},
		{"expression", tryFiles + "@l `path('/login*') && {method} != 'GET'`; auth_throttle @l FORM; APP", "/login", "/comment"},
		{"slashes", "auth_throttle /login* FORM; APP", "//x/login", "//x/comment"},
		{"dots", "auth_throttle /login* FORM; APP", "/login/../x", "/x"},
	}
	sites := ""
	for _, c := range cases {
		sites += site(c.name, c.lines)
	}
	caddy := rig.Start(t, sites, withApp, rig.File("index.php", ""))
	for _, c := range cases {
		t.Log(c.name)
		guesser := client(caddy, c.name)
		for range 5 {
			guesser.PostForm(c.login, "user", "alice", "password", "wrong").Want(200)
		}
		guesser.PostForm(c.login, "user", "alice", "password", "wrong").Want(429)
		guesser.PostForm(c.other, "user", "alice").Want(200)
	}

	// Another route's redirect must not pass for a success, which would clear the count.
	guesser := client(caddy, "dots")
	for range 5 {
		guesser.PostForm("/./logout", "user", "bob").Want(302)
		guesser.PostForm("/logout/../login", "user", "bob").Want(302)
		guesser.PostForm("//login/logout", "user", "bob").Want(302)
		guesser.PostForm("/login", "user", "bob", "password", "wrong").Want(200)
	}
	guesser.PostForm("/login", "user", "bob", "password", "wrong").Want(429)
}

func TestGateMeetsRewrittenAndDottedPaths(t *testing.T) {
	t.Parallel()
	cases := []struct {
		name, lines string
		gated, open []string
	}{
		{"rewrite", "rewrite * /index.php?page={path}; basic_auth USERS; mfa_gate /admin* REALM; APP", []string{"/admin", "/ADMIN/users"}, []string{"/", "/x/admin"}},
		{"people", "basic_auth USERS; @people not path /api/*; mfa_gate @people REALM; APP", []string{
			"/graphql", "/graphql/../api/x", "/graphql/%2e%2E/api/x", "/graphql/.%2e%2fapi/x", "/./api/x", "/api/..;/graphql", "/api/..%5cgraphql", "/api/%252e%252e/graphql",
		}, []string{"/api/x", "/api/a..b/.c", "/api/x?to=/../y"}},
		{"below", "basic_auth USERS; mfa_gate /admin/* REALM; APP", []string{"/admin/../public"}, []string{"/public"}},
		{"expression", "basic_auth USERS; @people `!path('/api/*')`; mfa_gate @people REALM; APP", []string{"/graphql/../api/x"}, []string{"/api/x"}},
		{"slashes", "basic_auth USERS; @people not path /api/*; mfa_gate @people REALM; APP", []string{"//api/graphql", "///api/graphql"}, []string{"/api//x"}},
		{"slashes-below", "basic_auth USERS; mfa_gate /admin* REALM; APP", []string{"//x/admin", "/%5cx/admin"}, []string{"//", "//x/public", "/x//admin"}},
		// What worked without widening goes on working.
		{"other-conditions", "basic_auth USERS; @writes {; not path /api/*; method POST; }; mfa_gate @writes REALM; APP", nil, []string{"/a/../b"}},
		{"to-exempt", "rewrite /feed /api/feed; basic_auth USERS; @people not path /api/*; mfa_gate @people REALM; APP", []string{"/"}, []string{"/feed"}},
		{"to-exempt-expression", "rewrite /feed /api/feed; basic_auth USERS; @people `!path('/api/*')`; mfa_gate @people REALM; APP", []string{"/"}, []string{"/feed"}},
		{"same-name", "handle_path /admin/* {; basic_auth /admin/* USERS; mfa_gate /admin/* REALM; APP; }", []string{"/admin/admin/x"}, []string{"/admin/x"}},
		{"other-route", "uri /in/* strip_prefix /in; basic_auth USERS; mfa_gate /admin* REALM; APP", []string{"/admin/../x"}, []string{"/in/x"}},
		{"one-route-replace", "uri /in/* replace /in/ /; auth_throttle /in/* REALM; basic_auth /in/* USERS; mfa_gate /in/* REALM; APP", []string{"/in/x"}, []string{"/x"}},
		{"one-route-last", "auth_throttle /in/* REALM; basic_auth /in/* USERS; mfa_gate /in/* REALM; uri /in/* strip_prefix /in; APP", []string{"/in/x"}, []string{"/x"}},
		{"one-route", "uri /in/* strip_prefix /in; auth_throttle /in/* REALM; basic_auth /in/* USERS; mfa_gate /in/* REALM; APP", []string{"/in/x"}, []string{"/x"}},
	}
	sites := ""
	for _, c := range cases {
		sites += site(c.name, c.lines)
	}
	caddy := rig.Start(t, sites, withApp)
	for _, c := range cases {
		t.Log(c.name)
		alice := client(caddy, c.name).Basic("alice", right)
		for _, path := range c.gated {
			alice.Get(path).Want(403, "enroll_required")
		}
		for _, path := range c.open {
			alice.Get(path).Want(200, "app /")
		}
	}

	alice := client(caddy, "rewrite").Basic("alice", right)
	alice.Enrol("/admin/users")
	alice.Get("/admin/users").Want(200, "app /index.php?page=%2Fadmin%2Fusers")
}

func TestWideningKeepsCaddysOrder(t *testing.T) {
	t.Parallel()
	caddy := rig.New(t, site("a", "mfa_gate {; realm all; }; mfa_gate /a/* {; realm short; }; mfa_gate /a/b/* {; realm long; }"))
	adapted := caddy.CLI("adapt", "--config", caddy.Config).Stdout
	var order []string
	for _, match := range regexp.MustCompile(`"realm":"(\w+)"`).FindAllStringSubmatch(adapted, -1) {
		order = append(order, match[1])
	}
	if got := strings.Join(order, " "); got != "long short short long all" || !json.Valid([]byte(adapted)) {
		t.Errorf("the gates come in the order %q", got)
	}
}
