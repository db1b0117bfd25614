package redistest

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"
)

const masterSet = "authguard"

// Sentinel is a primary, its replica, and one sentinel that watches them.
type Sentinel struct {
	Primary, Replica, Watcher *Server
}

// StartSentinel returns once a failover is possible. The arguments go to the sentinel.
func StartSentinel(t testing.TB, args ...string) *Sentinel {
	t.Helper()
	primary := Start(t, "--repl-diskless-sync-delay", "0")
	replica := Start(t, "--repl-diskless-sync-delay", "0", "--replicaof", "127.0.0.1", strconv.Itoa(primary.port))
	s := &Sentinel{Primary: primary, Replica: replica, Watcher: prepare(t, args)}
	s.Sync()

	w := s.Watcher
	config := fmt.Sprintf("sentinel monitor %[1]s 127.0.0.1 %[2]d 1\nsentinel down-after-milliseconds %[1]s 2000\nsentinel failover-timeout %[1]s 5000\n",
		masterSet, primary.port)
	if err := os.WriteFile(w.path("sentinel.conf"), []byte(config), 0o600); err != nil {
		t.Fatal(err)
	}
	w.args = func() []string {
		return append([]string{w.path("sentinel.conf"), "--sentinel", "--bind", "127.0.0.1", "--port", strconv.Itoa(w.port),
			"--unixsocket", w.path("socket"), "--dir", w.dir, "--logfile", w.path("log")}, args...)
	}
	w.launchAnywhere()
	w.await("find the replica", func() bool {
		return strings.Contains(w.Do("SENTINEL", "REPLICAS", masterSet), "master-link-status\nok")
	})
	return s
}

// URL names the sentinel and its master set.
func (s *Sentinel) URL() string { return s.Watcher.URL() + "?master_set=" + masterSet }

// Sync waits until the replica has all that has been written so far.
func (s *Sentinel) Sync() {
	s.Primary.t.Helper()
	mark := s.Primary.Do("INCR", "redistest:sync")
	s.Replica.await("catch up", func() bool {
		got, _ := s.Replica.try("GET", "redistest:sync") // it refuses while it loads
		return got == mark
	})
}

// AwaitPromotion waits for the sentinel to promote the replica. The two fields change places.
func (s *Sentinel) AwaitPromotion() {
	s.Primary.t.Helper()
	s.Primary, s.Replica = s.Replica, s.Primary
	s.Watcher.await("promote the replica", func() bool {
		return strings.HasSuffix(s.Watcher.Do("SENTINEL", "GET-MASTER-ADDR-BY-NAME", masterSet), "\n"+strconv.Itoa(s.Primary.port))
	})
}
