// Package rig runs a real Caddy, with this plugin, for end-to-end tests.
//
//	func TestMain(m *testing.M) { rig.Main(m) }
//
//	func TestLimit(t *testing.T) {
//		t.Parallel()
//		caddy := rig.Start(t, `{$SITE} {
//			auth_throttle
//			basic_auth {
//				alice `+rig.Hash("right")+`
//			}
//			reverse_proxy {$UPSTREAM}
//		}`, rig.App(handler))
//		guesser := caddy.Client().From("192.0.2.1").Basic("alice", "wrong")
//		for range 5 {
//			guesser.Get("/").Want(401)
//		}
//		guesser.Get("/").Want(429)
//		caddy.WaitLog("attempt_refused", "user", "alice")
//	}
//
// Each Caddy is a child process: the test binary, run again. So -race covers the server, and a race or a
// panic there fails the test. It has its own home folder, ports and admin address, and ends with the test.
//
// # Variables
//
// A Caddyfile gets its values through Caddy's own {$NAME} syntax:
//
//	{$SITE}      http://127.0.0.1:{$PORT}, where Caddy.Client sends its requests
//	{$PORT}      a free port; {$PORT2}, {$PORT_API} and any other name that starts so are further ones
//	{$DIR}       the instance's folder, which is also its working directory
//	{$UPSTREAM}  host and port of the App option
//
// The Env option adds to these or replaces them.
//
// # Global options
//
// These are added to the Caddyfile's global block, each unless it has an option of that name or Verbatim is given:
//
//	auto_https off
//	default_bind 127.0.0.1
//	ocsp_stapling off
//	persist_config off
//	skip_install_trust
//	grace_period 1s
//	servers {
//		trusted_proxies static 127.0.0.1/32    # lets Client.From pose as any address
//		trusted_proxies_strict
//	}
package rig

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"
	"time"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	_ "github.com/caddyserver/caddy/v2/modules/standard"
	"golang.org/x/crypto/bcrypt"

	_ "github.com/caddyauthguard/caddy-authguard"
	"github.com/caddyauthguard/caddy-authguard/internal/testproc"
)

// asCaddy is the environment variable that turns the test binary into Caddy.
const asCaddy = "AUTHGUARD_RIG_CADDY"

// patience bounds every wait, generously, for busy machines.
const patience = 90 * time.Second

// Main is the whole TestMain of a package that uses the rig.
func Main(m *testing.M) {
	if os.Getenv(asCaddy) != "" {
		caddycmd.Main()
		os.Exit(0)
	}
	m.Run()
}

// Need skips the test if a program (a name in PATH, or a path) is missing, or fails it when CI=true.
func Need(t testing.TB, program, debianPackage string) {
	t.Helper()
	testproc.Need(t, program, debianPackage)
}

// Port reserves a free loopback port until the test ends.
func Port(t testing.TB) int {
	t.Helper()
	return testproc.Port(t)
}

// Hash gives a password hash for basic_auth that is cheap to check.
func Hash(password string) string {
	hash, err := bcrypt.GenerateFromPassword([]byte(password), bcrypt.MinCost)
	if err != nil {
		panic(err) // the password is over 72 bytes
	}
	return string(hash)
}

// Serve runs a handler on loopback until the test ends, and gives its host and port.
func Serve(t testing.TB, h http.Handler) string {
	server := httptest.NewServer(h)
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	return server.Listener.Addr().String()
}

// Path gives the absolute name of a file of the repository, as in Path(t, "examples/demo/Caddyfile").
func Path(t testing.TB, name string) string {
	t.Helper()
	dir, err := os.Getwd()
	must(t, err)
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return filepath.Join(dir, name)
		}
	}
	t.Fatal("the test does not run inside the repository")
	return ""
}

// Eventually waits until done reports true, and fails the test if it never does.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	if !await(done) {
		t.Fatalf("waited %v for %s", patience, what)
	}
}

func await(done func() bool) bool {
	for end := time.Now().Add(patience); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(end) {
			return false
		}
	}
	return true
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
