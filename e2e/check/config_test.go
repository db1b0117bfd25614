package check_test

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

type finding struct{ Problem, Fix, Site, About string }

func findingsOf(t *testing.T, result rig.Result) []finding {
	t.Helper()
	var report struct{ Findings []finding }
	if err := json.Unmarshal([]byte(result.Stdout), &report); err != nil || result.Code != min(len(report.Findings), 1) {
		t.Fatalf("exit %d, %v:\n%s%s", result.Code, err, result.Stdout, result.Stderr)
	}
	return report.Findings
}

const (
	password = "basic_auth USERS; "
	gate     = "mfa_gate REALM; "
	sso      = "forward_auth localhost:1 {; uri /check; copy_headers Remote-User; }; "
)

// configCases has a site's lines, and part of its one finding and of the fix, or nothing for a sound site.
var configCases = [][3]string{
	{"route {; " + password + "APP; " + gate + "}", "mfa_gate never runs, since it stands after", "above reverse_proxy"},
	{"route {; " + password + "reverse_proxy /app/* {$UPSTREAM}; " + gate + "respond 404; }", "mfa_gate never runs, since it stands after", "above"},
	{"route {; APP; auth_throttle /login* FORM; }", "auth_throttle never runs", "above"},
	{password + "handle /a/* {; mfa_gate /b* REALM; APP; }", "no request gets to it", "inside the handle block"},
	{password + "mfa_gate /admin REALM; APP", "covers /admin alone", "/admin*"},
	{password + "handle /admin {; " + gate + "file_server; }; file_server", "covers /admin alone", "/admin*"},
	{"handle_path /app/* {; " + password + "mfa_gate /app/admin* REALM; APP; }", "repeats the prefix /app", "mfa_gate /admin*"},
	{"handle_path /app/* {; " + password + "mfa_gate /app/* REALM; APP; }", "repeats the prefix /app", "mfa_gate /*"},
	{gate + "APP", "no first factor before it, so", "basic_auth"},
	{gate + "handle {; " + password + "APP; }", "no first factor", "same block"},
	{sso + gate + "APP", "no first factor", "user {rp.header.Remote-User}"},
	{"basic_auth /admin* USERS; " + gate + "APP", "no first factor before it on some paths", "covers all"},
	{"rewrite * /index.php; basic_auth /admin* USERS; mfa_gate /admin* REALM; APP", "no first factor", "covers all"},
	{"try_files {path} /index.php; handle /login* {; auth_throttle FORM; }; APP", "auth_throttle never sees /login*", "auth_throttle /login*"},
	{password + "handle /api/* {; APP; }; handle {; " + gate + "APP; }", "/../api/x reaches", "out of the handle blocks"},
	{password + gate + "APP; handle_errors {; APP; }", "handle_errors proxies", "fixed path"},
	{password + gate + "reverse_proxy localhost:9; handle_errors 401 {; reverse_proxy 127.0.0.1:9; }", "handle_errors proxies", "fixed path"},
	{password + "mfa_gate {; realm THIS; cookie_domain home.arpa; }; APP", "browsers refuse a cookie", "apps.home.arpa"},
	{password + "mfa_gate {; realm THIS; cookie_domain lan; }; APP", "browsers refuse a cookie", "apps.lan"},
	{password + "mfa_gate {; realm THIS; cookie_domain example.com; }; APP", "does not cover", "remove cookie_domain"},
	{password + "handle {; auth_throttle REALM; APP; }", "runs after authentication", "same block"},
	{"auth_throttle REALM; APP", "no success line", "success status"},
	{"auth_throttle /login* {; realm THIS; username field user; success status 2xx 3xx; }; APP", "both a 200 and a redirect", "success status 302"},
	{password + "mfa_gate {; realm THIS; override realm typo {; session 1h; }; }; APP", "an override names a realm", "correct"},
	{password + "uri /in/* strip_prefix /in; mfa_gate /in/admin* REALM; APP", "mfa_gate never sees /in/admin*", "route block"},
	{password + "handle {; auth_form REALM; APP; }", "still get the Basic pop-up", "same block"},
	{"auth_form REALM; handle /admin* {; auth_form {; realm THIS; session 5m; }; " + password + "APP; }", "behind another auth_form", "do not overlap"},
	{"auth_form REALM; file_server", "nothing after auth_form checks", "basic_auth"},
	{"auth_form {; realm THIS; cookie_domain lan; }; " + password + "APP", "browsers refuse a cookie", "apps.lan"},
	{"handle /api/* {; reverse_proxy localhost:11; }; handle {; mfa_gate gitea REALM; reverse_proxy localhost:11; }", "covers only part of the routes", "no matcher"},
	{"mfa_gate gitea REALM; reverse_proxy localhost:12; }; http://inner.test:{$PORT} {; reverse_proxy 127.0.0.1:12", "covers only part of the routes", "every site"},
	{"mfa_gate gitea REALM; reverse_proxy localhost:13; handle_errors {; reverse_proxy localhost:13; }", "handle_errors proxies", "fixed path"},
	{"root * /srv; " + password + gate + "file_server; handle_errors {; @404 expression {err.status_code} == 404; rewrite @404 /404.html; file_server; }", "gets a gated file", "rewrite *"},
	{password + gate + "file_server; handle_errors {; try_files {path} /error.html; file_server; }", "gets a gated file", "rewrite *"},
	{"auth_throttle /admin REALM; basic_auth /admin* USERS; APP", "without auth_throttle on paths such as /admin/x", "same matcher"},
	{"handle /a* {; auth_throttle REALM; " + password + "APP; }; handle {; " + password + "APP; }", "without auth_throttle on paths such as /other/path", "each basic_auth"},
	{password + "@admin host admin.example.com; mfa_gate @admin REALM; APP", `no request for ["admin.example.com"] gets to it`, "host matcher"},

	{"auth_throttle gitea REALM; mfa_gate gitea REALM; mfa_gate /admin* gitea {; realm THIS; factors passkey; }; reverse_proxy localhost:14"},
	{"handle_path /git/* {; auth_throttle gitea REALM; mfa_gate gitea REALM; reverse_proxy localhost:15; }; APP"},
	{"auth_throttle wordpress REALM; mfa_gate wordpress REALM; php_fastcgi localhost:16; file_server"},
	{"auth_form REALM; auth_throttle REALM; " + password + gate + "APP"},
	{"auth_form REALM; APP"},
	{"auth_throttle REALM; " + password + gate + "APP"},
	{password + "@people not path /api/* /.well-known/*; mfa_gate @people REALM; APP"},
	{password + "@admin path /admin /admin/*; mfa_gate @admin REALM; APP"},
	{password + "mfa_gate /secret.html REALM; file_server"},
	{password + "rewrite * /index.php?page={path}; mfa_gate /admin* REALM; APP"},
	{"try_files {path} /index.php?{query}; auth_throttle /login* FORM; php_fastcgi localhost:9"},
	{"basic_auth /admin* USERS; mfa_gate /admin* REALM; APP"},
	{"@out not remote_ip 10.0.0.0/8; basic_auth @out USERS; mfa_gate @out REALM; APP"},
	{"@out {; not remote_ip 10.0.0.0/8; not path /api/*; }; " + password + "mfa_gate @out REALM; APP"},
	{"handle /health {; respond 200; }; handle {; " + password + gate + "APP; }"},
	{"handle /other/* {; reverse_proxy localhost:9; }; handle {; " + password + gate + "APP; }"},
	{"handle_path /api/* {; APP; }; handle {; " + password + gate + "APP; }"},
	{"route {; respond /health 200; " + password + gate + "APP; }"},
	{"invoke password; route {; " + gate + "APP; }"},
	{sso + "mfa_gate {; realm THIS; user {rp.header.Remote-User}; enroll invite; }; APP"},
	{password + gate + "APP; handle_errors {; rewrite * /errors/{err.status_code}.html; APP; }"},
	{password + gate + "APP; handle_errors {; reverse_proxy localhost:9; }"},
	{password + "mfa_gate {; realm THIS; cookie_domain THIS.test; }; APP"},
	{password + "@id path_regexp ^/users/[0-9]+/edit$; mfa_gate @id REALM; APP"},
	{"mfa_gate {; realm THIS; mode off; }; APP"},
	{password + gate + "file_server; handle_errors {; rewrite * /{err.status_code}.html; file_server; }"},
	{password + gate + "file_server; handle_errors {; try_files /{err.status_code}.html /error.html; file_server; }"},
	{"root * /srv; " + password + gate + "file_server; handle_errors {; root * /errors; file_server; }"},
	{"auth_throttle /admin* REALM; basic_auth /admin* USERS; APP"},
	{"@out not remote_ip 10.0.0.0/8; auth_throttle @out REALM; " + password + "APP"},
	{"auth_throttle /login* FORM; " + password + "APP"},
	{password + "@own host THIS.test; mfa_gate @own REALM; APP; }; http://snippet.test:{$PORT} {; @own host THIS.test; mfa_gate @own REALM"},
}

func TestLoadAndCheckFindTheSame(t *testing.T) {
	t.Parallel()
	sites := "&(password) {\n" + expand("", password) + "}\n"
	for i, c := range configCases {
		sites += site(fmt.Sprint("s", i), c[0])
	}
	caddy := rig.New(t, sites, withApp)
	found := findingsOf(t, caddy.CLI("authguard", "check", "--config", caddy.Config, "--json"))
	if _, err := os.Stat(filepath.Join(caddy.DataDir, "authguard")); err == nil {
		t.Error("check has made a store")
	}

	for i, c := range configCases {
		own := slices.DeleteFunc(slices.Clone(found), func(f finding) bool {
			isOwn := strings.HasPrefix(f.About+",", fmt.Sprintf("realm s%d,", i)) || f.About == "override typo" && strings.Contains(c[0], "typo")
			return !isOwn
		})
		if len(own) != min(len(c[1]), 1) || len(own) == 1 && (!strings.Contains(own[0].Problem, c[1]) || !strings.Contains(own[0].Fix, c[2])) {
			t.Errorf("%s\nhas the findings %+v\nwant %q with the fix %q", c[0], own, c[1], c[2])
		}
	}

	caddy.Restart()
	var logged, printed []string
	for _, line := range caddy.Log("", "level", "warn") {
		if line.Get("fix") != "" {
			logged = append(logged, line.Get("site")+line.Get("msg")+line.Get("fix"))
		}
	}
	for _, f := range found {
		printed = append(printed, f.Site+f.Problem+f.Fix)
	}
	slices.Sort(logged)
	slices.Sort(printed)
	if !slices.Equal(logged, printed) {
		t.Errorf("the load logs\n%s\nbut check prints\n%s", strings.Join(logged, "\n"), strings.Join(printed, "\n"))
	}
}

func TestCheckPrintsEachSite(t *testing.T) {
	t.Parallel()
	caddy := rig.New(t, expand("wiki", `
		wiki.example.com, docs.example.com {
			auth_throttle REALM; basic_auth USERS
			@people not path /api/* /feed
			mfa_gate @people REALM
			reverse_proxy localhost:8000
			tls /no/such/cert /no/such/key
			log {; output file {$DIR}/access.log; }
		}
		app.example.net {
			@people not path /api/*
			auth_form {; realm app; }
			basic_auth @people USERS
			mfa_gate @people {; realm app; override user bob {; enroll optional; }; }
			reverse_proxy localhost:8002
		}
		*.example.org {
			@shop host shop.example.org
			handle @shop {
				auth_throttle /login* {; realm shop; username field email; success status 302; }
				reverse_proxy localhost:8001
			}
			handle {; abort; }
		}`))
	result := caddy.CLI("authguard", "check", "--config", caddy.Config)
	const want = `*.example.org
  throttled  nothing
  gated      nothing
  open       nothing

app.example.net
  throttled  nothing
  gated      everything else (realm app, enroll self, optional for bob)
  open       /api/* (localhost:8002, with no password unless the app asks for one)

docs.example.com, wiki.example.com
  throttled  everything (realm wiki, Basic logins)
  gated      everything else (realm wiki, enroll self)
  open       /api/*, /feed (localhost:8000, behind a password alone)

shop.example.org
  throttled  /login* (realm shop, logins by the field email)
  gated      nothing
  open       everything (localhost:8001)

No findings.
`
	if result.Code != 0 || result.Stdout != want {
		t.Errorf("exit %d:\n%s%s", result.Code, result.Stdout, result.Stderr)
	}
	if _, err := os.Stat(filepath.Join(caddy.Dir, "access.log")); err == nil {
		t.Error("check has made a log file")
	}

	for config, want := range map[string]string{
		"{$SITE} {\nrespond hi\n}":              "Finding: no request meets an auth_throttle or an mfa_gate\n  Fix: add",
		"{$SITE} {\nmfa_gate {\nnonsense\n}\n}": "nonsense",
		`{"apps":{"http":{"servers":{"a":{"listen":[":1"],"routes":[{"handle":[{"handler":"rewrite","uri":"/index.php"}]},
			{"match":[{"path":["/login*"]}],"handle":[{"handler":"auth_throttle","preset":"api"}]},{"handle":[{"handler":"file_server"}]}]}}}}}`: "never sees /login*",
	} {
		caddy.Configure(config)
		if result := caddy.CLI("authguard", "check", "--config", caddy.Config); result.Code != 1 || !strings.Contains(result.Stdout+result.Stderr, want) {
			t.Errorf("exit %d, and no %q in:\n%s%s", result.Code, want, result.Stdout, result.Stderr)
		}
	}
}

func TestASiteWithTooManyConditionsLoads(t *testing.T) {
	t.Parallel()
	lines := password + gate + "APP; "
	for i := range 40 {
		lines += fmt.Sprintf("@h%[1]d header X-%[1]d 1; uri @h%[1]d replace a b; ", i)
	}
	caddy := rig.Start(t, site("many", lines), withApp)
	client(caddy, "many").Basic("alice", right).Get("/").Want(403)
	if result := caddy.CLI("authguard", "check", "--config", caddy.Config); !strings.Contains(result.Stdout, "too many conditions") {
		t.Errorf("check does not say that it gave up:\n%s", result.Stdout)
	}
}

func TestTheExamplesHaveNoFindings(t *testing.T) {
	t.Parallel()
	caddy := rig.New(t, "")
	files, _ := filepath.Glob(rig.Path(t, "examples/*/Caddyfile"))
	if len(files) == 0 {
		t.Fatal("there are no examples")
	}
	for _, file := range files {
		if found := findingsOf(t, caddy.CLI("authguard", "check", "--config", file, "--json")); len(found) > 0 {
			t.Errorf("%s: %+v", file, found)
		}
	}
}
