// Package apps tests the recipes in examples/: three against the real app, the rest against stand-ins.
package apps

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

const (
	right = "right-password"
	wrong = "wrong-password"

	formType      = "application/x-www-form-urlencoded"
	jsonType      = "application/json"
	multipartType = "multipart/form-data; boundary=b"

	limit = 5
)

// app is a real app that runs on loopback.
type app struct {
	recipe, address string
	// checks is the app's own count of the passwords that it has checked.
	checks func() int
}

func freeAddress(t *testing.T) string { return "127.0.0.1:" + strconv.Itoa(rig.Port(t)) }

// guard starts a Caddy with the app's recipe and no counts.
func (a app) guard(t *testing.T) *rig.Caddy {
	t.Helper()
	return startRecipe(t, a.recipe, a.address)
}

// startRecipe also fails the test if the plugin warns about the recipe.
func startRecipe(t *testing.T, recipe, upstream string) *rig.Caddy {
	t.Helper()
	caddy := rig.StartExample(t, recipe, rig.Env("UPSTREAM", upstream))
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

// install copies an app's files from testdata into a new folder.
func install(t *testing.T, name string) string {
	t.Helper()
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS(filepath.Join("testdata", name))))
	return dir
}

// recordedChecks counts the lines that the app has written to its file of checks.
func recordedChecks(t *testing.T, dir string) func() int {
	return func() int {
		text, err := os.ReadFile(filepath.Join(dir, "checks"))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			t.Error(err)
		}
		return strings.Count(string(text), "\n")
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
