// Package apps tests the built-in profiles: against the real app where it can be run, else against a stand-in.
//
// Each real app has a file, which starts it once and describes it to the suites in throttle_test.go and gate_test.go.
// testdata/recipes has the long Caddyfiles that came before the profiles. Users have copied them, so they are tested too.
package apps

import (
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

const (
	right       = "right-password"
	newPassword = "the-password-after-a-change"

	formType      = "application/x-www-form-urlencoded"
	jsonType      = "application/json"
	multipartType = "multipart/form-data; boundary=b"

	limit = 5
)

var guesses atomic.Int64

// wrong gives a password that no one has tried, since the same wrong one counts only once.
func wrong() string { return "wrong-" + strconv.FormatInt(guesses.Add(1), 10) }

// app is a real app that runs on loopback.
type app struct {
	profile, address string
	// recipe guards it with its long recipe in place of its profile.
	recipe bool
	// checks is the app's own count of the passwords that it has checked.
	checks func() int
}

// eachWay runs a test with the app's profile, and with its long recipe.
func (a app) eachWay(t *testing.T, test func(*testing.T, app)) {
	t.Run("profile", func(t *testing.T) { test(t, a) })
	a.recipe = true
	t.Run("recipe", func(t *testing.T) { test(t, a) })
}

// direct gives a client that goes round Caddy.
func (a app) direct(t *testing.T) *rig.Client { return newClient(t, "http://"+a.address) }

// example gives the Caddyfile that the docs point to.
func (a app) example(t *testing.T) string {
	return rig.ReadFile(t, rig.Path(t, filepath.Join("examples", a.profile, "Caddyfile")))
}

var gateLine = regexp.MustCompile(`(?m)^\tmfa_gate .*\n`)

// guard starts a Caddy with the app's throttle and no counts.
func (a app) guard(t *testing.T) *rig.Caddy {
	t.Helper()
	if a.recipe {
		return a.behind(t, rig.ReadFile(t, filepath.Join("testdata", "recipes", a.profile+".caddyfile")))
	}
	return a.behind(t, gateLine.ReplaceAllString(a.example(t), ""))
}

// behind starts a Caddy in front of the app, and fails the test if the plugin warns about the Caddyfile.
func (a app) behind(t *testing.T, caddyfile string) *rig.Caddy {
	t.Helper()
	caddy := rig.Start(t, caddyfile, rig.Env("UPSTREAM", a.address))
	t.Cleanup(func() {
		for _, line := range caddy.Log("", "logger", "authguard", "level", "warn") {
			if line.Get("fix") != "" {
				t.Errorf("warning: %v", line)
			}
		}
	})
	return caddy
}

// wantChecks runs a step, during which the app must check exactly n passwords.
func (a app) wantChecks(t *testing.T, n int, step func()) {
	t.Helper()
	before := a.checks()
	step()
	if got := a.checks() - before; got != n {
		t.Errorf("the app checked %d passwords, want %d", got, n)
	}
}

// spelling is an unusual way to send a guess.
type spelling struct {
	name, method, path, contentType, body string
	header                                [2]string
}

func (s spelling) send(c *rig.Client) rig.Response {
	if s.header[0] != "" {
		c = c.With(s.header[0], s.header[1])
	}
	return c.Send(s.method, s.path, s.contentType, s.body)
}

// wantNoWayRound sends guesses from a client that has used up its limit. Those that work must be
// ones that the app checks when it gets them directly; the app may or may not check the others.
func (a app) wantNoWayRound(t *testing.T, limited, direct *rig.Client, working, others []spelling) {
	t.Helper()
	for _, s := range working {
		before := a.checks()
		if r := s.send(direct); a.checks() == before {
			t.Errorf("%s: the app does not take this for a login (status %d)", s.name, r.Status)
		}
	}
	for _, s := range append(others, working...) {
		before := a.checks()
		if r := s.send(limited); a.checks() != before {
			t.Errorf("%s: the app checked a guess past the limit (status %d)", s.name, r.Status)
		}
	}
}

func multipart(pairs ...string) string {
	var body strings.Builder
	for i := 0; i < len(pairs); i += 2 {
		body.WriteString("--b\r\nContent-Disposition: form-data; " + pairs[i] + "\r\n\r\n" + pairs[i+1] + "\r\n")
	}
	return body.String() + "--b--\r\n"
}

// find gives the first group of an expression's first match, or "".
func find(expression, text string) string {
	if match := regexp.MustCompile(expression).FindStringSubmatch(text); match != nil {
		return match[1]
	}
	return ""
}

// unfold joins the lines of a mail that quoted-printable has cut.
var unfold = strings.NewReplacer("=\r\n", "", "=\n", "", "=3D", "=").Replace
