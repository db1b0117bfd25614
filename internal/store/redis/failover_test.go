package redis

import (
	"os"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// carriesOn checks that two instances find the new primary, with its counts and with caches that follow it.
func carriesOn(t *testing.T, c Config, failover func(), promoted func() *redistest.Server) {
	t.Helper()
	here, there := connect(t, c), connect(t, c)
	works(t, here)
	a := from(policy(limit("user", 3)), "carol", 1)
	here.fail(2, a)
	there.read(id("dave"))

	failover()
	for in, name := range map[*instance]string{here: "dave", there: "erin"} {
		key := string(names{prefix: c.prefix()}.account(nil, id(name)))
		eventually(t, "a write to the new primary", func() bool {
			return in.enrol(t.Context(), id(name)) == nil && promoted().Do("KEYS", key) == key
		})
	}
	eventually(t, "the cache to follow", func() bool {
		dave, _ := there.Account(t.Context(), id("dave")) // nil in an outage too
		return dave != nil
	})
	same(t, "the account", there.read(id("bob")).SuspendedUntil, limiter.Never)
	there.fail(1, a)
	same(t, "across the failover", here.look(a).Reason, limiter.Limited)
}

func TestSentinelFailover(t *testing.T) {
	for name, begin := range map[string]func(*redistest.Sentinel){
		"killed":  func(s *redistest.Sentinel) { s.Primary.Kill() },
		"hanging": func(s *redistest.Sentinel) { s.Primary.Pause() },
		"planned": func(s *redistest.Sentinel) { s.Watcher.Do("SENTINEL", "FAILOVER", "authguard") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			set := redistest.StartSentinel(t, "--requirepass", "watch")
			refused(t, Config{URL: set.URL(), SentinelPassword: password}, "WRONGPASS")
			carriesOn(t, Config{URL: set.URL(), SentinelPassword: "watch"}, func() {
				set.Sync()
				begin(set)
				set.AwaitPromotion()
			}, func() *redistest.Server { return set.Primary })
		})
	}
}

func TestTheDocumentedUserWorksThroughASentinel(t *testing.T) {
	t.Parallel()
	docs, err := os.ReadFile("../../../docs/redis.md")
	must(t, err)
	_, rules, _ := strings.Cut(string(docs), "\nuser caddy ")
	rules, _, _ = strings.Cut(rules, "\n")
	set := redistest.StartSentinel(t)
	set.Primary.Do(append([]string{"ACL", "SETUSER", "caddy"}, strings.Fields(rules)...)...)
	works(t, connect(t, Config{URL: set.URL(), Username: "caddy", Password: "password"}))
}

func TestClusterFailover(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t)
	holder := func() *redistest.Server { return cluster.NodeOf("{" + realm + "}") }
	carriesOn(t, Config{URL: cluster.URL()}, func() { cluster.Failover(holder()) }, holder)
}
