package rig

import (
	"cmp"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
)

// Caddy is one instance. Its Stop, Kill, Output and PID come from the process, which is nil until the first start.
// Start and stop it from the test's own goroutine.
type Caddy struct {
	*Process
	// URL is {$SITE}.
	URL string
	// Admin is the host and port of the admin API.
	Admin string
	// Dir is {$DIR}, and DataDir Caddy's data folder within it.
	Dir, DataDir string
	// Config is the name of the configuration file.
	Config string

	t        testing.TB
	verbatim bool
	binary   string
	mu       sync.Mutex
	env      map[string]string
}

// Start runs Caddy with a Caddyfile, and returns once it serves.
func Start(t testing.TB, caddyfile string, options ...Option) *Caddy {
	t.Helper()
	c := New(t, caddyfile, options...)
	c.Restart()
	return c
}

// StartExample is Start for examples/<name>/Caddyfile.
func StartExample(t testing.TB, name string, options ...Option) *Caddy {
	t.Helper()
	text, err := os.ReadFile(Path(t, filepath.Join("examples", name, "Caddyfile")))
	must(t, err)
	return Start(t, string(text), options...)
}

// StartFails runs Caddy with a Caddyfile that must not start, and gives its output.
func StartFails(t testing.TB, caddyfile string, options ...Option) string {
	t.Helper()
	return New(t, caddyfile, options...).RestartFails()
}

// New prepares an instance without starting it; Restart does that.
func New(t testing.TB, caddyfile string, options ...Option) *Caddy {
	t.Helper()
	dir := t.TempDir()
	c := &Caddy{t: t, Dir: dir, DataDir: filepath.Join(dir, "data", "caddy"), Admin: "127.0.0.1:" + strconv.Itoa(Port(t))}
	c.env = map[string]string{
		asCaddy: "1", "GORACE": "atexit_sleep_ms=0", "PATH": os.Getenv("PATH"), "CADDY_ADMIN": c.Admin,
		"DIR": dir, "HOME": dir, "XDG_DATA_HOME": filepath.Dir(c.DataDir), "XDG_CONFIG_HOME": filepath.Join(dir, "config"),
	}
	c.Setenv("SITE", "http://127.0.0.1:{$PORT}")
	for _, option := range options {
		option(c)
	}
	c.URL = c.Var("SITE")
	c.Configure(caddyfile)
	return c
}

// Restart starts Caddy with the data that it has, after a clean stop if it runs.
func (c *Caddy) Restart() {
	c.t.Helper()
	if up, output := c.launch(); !up {
		c.t.Fatalf("Caddy does not start:\n%s", output)
	}
}

// RestartFails is a Restart that must fail. It gives the output of that start.
func (c *Caddy) RestartFails() string {
	c.t.Helper()
	up, output := c.launch()
	if up {
		c.t.Fatalf("Caddy starts, but should not:\n%s", output)
	}
	return output
}

func (c *Caddy) launch() (up bool, output string) {
	c.t.Helper()
	first, earlier := c.Process == nil, 0
	if !first {
		c.Stop()
		earlier = len(c.Output())
	}
	// Caddy calls back once it serves, whatever the configuration does with logs and the admin API.
	pingback, err := net.Listen("tcp", "127.0.0.1:0")
	must(c.t, err)
	defer func() { _ = pingback.Close() }()
	called := make(chan net.Conn, 1)
	go func() {
		if conn, err := pingback.Accept(); err == nil {
			called <- conn
		}
	}()
	cmd := c.Command("run", "--config", c.Config, "--pingback", pingback.Addr().String())
	c.Process = spawn(c.t, cmd, filepath.Join(c.Dir, "output"))
	if first {
		c.t.Cleanup(c.finish)
	}
	if !await(func() bool { return len(called) > 0 || !c.Running() }) {
		c.t.Fatal("Caddy neither starts nor ends")
	}
	if up = len(called) > 0; up {
		_ = (<-called).Close()
	}
	return up, c.Output()[earlier:]
}

func (c *Caddy) finish() {
	c.Stop()
	output := c.Output()
	c.checkCrash(output)
	if c.t.Failed() {
		lines := strings.SplitAfter(output, "\n")
		c.t.Logf("the end of Caddy's output:\n%s", strings.Join(lines[max(0, len(lines)-25):], ""))
	}
}

var crash = regexp.MustCompile(`(?m)WARNING: DATA RACE|^panic: |^fatal error: |panic serving`)

func (c *Caddy) checkCrash(output string) {
	if at := crash.FindStringIndex(output); at != nil {
		c.t.Errorf("Caddy raced or panicked:\n%.8000s", output[at[0]:])
	}
}

// Reload runs `caddy reload --force`, which must succeed. An empty text keeps the configuration.
func (c *Caddy) Reload(caddyfile string) {
	c.t.Helper()
	if r := c.TryReload(caddyfile); r.Code != 0 {
		c.t.Fatalf("the reload failed:\n%s", r.Stderr)
	}
}

// TryReload is a Reload that may fail.
func (c *Caddy) TryReload(caddyfile string) Result {
	c.t.Helper()
	if caddyfile != "" {
		c.Configure(caddyfile)
	}
	return c.CLI("reload", "--force", "--config", c.Config)
}

// CLI runs a caddy command against this instance, as in CLI("authguard", "locks") or CLI("validate").
func (c *Caddy) CLI(args ...string) Result {
	c.t.Helper()
	r := Run(c.t, c.Command(args...))
	c.checkCrash(r.Stderr)
	return r
}

// Command is the command that CLI runs, for a test that has to change it first.
func (c *Caddy) Command(args ...string) *exec.Cmd {
	c.t.Helper()
	self, err := os.Executable()
	must(c.t, err)
	cmd := Command(cmp.Or(c.binary, self), args...)
	cmd.Dir = c.Dir
	c.mu.Lock()
	defer c.mu.Unlock()
	for name, value := range c.env {
		cmd.Env = append(cmd.Env, name+"="+value)
	}
	return cmd
}
