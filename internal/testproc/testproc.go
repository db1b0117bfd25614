// Package testproc helps tests to run outside programs.
package testproc

import (
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"testing"
)

// Need skips the test if a program (a name in PATH, or a path) is missing, or fails it when CI=true.
func Need(t testing.TB, program, debianPackage string) {
	t.Helper()
	if _, err := exec.LookPath(program); err != nil {
		Missing(t, program, debianPackage)
	}
}

// Missing is the ending of Need, for things that are not programs.
func Missing(t testing.TB, what, debianPackage string) {
	t.Helper()
	stop := t.Skipf
	if os.Getenv("CI") == "true" {
		stop = t.Fatalf
	}
	stop("%s is missing; install it (apt-get install %s)", what, debianPackage)
}

// Command is exec.Command for a process that must not outlive the test binary.
func Command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.SysProcAttr = dieWithParent()
	return cmd
}

// Ports come from below the range that the kernel hands out, so no outgoing connection takes one.
const firstPort, portCount = 12000, 10000

// Port reserves a free loopback port until the test ends, also against tests in other processes.
//
// Caddy listens with SO_REUSEPORT, so two instances on one port would share its requests without an error.
// The reservation is a UDP socket on a twin port, since HTTP/3 needs the port's own.
func Port(t testing.TB) int {
	t.Helper()
	loopback := net.IPv4(127, 0, 0, 1)
	for range 100 {
		port := firstPort + rand.IntN(portCount)
		twin, err := net.ListenUDP("udp", &net.UDPAddr{IP: loopback, Port: port + portCount})
		if err != nil {
			continue
		}
		probe, err := net.ListenTCP("tcp", &net.TCPAddr{IP: loopback, Port: port})
		if err != nil {
			_ = twin.Close()
			continue
		}
		_ = probe.Close()
		t.Cleanup(func() { _ = twin.Close() })
		return port
	}
	t.Fatal("no loopback port is free")
	return 0
}
