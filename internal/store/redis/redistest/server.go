// Package redistest runs real Redis servers on free loopback ports for the length of a test.
package redistest

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/testproc"
)

// patience bounds every wait, generously, for busy machines.
const patience = time.Minute

// serverVariable names the environment variable that picks another program for the server, such as valkey-server.
const serverVariable = "AUTHGUARD_REDIS_SERVER"

// Server is one redis-server process. Use it from the test's own goroutine.
type Server struct {
	t        testing.TB
	dir      string
	port     int
	password string
	caFile   string
	args     func() []string

	process *os.Process // nil while stopped
	exited  chan struct{}
}

// Start runs a server that logs every write to disk, so its data survives Kill.
// The arguments go to redis-server, as in Start(t, "--requirepass", "x").
func Start(t testing.TB, args ...string) *Server {
	t.Helper()
	s := prepare(t, args)
	s.args = func() []string { return s.options(args) }
	s.launchAnywhere()
	return s
}

// StartTLS is Start for a server that speaks only TLS, with the certificate in CAFile.
func StartTLS(t testing.TB, args ...string) *Server {
	t.Helper()
	s := prepare(t, args)
	var keyFile string
	s.caFile, keyFile = writeCertificate(t, s.dir)
	s.args = func() []string {
		return s.options(append([]string{"--port", "0", "--tls-port", strconv.Itoa(s.port), "--tls-auth-clients", "no",
			"--tls-cert-file", s.caFile, "--tls-key-file", keyFile}, args...))
	}
	s.launchAnywhere()
	return s
}

func prepare(t testing.TB, args []string) *Server {
	t.Helper()
	for _, program := range []string{"redis-server", "redis-cli"} {
		testproc.Need(t, program, "redis-server")
	}
	dir, err := os.MkdirTemp("", "redis") // t.TempDir can be too long for a socket's path
	if err != nil {
		t.Fatal(err)
	}
	s := &Server{t: t, dir: dir}
	if i := slices.Index(args, "--requirepass"); i >= 0 {
		s.password = args[i+1]
	}
	t.Cleanup(func() {
		s.Kill()
		_ = os.RemoveAll(dir) // a leftover folder fails no test
	})
	return s
}

func (s *Server) path(name string) string { return filepath.Join(s.dir, name) }

func (s *Server) options(more []string) []string {
	return append([]string{"--bind", "127.0.0.1", "--port", strconv.Itoa(s.port), "--unixsocket", s.path("socket"),
		"--dir", s.dir, "--logfile", s.path("log"), "--save", "", "--appendonly", "yes", "--appendfsync", "no"}, more...)
}

// launchAnywhere tries several ports, since another process may take a free one first.
func (s *Server) launchAnywhere() {
	s.t.Helper()
	for range 5 {
		s.port = testproc.Port(s.t)
		if s.launch() {
			return
		}
	}
	s.t.Fatalf("redis-server does not start:\n%s", s.log())
}

func (s *Server) launch() (up bool) {
	s.t.Helper()
	cmd := testproc.Command(cmp.Or(os.Getenv(serverVariable), "redis-server"), s.args()...)
	if err := cmd.Start(); err != nil {
		s.t.Fatal(err)
	}
	exited := make(chan struct{})
	s.process, s.exited = cmd.Process, exited
	go func() {
		_ = cmd.Wait() // most servers end by a signal
		close(exited)
	}()
	s.await("start", func() bool {
		select {
		case <-exited:
			return true
		default:
			_, err := s.try("PING")
			up = err == nil
			return up
		}
	})
	return up
}

func (s *Server) log() string {
	text, _ := os.ReadFile(s.path("log")) // there is none if the arguments were wrong
	return string(text)
}

func (s *Server) await(what string, done func() bool) {
	s.t.Helper()
	for end := time.Now().Add(patience); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(end) {
			s.t.Fatalf("Redis at %s did not %s:\n%s", s.Addr(), what, s.log())
		}
	}
}

// Addr is the server's host and port. They stay the same across restarts.
func (s *Server) Addr() string { return net.JoinHostPort("127.0.0.1", strconv.Itoa(s.port)) }

// URL names the server, without any password.
func (s *Server) URL() string {
	if s.caFile != "" {
		return "rediss://" + s.Addr()
	}
	return "redis://" + s.Addr()
}

// CAFile makes a client trust a server from StartTLS.
func (s *Server) CAFile() string { return s.caFile }

// Do runs a command and gives its reply, one element a line. An error fails the test.
func (s *Server) Do(command ...string) string {
	s.t.Helper()
	reply, err := s.try(command...)
	if err != nil {
		s.t.Fatal(err)
	}
	return reply
}

// Meter starts to measure the server's work. The result reports it for each of so many operations.
func (s *Server) Meter(b *testing.B) (report func(operations int)) {
	read := func() map[string]float64 {
		info := s.Do("INFO")
		figure := func(name string) float64 {
			_, rest, _ := strings.Cut(info, "\n"+name+":")
			n, err := strconv.ParseFloat(strings.Fields(rest)[0], 64)
			if err != nil {
				b.Fatal(err)
			}
			return n
		}
		return map[string]float64{
			"redis-µs/op": 1e6 * (figure("used_cpu_sys") + figure("used_cpu_user")),
			"commands/op": figure("total_commands_processed"), // those inside scripts too
			"redis-B/op":  figure("used_memory"),
		}
	}
	before := read()
	return func(operations int) {
		for unit, after := range read() {
			b.ReportMetric((after-before[unit])/float64(operations), unit)
		}
	}
}

func (s *Server) try(command ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, "redis-cli", append([]string{"-e", "--raw", "-s", s.path("socket")}, command...)...)
	if s.password != "" {
		cmd.Env = append(os.Environ(), "REDISCLI_AUTH="+s.password)
	}
	out, err := cmd.CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("redis-cli %q: %w: %s", command, err, out)
	}
	return strings.TrimSpace(string(out)), nil
}

// Stop shuts the server down cleanly.
func (s *Server) Stop() { s.end(syscall.SIGTERM) }

// Kill ends the server without warning.
func (s *Server) Kill() { s.end(syscall.SIGKILL) }

func (s *Server) end(signal os.Signal) {
	if s.process == nil {
		return
	}
	_ = s.process.Signal(signal) // it may have ended already
	select {
	case <-s.exited:
	case <-time.After(patience):
		_ = s.process.Kill()
		<-s.exited
	}
	s.process = nil
}

// Restart starts the server again with its data, after killing it if it runs.
func (s *Server) Restart() {
	s.t.Helper()
	s.Kill()
	s.await("get its port back", s.launch)
}

// RestartEmpty is Restart without the data. A Cluster node keeps its slots.
func (s *Server) RestartEmpty() {
	s.t.Helper()
	s.Kill()
	for _, name := range []string{"appendonlydir", "dump.rdb"} {
		if err := os.RemoveAll(s.path(name)); err != nil {
			s.t.Fatal(err)
		}
	}
	s.Restart()
}

// Pause makes the server hang: its connections stay open and nothing answers.
func (s *Server) Pause() { s.signal("STOP") }

// Resume ends a Pause.
func (s *Server) Resume() { s.signal("CONT") }

// Occupy runs an endless script, and returns once the server answers BUSY. The result ends the script.
func (s *Server) Occupy() (end func()) {
	s.t.Helper()
	ended := make(chan struct{})
	go func() {
		_, _ = s.try("EVAL", "while true do end", "0") // it ends by being killed
		close(ended)
	}()
	s.await("get busy", func() bool {
		_, err := s.try("PING")
		return err != nil
	})
	return func() {
		s.Do("SCRIPT", "KILL")
		<-ended
	}
}

// signal goes through the shell, because not every system's syscall package has these signals.
func (s *Server) signal(name string) {
	s.t.Helper()
	if out, err := exec.Command("sh", "-c", fmt.Sprintf("kill -%s %d", name, s.process.Pid)).CombinedOutput(); err != nil {
		s.t.Fatalf("sending SIG%s: %v: %s", name, err, out)
	}
}
