package authguard

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/internal/profile"
)

func TestAMistakeInAProfileNamesItsLine(t *testing.T) {
	const login = "login /login {;username field user;success status 302;};"
	// The app's block opens on line 3, and has a line for each ";".
	for _, c := range []struct {
		lines string
		line  int
		want  string
	}{
		{"session sid", 3, "needs a login or throttle block"},
		{"login login {;}", 4, `"login" is not a path`},
		{"login {;username none;success status 302;}", 4, "needs a path"},
		{"login /login {;username field user;}", 4, "success status 302"},
		{"login /login {;limit ip five 1m;}", 5, "not a whole number"},
		{"login /login {;path_regexp (;}", 5, "missing closing )"},
		{"login /login {;realm other;}", 5, `no option "realm"`},
		{"login /login {;username none;named_only;}", 6, "only with username field"},
		{login + "sesion sid", 8, `no option "sesion"`},
		{login + "session", 8, "write `session <cookie>...`"},
		{login + "session *", 8, "name the cookies"},
		{login + "session sid=1", 8, "not the name of a cookie"},
		{login + "who /me xml name", 8, "who is <path> json"},
		{login + "who api/me json name", 8, "such as /api/me"},
		{login + "who /me json a..b", 8, "empty step"},
		{login + "who /me body Hello", 8, "needs a group"},
		{login + "who login;who fixed admin", 9, "who comes twice"},
		{login + "session sid;who cookie other (.*)", 3, "which no session line names"},
		{login + "who login;id id", 3, "id needs a who line that asks"},
		{login + "deny /rpc field", 8, "write `deny <path> [field <name>]`"},
		{login + "basic token [", 8, "missing closing ]"},
		{login + "basic all", 8, "any, or token"},
		{login + "};app shop {;" + login, 9, "comes twice"},
		{login + "};app login {", 9, "not the name of a preset"},
	} {
		t.Run(c.lines, func(t *testing.T) {
			_, err := adapt(fmt.Sprintf("{\nauthguard {\napp shop {\n%s\n}\n}\n}\n", strings.ReplaceAll(c.lines, ";", "\n")))
			wantError(t, err, c.want, fmt.Sprintf("Caddyfile:%d", c.line))
		})
	}
}

func TestUsingAProfile(t *testing.T) {
	for sites, want := range map[string]string{
		":81, :82 {;auth_throttle gitea;handle /a/* {;mfa_gate gitea;};handle {;mfa_gate gitea;};}": "",
		":81 {;mfa_gate gitea {;realm a;};};:82 {;mfa_gate gitea {;realm a;};}":                     "",
		":81 {;mfa_gate gitea;};:82 {;mfa_gate gitea;}":                                             "each must name its realm",
		":81 {;auth_throttle gitea;};:82 {;auth_throttle gitea {;realm b;};}":                       "each must name its realm",
		":81 {;auth_throttle gitae;}":                                                               "the apps are code-server, django",
		":81 {;mfa_gate gitae;}":                                                                    `there is no app "gitae"`,
		":81 {;mfa_gate jellyfin;}":                                                                 "cannot follow the login of jellyfin",
		":81 {;mfa_gate gitea {;user {host};};}":                                                    "remove the user line",
		":81 {;mfa_gate gitea {;email {http.auth.user.id}@example.com;};}":                          "write {http.authguard.user}",
		":81 {;mfa_gate gitea {;prefix git/;};}":                                                    "such as /git",
		":81 {;mfa_gate {;prefix /git;};}":                                                          "prefix needs an app's name",
	} {
		t.Run(sites, func(t *testing.T) {
			_, err := adapt(strings.ReplaceAll(sites, ";", "\n"))
			if want != "" {
				wantError(t, err, want)
			} else if err != nil {
				t.Error(err)
			}
		})
	}
}

func TestEveryBuiltinProfileLoads(t *testing.T) {
	for _, name := range profile.BuiltinNames() {
		t.Run(name, func(t *testing.T) {
			text, _ := profile.Builtin(name)
			// A copy of it, under another name, is a profile like any user's.
			copied := strings.Replace(string(text), "app "+name+" {", "app copy {", 1)
			for app, global := range map[string]string{name: "", "copy": copied} {
				site := func(guards string) string {
					return fmt.Sprintf("{\nauthguard {\n%s\n}\n}\n:8080 {\n%s\n}\n", global, guards)
				}
				config, err := adapt(site("auth_throttle " + app + "\nmfa_gate " + app))
				if !bytes.Contains(text, []byte("\n\twho ")) {
					wantError(t, err, "mfa_gate cannot follow the login of "+app, "Use auth_throttle "+app+" alone")
					config, err = adapt(site("auth_throttle " + app))
				}
				if err != nil {
					t.Fatal(err)
				}
				if err := validate(t, config); err != nil {
					t.Error(err)
				}
			}
		})
	}
}
