package local

import (
	"os"
	"os/exec"
	"syscall"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
)

// The limit on file size holds for a whole process, so the test runs in one of its own.
func TestFailedWritesLoseNothing(t *testing.T) {
	const inChild = "AUTHGUARD_TEST_FULL_DISK"
	if os.Getenv(inChild) == "" {
		child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), inChild+"=1")
		if out, err := child.CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
		return
	}

	r := newRig(t, 100_000)
	r.fill(3)
	var roomy syscall.Rlimit
	r.must(syscall.Getrlimit(syscall.RLIMIT_FSIZE, &roomy))
	r.must(syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 0, Max: roomy.Max}))

	r.flood("junk", 40_000) // more than one flush copies
	same(r, "guesses", r.guess("carol", 5), 3)
	r.says(r.unlock("alice"), "file too large")
	r.says(r.enrol("dave"), "file too large")
	r.says(r.Health(), "file too large")
	dave, err := r.Account(t.Context(), account.ID{Realm: "shop", Name: "dave"})
	r.must(err)
	same(r, "an account that was not written", dave, nil)

	r.must(syscall.Setrlimit(syscall.RLIMIT_FSIZE, &roomy))
	r.must(r.enrol("dave"))
	r.survivesReopening()
	same(r, "guesses at carol", r.guess("carol", 5), 0)
	same(r, "guesses at alice", r.guess("alice", 5), 3)
}
