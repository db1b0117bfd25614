package authguard

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	_ "github.com/caddyserver/caddy/v2/modules/standard"
)

var update = flag.Bool("update", false, "rewrite the JSON of the adapter fixtures")

func adapt(text string) ([]byte, error) {
	config, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(text), map[string]any{"filename": "Caddyfile"})
	return config, err
}

// validate provisions a configuration, as `caddy validate` does.
func validate(t *testing.T, config []byte) error {
	t.Helper()
	t.Setenv("XDG_DATA_HOME", t.TempDir())
	var c caddy.Config
	if err := json.Unmarshal(config, &c); err != nil {
		t.Fatal(err)
	}
	c.StorageRaw = fmt.Appendf(nil, `{"module":"file_system","root":%q}`, t.TempDir())
	c.Logging = &caddy.Logging{Logs: map[string]*caddy.CustomLog{"default": {BaseLog: caddy.BaseLog{WriterRaw: []byte(`{"output":"discard"}`)}}}}
	err := caddy.Validate(&c)
	if _, statErr := os.Stat(filepath.Join(caddy.AppDataDir(), appName)); statErr == nil {
		t.Error("validating made the plugin's data folder")
	}
	return err
}

func wantError(t *testing.T, err error, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if err == nil || !strings.Contains(err.Error(), text) {
			t.Errorf("got error %v, want one with %q", err, text)
		}
	}
}

func TestAdapterFixtures(t *testing.T) {
	files, _ := filepath.Glob("testdata/adapt/*.caddyfile")
	if len(files) == 0 {
		t.Fatal("no fixtures")
	}
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) {
			text, err := os.ReadFile(file)
			if err != nil {
				t.Fatal(err)
			}
			config, err := adapt(string(text))
			if err != nil {
				t.Fatal(err)
			}
			var got bytes.Buffer
			if err := json.Indent(&got, append(config, '\n'), "", "\t"); err != nil {
				t.Fatal(err)
			}
			golden := strings.TrimSuffix(file, "caddyfile") + "json"
			if *update {
				if err := os.WriteFile(golden, got.Bytes(), 0o644); err != nil {
					t.Fatal(err)
				}
			}
			if want, err := os.ReadFile(golden); err != nil || !bytes.Equal(got.Bytes(), want) {
				t.Errorf("differs from %s (%v):\n%s", golden, err, &got)
			}

			// As an editor on Windows saves it.
			saved, err := adapt("\uFEFF" + strings.ReplaceAll(string(text), "\n", "\r\n"))
			if err != nil || !bytes.Equal(saved, config) {
				t.Errorf("with a BOM and CRLF: %v\n%s", err, saved)
			}
		})
	}
}

func TestBadOptionNamesItsLineAndFix(t *testing.T) {
	// Each block opens on line 2 and has a line for each ";".
	for _, c := range []struct {
		head, lines string
		line        int
		want        string
	}{
		{"auth_throttle logon", "", 2, "the presets are login, register"},
		{"auth_throttle login api", "", 2, "auth_throttle [<matcher>] [<preset> | <app>]"},
		{"auth_throttle", "mode off;limits ip 5 1m", 4, `no option "limits" here; the options are count, csrf, delay`},
		{"auth_throttle", "limit ip 5", 3, "missing; write `limit <key> <max> <window> | <key> off`"},
		{"auth_throttle", "limit ip five 1m", 3, `"five" is not a whole number`},
		{"auth_throttle", "limit ip -1 1m", 3, "must not be negative"},
		{"auth_throttle", "limit ip 5 60", 3, `"60" is not a duration`},
		{"auth_throttle", "limit ip 5 9999d", 3, "from 1ms to 3650d"},
		{"auth_throttle", "limit address 5 1m", 3, "ip, user, ip+user or a placeholder"},
		{"auth_throttle", "limit ip 5 1m;limit ip 50 1h", 4, "second handler with another name"},
		{"auth_throttle", "limit ip 5 1m {;}", 3, "takes no block"},
		{"auth_throttle", "delay user 5 30s 2s", 3, "must not be shorter"},
		{"auth_throttle", "lockout user 0 1h", 3, "above zero"},
		{"auth_throttle", "lockout user 5 1h 1m", 3, "must not be shorter"},
		{"auth_throttle", "lockout user 5 forever 1d", 3, "not both"},
		{"auth_throttle", "lockout password 5 1h", 3, "only a limit counts by password"},
		{"auth_throttle", "limit password 101 1h", 3, "from 1 to 100"},
		{"auth_throttle", "password pw", 3, "write `password field <name>...`"},
		{"auth_throttle", "password field pw", 2, "read from the credentials"},
		{"auth_throttle", "username field user;password field user", 4, "has another use"},
		{"auth_throttle", "csrf token", 2, "password field password"},
		{"auth_throttle", "username field user;success status 302;limit password 5 1h", 2, "password field password"},
		{"mfa_gate", "limit password 5 1h", 3, "only auth_throttle"},
		{"mfa_gate", "lockout user 5 1h 1d", 3, "only auth_throttle"},
		{"auth_throttle", "realm {host}", 3, "needs the values that it may take"},
		{"auth_throttle", "realm {host} *", 3, "neither a name nor a pattern"},
		{"auth_throttle", "realm a b", 3, "only a placeholder takes a list"},
		{"auth_throttle", "realm a;realm b", 4, "realm comes twice"},
		{"auth_throttle", "username field", 3, "field with one or more names"},
		{"auth_throttle", "username value alice", 3, "takes a placeholder"},
		{"auth_throttle", "username header", 3, "one of basic, field, value, none"},
		{"auth_throttle", "username field user", 2, "for example: success status 302"},
		{"auth_throttle device_code", "", 2, "for example: success status 302"},
		{"auth_throttle", "success", 3, "the condition is empty"},
		{"auth_throttle", "success status", 3, "the condition is empty"},
		{"auth_throttle", "success status 20", 3, "neither a status code nor a class"},
		{"auth_throttle", "success status 9xx", 3, "status 9"},
		{"auth_throttle", "success redirect /", 3, "no such condition"},
		{"auth_throttle", "success {;status 200;header Location;}", 5, "write `header <name> <pattern>`"},
		{"auth_throttle", "username none;success status 200;repeats once", 2, "only with username basic"},
		{"auth_throttle", "only grant_type", 3, "write `only <field> <value>...`"},
		{"auth_throttle", "count some", 3, "one of failures, all"},
		{"auth_throttle", "trust 0", 3, "write `trust <duration> | off`"},
		{"auth_throttle", "max_body 0", 3, "such as 64KiB"},
		{"auth_throttle", "ipv6_prefix 129", 3, "from 1 to 128"},
		{"auth_throttle", "quota_headers on", 3, "too many arguments"},
		{"auth_throttle", "override alice {;}", 3, "override realm|user <name>"},
		{"auth_throttle", "override user a {;mode off;}", 4, "the options are delay, limit, lockout"},
		{"auth_throttle", "override user a {;limit ip 1 1m;};override user A {;limit ip 2 1m;}", 6, "comes twice"},
		{"auth_throttle", "limit {a} 1 1m;limit {b} 1 1m;limit {c} 1 1m;limit {d} 1 1m;limit {e} 1 1m;limit {f} 1 1m", 2, "9 different keys"},
		{"mfa_gate admin", "", 2, "a path matcher starts with /"},
		{"mfa_gate", "user alice", 3, "everyone would share one account"},
		{"mfa_gate", "email a@example.com", 3, "everyone would share one address"},
		{"mfa_gate", "issuer a:b", 3, "no colon"},
		{"mfa_gate", "trusted_networks lan", 3, "takes ranges such as"},
		{"mfa_gate", "trusted_networks 10.0.0.0/8 ::/0", 3, "is everyone"},
		{"mfa_gate", "factors totp sms", 3, "one of totp, hotp, passkey, email"},
		{"mfa_gate", "enroll never", 3, "one of self, invite, optional"},
		{"mfa_gate", "reauth localhost:9091", 3, "http:// or https://"},
		{"mfa_gate", "totp {;digits 6;period 1500ms;}", 5, "whole seconds"},
		{"mfa_gate", "totp {;digits 9;}", 4, "6, 7 or 8"},
		{"mfa_gate", "totp {;algorithm MD5;}", 4, "SHA1, SHA256, SHA512"},
		{"mfa_gate", "cookie_domain https://example.com", 3, "such as example.com"},
		{"mfa_gate", "mode observe", 3, "one of enforce, off"},
		{"authguard", "store sqlite", 3, "one of bolt, memory, redis"},
		{"authguard", "store redis", 3, "needs a URL"},
		{"authguard", "store memory /tmp/x", 3, "too many arguments"},
		{"authguard", "store redis redis://localhost {;db 2;}", 4, "the options are ca_file"},
		{"authguard", "secret", 3, "write `secret <current> [<older>...]`"},
		{"authguard", "max_keys 3", 3, "at least 16"},
		{"authguard", "log_names none", 3, "one of plain, hash"},
		{"authguard", "smtp smtp://localhost", 3, "write `smtp <url> <from-address>`"},
		{"authguard", "log_names hash;};authguard {;log_names plain", 5, "join the two blocks"},
	} {
		t.Run(c.head+" "+c.lines, func(t *testing.T) {
			site := ":8080 {"
			if c.head == appName {
				site = "{"
			}
			_, err := adapt(fmt.Sprintf("%s\n%s {\n%s\n}\n}\n", site, c.head, strings.ReplaceAll(c.lines, ";", "\n")))
			wantError(t, err, c.want, fmt.Sprintf("Caddyfile:%d", c.line))
		})
	}
}

func TestProvision(t *testing.T) {
	t.Setenv("GOOD_SECRET", "a secret that is long enough")
	for _, c := range []struct{ global, site, want string }{
		{"", "auth_throttle\nmfa_gate", ""},
		{"secret {env.GOOD_SECRET} {braces}-are-plain-text", "mfa_gate", ""},
		{"secret short", "", "needs at least 16"},
		{"secret {env.NO_SUCH_SECRET}", "", "{env.NO_SUCH_SECRET} is unset"},
		{"secret {file./no/such/file}", "", "{file./no/such/file} is unset, empty or unreadable"},
		{"store redis redis://127.0.0.1:1", "", "needs the same secret on every instance"},
		{"store redis http://127.0.0.1:1\nsecret {env.GOOD_SECRET}", "", "the Redis URL"},
		{"smtp mail.example.com a@example.com", "", "smtp:"},
		{"", "mfa_gate {\nfactors email\n}", "smtp <url> <from-address>"},
		{"", "mfa_gate {\noverride user a {\nfactors email\n}\n}", "smtp <url> <from-address>"},
		{"", "mfa_gate /a {\nenroll invite\n}\nmfa_gate /b", "in all of them or in none"},
		{"", "mfa_gate /a {\nrealm {host} *.example\nenroll invite\n}\nmfa_gate /b {\nrealm A.example\n}", "realm a.example disagree"},
		{"", "mfa_gate /a {\nrealm a\nenroll invite\n}\nmfa_gate /b", ""},
	} {
		t.Run(c.global+c.site, func(t *testing.T) {
			config, err := adapt(fmt.Sprintf("{\nauthguard {\n%s\n}\n}\n:8080 {\n%s\n}\n", c.global, c.site))
			if err != nil {
				t.Fatal(err)
			}
			if err := validate(t, config); c.want != "" {
				wantError(t, err, c.want)
			} else if err != nil {
				t.Error(err)
			}
		})
	}
}

func TestJSONIsCheckedToo(t *testing.T) {
	for handler, want := range map[string]string{
		`"auth_throttle","limit":[{"key":"ip","max":5}]`:                                       "the window must be",
		`"auth_throttle","limit":[{"key":"ip","off":true,"max":5}]`:                            "takes no numbers",
		`"auth_throttle","lockout":[{"key":"ip","failures":1,"duration":"1h","forever":true}]`: "not both",
		`"auth_throttle","success":[{}]`:                                                       "the condition is empty",
		`"auth_throttle","username":{"from":"none"}`:                                           "success status 302",
		`"auth_throttle","override":[{"realm":"a","user":"b"}]`:                                "one realm or one user",
		`"auth_throttle","trust":"-1h"`:                                                        "trust must be",
		`"auth_throttle","windows":[]`:                                                         "unknown field",
		`"mfa_gate","factors":[""]`:                                                            "a factor must be",
		`"mfa_gate","session":-1`:                                                              "session must be",
		`"mfa_gate","realm_values":["a"]`:                                                      "only a placeholder",
	} {
		t.Run(handler, func(t *testing.T) {
			config := `{"apps":{"http":{"servers":{"s":{"routes":[{"handle":[{"handler":` + handler + `}]}]}}}}}`
			wantError(t, validate(t, []byte(config)), want)
		})
	}
}

// FuzzCaddyfile demands that whatever the parser accepts, the JSON's own check accepts too.
func FuzzCaddyfile(f *testing.F) {
	f.Add("limit ip 5 1m\nsuccess {\nstatus 2xx\n}\noverride user a {\nlockout user 1 forever\n}")
	f.Add("realm {a} *.b\nusername field a.b\nonly a b\nsuccess json a *\ntrust off\nopaque 1s\nmax_body 1KiB")
	f.Fuzz(func(t *testing.T, lines string) {
		if strings.Contains(lines, "import") { // which would read files
			return
		}
		config, err := adapt(":80 {\nauth_throttle {\n" + lines + "\n}\n}")
		_, handler, _ := bytes.Cut(config, []byte(`"handle":[`))
		var parsed Throttle
		if err != nil || json.NewDecoder(bytes.NewReader(handler)).Decode(&parsed) != nil {
			return
		}
		if _, err := parsed.newEngine(nil); err != nil {
			t.Errorf("%s: %v", config, err)
		}
	})
}
