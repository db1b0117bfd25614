// Package operate_test runs `caddy authguard` against real Caddy processes.
package operate_test

import (
	"encoding/json"
	"regexp"
	"strings"
	"testing"

	"github.com/pquerna/otp/hotp"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

const (
	password     = "right"
	firstSecret  = "the first secret of these tests"
	secondSecret = "the second secret of these tests"
	tokenSecret  = "GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ"
	// unknownUser is a path that answers 401 at once. For an unknown name basic_auth takes a second, and far longer with -race.
	unknownUser = "/unknown/"
)

// site is a Caddyfile with Basic between a throttle and a gate. Each field is extra lines for that block.
type site struct{ global, app, throttle, gate string }

func (s site) String() string {
	var users string
	for _, name := range []string{"alice", "ALICE", "bob", "carol", "dave", "erin", "José", `"Zoë Müller"`, "françois"} {
		users += name + " " + rig.Hash(password) + "\n"
	}
	return `{
		` + s.global + `
		authguard {
			` + s.app + `
		}
	}
	{$SITE} {
		auth_throttle {
			` + s.throttle + `
		}
		@checked not path ` + unknownUser + `*
		basic_auth @checked {
			` + users + `
		}
		mfa_gate @checked {
			` + s.gate + `
		}
		respond ` + unknownUser + `* 401
		respond "the app"
	}`
}

func quoted(secrets ...string) string { return `secret "` + strings.Join(secrets, `" "`) + "\"\n" }

type server struct {
	*rig.Caddy
	t *testing.T
}

func start(t *testing.T, s site, options ...rig.Option) server {
	t.Helper()
	return server{rig.Start(t, s.String(), options...), t}
}

func (s server) json(args ...string) (f rig.Fields) {
	s.t.Helper()
	rig.Must(s.t, json.Unmarshal([]byte(s.Operate(append(args, "--json")...)), &f))
	return f
}

func (s server) as(user string) *rig.Client { return s.Client().Basic(user, password) }

// guess sends wrong passwords that must all be looked at.
func (s server) guess(user, ip string, times int) {
	s.t.Helper()
	for range times {
		s.Client().From(ip).Basic(user, "wrong").Get("/").Want(401)
	}
}

// matches checks a text against patterns in which a space stands for any run of them.
func matches(t *testing.T, text string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		if !regexp.MustCompile("(?m)" + strings.ReplaceAll(pattern, " ", " +")).MatchString(text) {
			t.Errorf("no match for %q in:\n%.3000s", pattern, text)
		}
	}
}

func lacks(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if at := strings.Index(text, part); at >= 0 {
			t.Errorf("found %q in: %.600q", part, text[max(at-300, 0):])
		}
	}
}

func hotpCode(t *testing.T, secret string, counter uint64) string {
	t.Helper()
	code, err := hotp.GenerateCode(secret, counter)
	rig.Must(t, err)
	return code
}
