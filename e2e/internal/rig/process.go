package rig

import (
	"bytes"
	"errors"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/testproc"
)

// Command is exec.Command for a process that dies with the test binary. Give it to Spawn or Run.
func Command(program string, args ...string) *exec.Cmd { return testproc.Command(program, args...) }

// Result is what a finished command left.
type Result struct {
	Stdout, Stderr string
	Code           int
}

// Run runs a command to its end. An exit code other than 0 does not fail the test.
func Run(t testing.TB, cmd *exec.Cmd) Result {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &stdout, &stderr, time.Second
	must(t, cmd.Start())
	limit := time.AfterFunc(2*patience, func() { _ = cmd.Process.Kill() })
	err := cmd.Wait()
	if !limit.Stop() {
		t.Fatalf("%v did not end:\n%s%s", cmd, &stdout, &stderr)
	}
	if exit := new(exec.ExitError); !errors.As(err, &exit) {
		must(t, err)
	}
	return Result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// MustRun runs a command that has to succeed, and gives its standard output.
func MustRun(t testing.TB, cmd *exec.Cmd) string {
	t.Helper()
	r := Run(t, cmd)
	if r.Code != 0 {
		t.Fatalf("%v ended with code %d:\n%s%s", cmd, r.Code, r.Stdout, r.Stderr)
	}
	return r.Stdout
}

// Process is a program that runs in the background until the test ends.
type Process struct {
	t      testing.TB
	cmd    *exec.Cmd
	output string
	exited chan struct{}
}

// Spawn starts a command in the background.
func Spawn(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := spawn(t, cmd, filepath.Join(t.TempDir(), "output"))
	t.Cleanup(p.Kill)
	return p
}

// spawn appends the output to a file, not a pipe, so that whatever was written before an answer can be read after it.
func spawn(t testing.TB, cmd *exec.Cmd, output string) *Process {
	t.Helper()
	file, err := os.OpenFile(output, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	must(t, err)
	defer func() { _ = file.Close() }()
	cmd.Stdout, cmd.Stderr = file, file
	must(t, cmd.Start())
	p := &Process{t, cmd, output, make(chan struct{})}
	go func() {
		_ = cmd.Wait() // most end by a signal
		close(p.exited)
	}()
	return p
}

// PID is the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Output is everything written so far to standard output and standard error.
func (p *Process) Output() string {
	text, err := os.ReadFile(p.output)
	if err != nil {
		p.t.Error(err)
	}
	return string(text)
}

// Running reports whether the process has not ended yet.
func (p *Process) Running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// WaitListening waits until the process accepts connections at an address ("tcp" or "unix").
func (p *Process) WaitListening(network, address string) {
	p.t.Helper()
	await(func() bool { return !p.Running() || listens(network, address) })
	if !p.Running() || !listens(network, address) {
		p.t.Fatalf("%v does not listen at %s:\n%s", p.cmd, address, p.Output())
	}
}

func listens(network, address string) bool {
	conn, err := net.Dial(network, address)
	return err == nil && conn.Close() == nil
}

// Stop sends SIGTERM and waits for the end.
func (p *Process) Stop() {
	p.t.Helper()
	_ = p.cmd.Process.Signal(syscall.SIGTERM) // it may have ended already
	select {
	case <-p.exited:
	case <-time.After(patience):
		p.t.Errorf("%v did not stop", p.cmd)
		p.Kill()
	}
}

// Kill is kill -9.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill() // it may have ended already
	<-p.exited
}
