package redis

import (
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
)

func TestCommandsWorkAtEitherInstance(t *testing.T) {
	t.Parallel()
	f := startFleet(t, "redis "+redistest.Start(t).URL())
	exhaust(f.a, "victim", 5)
	f.says(f.b.Operate("locks"), "victim", "192.0.2.1")
	f.b.Operate("unlock", "Victim")
	exhaust(f.a, "victim", 5)

	const token = "otpauth://totp/alice?secret=GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ"
	alice, app := user(f.b, "alice"), rig.NewAuthenticator(t, token)
	alice.Get("/").Want(http.StatusForbidden, "enroll_required") // now cached as missing
	f.a.Operate("import", f.a.WriteFile("tokens.txt", token))
	alice.Verify("/", app.Code(0)).Want(http.StatusOK)

	f.a.Operate("suspend", "alice")
	f.says(f.b.Operate("users"), "alice", "suspended")
	f.b.Operate("resume", "alice")
	alice = user(f.a, "alice")
	alice.Verify("/", app.Code(1)).Want(http.StatusOK)
	alice.Get("/").Want(http.StatusOK)
	f.b.Operate("reset", "alice")
	alice.Get("/").Want(http.StatusForbidden, "enroll_required")

	f.a.Operate("invite", "bob")
	f.says(f.b.Operate("users", "bob"), "pending")
}

func TestMoveFromBolt(t *testing.T) {
	t.Parallel()
	f, server := newFleet(t), redistest.Start(t)
	f.a = f.start(strings.Replace(caddyfile("bolt"), "secret ", "", 1))
	app := user(f.a, "alice").Enrol("/")
	user(f.a, "alice").Verify("/", app.RecoveryCodes[0]).Want(http.StatusOK)
	user(f.a, "bob").Enrol("/")
	f.a.Operate("suspend", "bob")
	login(f.a, "owner", right).Want(http.StatusOK)
	for range 5 {
		f.a.Client().From("192.0.2.9").PostForm("/login", "user", "owner", "password", "wrong").Want(http.StatusUnauthorized)
	}
	backup := filepath.Join(f.a.Dir, "backup")
	f.a.Operate("backup", backup)

	// The generated key becomes the shared secret, and an instance that takes no traffic yet does the restore.
	config := caddyfile("redis "+server.URL(), "{file."+filepath.Join(f.a.DataDir, "authguard", "state.key")+"}")
	f.b = f.start(config)
	f.b.Operate("restore", backup)
	f.a.Reload(config)

	for _, c := range []*rig.Caddy{f.a, f.b} {
		user(c, "alice").Verify("/", app.RecoveryCodes[0]).Want(http.StatusForbidden, "invalid_code")
		user(c, "bob").Get("/").Want(http.StatusTooManyRequests)
		c.Client().From("192.0.2.9").PostForm("/login", "user", "owner", "password", right).Want(http.StatusTooManyRequests)
		login(c, "owner", right).Want(http.StatusOK)
	}
	user(f.b, "alice").Verify("/", app.Code(1)).Want(http.StatusOK)
}

func TestReloadOntoANewRedisShutsTheGateUntilTheRestore(t *testing.T) {
	t.Parallel()
	f, store := newFleet(t), "redis "+redistest.Start(t).URL()
	f.a = f.start(caddyfile("bolt", secret))
	app, backup := user(f.a, "alice").Enrol("/"), filepath.Join(f.a.Dir, "backup")
	f.a.Operate("backup", backup)

	f.a.Reload(caddyfile(store, secret))
	f.b = f.start(caddyfile(store, secret))
	for _, c := range []*rig.Caddy{f.a, f.b} {
		f.wantReported(c, "authguard restore")
		user(c, "alice").Get("/").Want(http.StatusServiceUnavailable)
	}
	exhaust(f.a, "victim", 5)
	f.a.Operate("restore", backup)
	f.awaitGates(f.a, f.b)
	user(f.b, "alice").Verify("/", app.Code(1)).Want(http.StatusOK)

	f.a.Reload(caddyfile(store+" {\nprefix mistyped:\n}", secret))
	user(f.a, "alice").Get("/").Want(http.StatusServiceUnavailable)
	f.a.Reload(caddyfile(store, secret))
	user(f.a, "alice").Get("/").Want(http.StatusForbidden, "mfa_required")
}

func TestReloadOntoANewRedisWithNoAccountsToMove(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	f.a = f.start(caddyfile("bolt", secret))
	f.a.Reload(caddyfile("redis "+redistest.Start(t).URL(), secret))
	f.awaitGates(f.a)
	user(f.a, "alice").Enrol("/")
}

func TestRollingChangeOfSecret(t *testing.T) {
	t.Parallel()
	store := "redis " + redistest.Start(t).URL()
	f := startFleet(t, store)
	alice := user(f.a, "alice")
	aliceApp := alice.Enrol("/")
	reload := func(c *rig.Caddy, secrets ...string) {
		c.Reload(caddyfile(store, secrets...))
		alice.Get(home(f.a)).Want(http.StatusOK)
		alice.Get(home(f.b)).Want(http.StatusOK)
	}

	reload(f.a, secret, newSecret)
	reload(f.b, secret, newSecret)
	reload(f.a, newSecret, secret)
	f.a.WaitLog("all stored data is under the current secret; the older secret may now be removed")
	bobApp := user(f.b, "bob").Enrol("/") // at the instance that still has the old one in front
	reload(f.b, newSecret, secret)
	reload(f.a, newSecret)
	reload(f.b, newSecret)

	user(f.b, "alice").Verify("/", aliceApp.Code(1)).Want(http.StatusOK)
	user(f.a, "bob").Verify("/", bobApp.Code(1)).Want(http.StatusOK)
	f.says(f.refused(caddyfile(store, secret)), "wrong secret")
	if failures := append(f.a.Log("store_failed"), f.b.Log("store_failed")...); len(failures) > 0 {
		t.Errorf("the change of secret caused failures: %v", failures)
	}
}
