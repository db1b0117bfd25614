package redis

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const password = "hunter2"

func explains(t *testing.T, err error, cause string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), password) {
		t.Errorf("got %v, want an error that says %q and hides the password", err, cause)
	}
}

func refused(t *testing.T, c Config, cause string) {
	t.Helper()
	s, err := Open(c, store.Options{})
	if err == nil {
		must(t, s.Close())
	}
	explains(t, err, cause)
}

func TestValidate(t *testing.T) {
	for _, url := range []string{
		"redis://localhost", "rediss://u:hunter2@db.example:6380/2?skip_verify", "unix:///run/redis.sock?db=1",
		"valkey://a:26379?master_set=m&addr=b:26379&addr=c:26379", "redis://[::1]?protocol=2&dial_timeout=3s",
	} {
		must(t, Config{URL: url}.Validate())
	}
	for c, cause := range map[Config]string{
		{URL: ""}:                                       "must start with",
		{URL: "localhost:6379"}:                         "must start with",
		{URL: "http://:hunter2@h"}:                      "must start with",
		{URL: "redis://"}:                               "no host",
		{URL: "redis://u:hunter2%zz@h"}:                 "malformed",
		{URL: "redis://u:hunter2/x@h"}:                  "malformed",
		{URL: "redis://u:1/hunter2@h"}:                  "percent-encode",
		{URL: "redis://u:1?hunter2@h"}:                  "percent-encode",
		{URL: "redis://u:1#hunter2@h"}:                  "percent-encode",
		{URL: "redis://h/hunter2"}:                      "database number",
		{URL: "redis://h:70000"}:                        "port",
		{URL: "redis://h?password=hunter2"}:             `unknown parameter "password"`,
		{URL: "redis://h?dial_timeout=hunter2"}:         "dial_timeout",
		{URL: "redis://h?master_set="}:                  "master_set",
		{URL: "redis://h", Prefix: "{a}"}:               "prefix",
		{URL: "redis://h", SentinelPassword: password}:  "master_set",
		{URL: "redis://h", CAFile: "ca.pem"}:            "rediss://",
		{URL: "rediss://h", CAFile: "no-such-file.pem"}: "no-such-file.pem",
		{URL: "rediss://h", CAFile: "open_test.go"}:     "no PEM",
	} {
		explains(t, c.Validate(), cause)
	}
}

// works goes through a lock, its listing and lifting, and an account.
func works(t *testing.T, in *instance) {
	t.Helper()
	a := from(policy(lockout(2, limiter.Forever)), "alice", 1)
	in.fail(2, a)
	counts, _ := in.dump()
	same(t, "counts", len(counts), 1)
	same(t, "label", counts[0].Label, "alice")
	cleared, err := in.Clear(t.Context(), limiter.Selector{Realm: realm, Who: a.Name.ID})
	must(t, err)
	same(t, "cleared", cleared, 1)
	same(t, "after the unlock", in.look(a).Reason, limiter.Admitted)

	same(t, "a missing account", in.read(id("bob")), nil)
	in.suspend("bob")
	same(t, "the account", in.read(id("bob")).SuspendedUntil, limiter.Never)
	same(t, "an outage", in.toldOf(store.ErrUnavailable), false)
}

func TestTLS(t *testing.T) {
	server := redistest.StartTLS(t)
	refused(t, Config{URL: server.URL()}, "certificate")
	works(t, connect(t, Config{URL: server.URL(), CAFile: server.CAFile()}))
}

func TestPassword(t *testing.T) {
	server := redistest.Start(t, "--requirepass", "right")
	refused(t, Config{URL: server.URL()}, "NOAUTH")
	refused(t, Config{URL: "redis://:" + password + "@" + server.Addr()}, "WRONGPASS")
	refused(t, Config{URL: server.URL() + "/99", Password: "right"}, "DB index")
	works(t, connect(t, Config{URL: "redis://:" + password + "@" + server.Addr() + "/3", Password: "right"}))
}

func TestAReplyThatQuotesThePasswordIsCut(t *testing.T) {
	server := redistest.Start(t, "--rename-command", "AUTH", "")
	c := Config{URL: server.URL() + "?protocol=2", Password: password}
	refused(t, c, "unknown command 'AUTH'")

	server.Kill()
	in := start(t, c)
	server.Restart()
	eventually(t, "the reply", func() bool { return strings.Contains(in.Health().Error(), "AUTH") })
	explains(t, in.Health(), "unknown command 'AUTH'")
}

func TestWrongKindOfServer(t *testing.T) {
	t.Parallel()
	set := redistest.StartSentinel(t)
	refused(t, Config{URL: set.Watcher.URL()}, "add ?master_set=")
	refused(t, Config{URL: set.Primary.URL() + "?master_set=main"}, "not a sentinel")
	refused(t, Config{URL: set.Watcher.URL() + "?master_set=main"}, "No such master")
	explains(t, start(t, Config{URL: set.Replica.URL()}).Health(), "READONLY")
	explains(t, start(t, Config{URL: "redis://" + redistest.StartTLS(t).Addr()}).Health(), "rediss://")
}

func TestABusyServerDoesNotStopTheStart(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "--busy-reply-threshold", "1")
	end := server.Occupy()
	in := start(t, Config{URL: server.URL()})
	explains(t, in.Health(), "BUSY")
	end()
	in.becomes(nil)
}

func TestUserConfinedToAPrefix(t *testing.T) {
	server := redistest.Start(t)
	server.Do("ACL", "SETUSER", "caddy", "on", ">"+password, "~app\\[1\\]:*", "+@all", "-@dangerous", "+info")
	c := Config{URL: server.URL(), Username: "caddy", Password: password}
	refused(t, c, "NOPERM")
	c.Prefix = "app[1]:"
	in := connect(t, c)
	works(t, in)
	same(t, "warnings", in.warnedOf("Redis"), 0)
	same(t, "an account under another prefix", connect(t, Config{URL: server.URL()}).read(id("bob")), nil)
}

func TestWithoutClientCache(t *testing.T) {
	server := redistest.Start(t)
	server.Do("ACL", "SETUSER", "default", "-client|tracking")
	refused(t, Config{URL: server.URL()}, "client_cache=0")
	works(t, connect(t, Config{URL: server.URL() + "?client_cache=0"}))
	works(t, connect(t, Config{URL: server.URL() + "/1?protocol=2"}))
}

func TestNewerFormat(t *testing.T) {
	server := redistest.Start(t)
	running := connect(t, Config{URL: server.URL()})
	server.Do("HSET", "authguard:meta", "format", "3")
	refused(t, Config{URL: server.URL()}, "format 3")
	running.becomes(store.ErrUnavailable)
	explains(t, running.Health(), "format 3")
}

func TestTheFormatIsRaisedWhileARealmIsShut(t *testing.T) {
	server := redistest.Start(t)
	in := connect(t, Config{URL: server.URL()})
	format := func() string { return server.Do("HGET", "authguard:meta", "format") }
	same(t, "the format of a new store", format(), "1")
	must(t, in.ChangeLosses(t.Context(), func(l *store.Losses) { l.Lose(realm, "", 1) }))
	same(t, "the format of a shut realm", format(), "2")
	connect(t, Config{URL: server.URL()}).acceptAll()
	same(t, "the format once it is open", format(), "1")
}

func TestVerifyStopsTheStart(t *testing.T) {
	c := Config{URL: redistest.Start(t).URL()}
	must(t, connect(t, c).SwapSecrets(t.Context(), store.Secrets{}, store.Secrets{Current: "one"}))
	wrong := errors.New("the secrets disagree")
	_, err := Open(c, store.Options{Verify: func(found store.Secrets) error {
		if found.Current == "one" {
			return wrong
		}
		return nil
	}})
	is(t, "opening", err, wrong)
}

func TestVerifyHasNoSayAfterTheStart(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	c := Config{URL: server.URL()}
	must(t, connect(t, c).Close())
	server.Stop()
	s, err := Open(c, store.Options{Verify: func(store.Secrets) error { return errors.New("the secrets of a replaced configuration") }})
	must(t, err)
	defer func() { must(t, s.Close()) }()
	server.Restart()
	eventually(t, "the store to work", func() bool { return s.Health() == nil })
}

func TestDamagedMarkerFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "marker")
	must(t, os.WriteFile(path, []byte("?"), 0o600))
	refused(t, Config{URL: redistest.Start(t).URL(), MarkerFile: path}, "not the marker")
}

func TestWarnsOnce(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "--appendonly", "no", "--maxmemory-policy", "allkeys-lru")
	in := connect(t, Config{URL: server.URL()})
	server.Restart()
	in.loses()
	same(t, "warnings of eviction", in.warnedOf("allkeys-lru"), 1)
	same(t, "warnings of persistence", in.warnedOf("Redis keeps nothing on disk"), 1)

	server.Do("CONFIG", "SET", "save", "60 1")
	same(t, "with snapshots", start(t, Config{URL: server.URL()}).warnedOf("only snapshots"), 1)
	server.Do("ACL", "SETUSER", "default", "-config")
	same(t, "without CONFIG", start(t, Config{URL: server.URL()}).warnedOf("may keep nothing on disk"), 1)
	server.Do("ACL", "SETUSER", "default", "-info")
	same(t, "without INFO", start(t, Config{URL: server.URL()}).warnedOf("not checked"), 1)
}

func TestOldServerIsRefused(t *testing.T) {
	_, err := judgeServer("# Server\r\nredis_version:6.2.14\r\n", nil)
	explains(t, err, "Redis 7")
	same(t, "stops the start", permanent(err), true)
}
