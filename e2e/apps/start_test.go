package apps

import (
	"cmp"
	"errors"
	"io/fs"
	"net/http"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// installed gives the folder of an app that .ci/install-apps has installed. Without it, the test skips, or fails when CI=true.
func installed(t *testing.T, name string) string {
	t.Helper()
	home, _ := os.UserHomeDir() // without one, the app is not found
	dir := filepath.Join(cmp.Or(os.Getenv("AUTHGUARD_APPS"), filepath.Join(home, ".cache", "authguard-apps")), name)
	if _, err := os.Stat(filepath.Join(dir, "installed")); err != nil {
		stop := t.Skipf
		if os.Getenv("CI") == "true" {
			stop = t.Fatalf
		}
		stop("%s is missing; install it (.ci/install-apps %s)", name, name)
	}
	return dir
}

// home is the folder in which an app runs.
type home struct {
	t *testing.T
	// address is the host and port of @PORT@, and second those of @PORT2@.
	dir, address, second string
	env                  []string
}

// newHome copies testdata/<name> into a new folder, and fills in @DIR@, @PORT@ and the like, with more given as pairs.
func newHome(t *testing.T, name string, pairs ...string) *home {
	t.Helper()
	dir, err := os.MkdirTemp("", name) // t.TempDir can be too long for a socket's path
	rig.Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	me, err := user.Current()
	rig.Must(t, err)
	port, second := strconv.Itoa(rig.Port(t)), strconv.Itoa(rig.Port(t))
	fill := strings.NewReplacer(append(pairs, "@DIR@", dir, "@USER@", me.Username, "@PASSWORD@", right,
		"@PORT@", port, "@PORT2@", second, "@PORT3@", strconv.Itoa(rig.Port(t)))...)
	h := &home{t: t, dir: dir, address: "127.0.0.1:" + port, second: "127.0.0.1:" + second,
		env: []string{"HOME=" + dir, "TMPDIR=" + dir, "LANG=C.UTF-8", "PATH=" + os.Getenv("PATH")}}

	files := os.DirFS(filepath.Join("testdata", name))
	rig.Must(t, fs.WalkDir(files, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		text, err := fs.ReadFile(files, path)
		h.write(path, fill.Replace(string(text)))
		return err
	}))
	return h
}

func (h *home) path(name string) string { return filepath.Join(h.dir, name) }

func (h *home) write(name, text string) {
	h.t.Helper()
	rig.Must(h.t, os.MkdirAll(filepath.Dir(h.path(name)), 0o700))
	rig.Must(h.t, os.WriteFile(h.path(name), []byte(text), 0o600))
}

// read gives "" for a file that is not there yet.
func (h *home) read(name string) string {
	text, err := os.ReadFile(h.path(name))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		h.t.Error(err)
	}
	return string(text)
}

// recordedChecks counts the lines that the app has written to its file of checks.
func (h *home) recordedChecks() int { return strings.Count(h.read("checks"), "\n") }

// usePrograms puts an installed app's programs first in PATH, and gives their folder.
func (h *home) usePrograms(installed string) string {
	bin := filepath.Join(installed, "bin")
	h.env = append(h.env, "PATH="+bin+string(os.PathListSeparator)+os.Getenv("PATH"))
	return bin
}

func (h *home) command(program string, args ...string) *exec.Cmd {
	cmd := rig.Command(program, args...)
	cmd.Dir, cmd.Env = h.dir, h.env
	return cmd
}

// spawn starts a server that is asked to stop at the end, so that it takes its children with it.
func (h *home) spawn(program string, args ...string) *rig.Process {
	h.t.Helper()
	server := rig.Spawn(h.t, h.command(program, args...))
	h.t.Cleanup(func() {
		server.Stop()
		if output := server.Output(); h.t.Failed() {
			h.t.Logf("the end of the output of %s:\n%s", filepath.Base(program), output[max(0, len(output)-2000):])
		}
	})
	return server
}

// serve starts the app, and waits until a page of it is there.
func (h *home) serve(page, program string, args ...string) *rig.Process {
	h.t.Helper()
	server := h.spawn(program, args...)
	server.WaitListening("tcp", h.address)
	c := rig.NewClient(h.t, "http://"+h.address)
	rig.Eventually(h.t, page, func() bool {
		r, err := c.Do(c.Request(http.MethodGet, page, nil))
		return err == nil && r.Status == http.StatusOK
	})
	return server
}
