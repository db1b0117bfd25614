package redis

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
)

const password = "hunter2"

func TestBadSetUpStopsTheStart(t *testing.T) {
	t.Parallel()
	f, server := newFleet(t), redistest.Start(t, "--requirepass", "other")
	server.Do("ACL", "SETUSER", "caddy", "on", ">"+password, "~*", "+@all")
	server.Do("HSET", "newer:meta", "format", "3")
	good := "redis redis://caddy:" + password + "@" + server.Addr()
	f.start(caddyfile(good, secret))

	for cause, config := range map[string]string{
		"must start with redis://": caddyfile("redis http://:"+password+"@"+server.Addr(), secret),
		"percent-encode":           caddyfile("redis redis://caddy:1/"+password+"@"+server.Addr(), secret),
		"WRONGPASS":                caddyfile("redis redis://:"+password+"@"+server.Addr(), secret),
		"format 3":                 caddyfile(good+" {\nprefix newer:\n}", secret),
		"wrong secret":             caddyfile(good, newSecret),
		"needs the same secret":    strings.Replace(caddyfile(good), "secret ", "", 1),
	} {
		output := f.refused(config)
		f.says(output, cause)
		if strings.Contains(output, password) || strings.Contains(output, newSecret) {
			t.Errorf("the output gives away a password or a secret:\n%s", output)
		}
	}
}

func TestTLSUserAndPrefix(t *testing.T) {
	t.Parallel()
	server := redistest.StartTLS(t, "--requirepass", "other")
	// The user that docs/redis.md gives.
	server.Do("ACL", "SETUSER", "caddy", "on", ">"+password, "~shop:*", "+@all", "-@dangerous", "+info", "+role")
	store := fmt.Sprintf("redis %s {\nprefix shop:\nusername caddy\npassword {env.REDIS_PASSWORD}\nca_file %s\n}", server.URL(), server.CAFile())
	f := startFleet(t, store, rig.Env("REDIS_PASSWORD", password))
	f.wantOneTruth()
	for key := range strings.Lines(server.Do("KEYS", "*")) {
		if !strings.HasPrefix(key, "shop:") {
			t.Errorf("the key %q lacks the prefix", key)
		}
	}
	f.says(f.refused(caddyfile("redis "+server.URL(), secret)), "certificate")
}

func TestRedisAwayAtTheStart(t *testing.T) {
	t.Parallel()
	f, server := newFleet(t), redistest.Start(t, "--requirepass", password)
	store := "redis redis://:" + password + "@" + server.Addr()
	f.a = f.start(caddyfile(store, secret))
	app := user(f.a, "alice").Enrol("/")

	server.Pause()
	f.a.Restart()
	server.Kill()
	f.b = f.start(caddyfile(store, newSecret))
	for _, c := range []*rig.Caddy{f.a, f.b} {
		c.Client().Get(c.Expand("http://127.0.0.1:{$PORT_OTHER}/")).Want(http.StatusOK, "another site")
		user(c, "alice").Get("/").Want(http.StatusServiceUnavailable)
		exhaust(c, "victim", 5)
		f.wantReported(c, "the store is unavailable")
	}

	server.Restart()
	f.awaitGates(f.a)
	// The wrong secret could not stop the start, so it keeps the gate shut until a reload mends it.
	f.wantReported(f.b, "wrong secret")
	user(f.b, "alice").Get("/").Want(http.StatusServiceUnavailable)
	f.b.Reload(caddyfile(store, secret))
	f.awaitGates(f.b)
	user(f.b, "alice").Verify("/", app.Code(1)).Want(http.StatusOK)
	if output := f.a.Output() + f.b.Output(); strings.Contains(output, password) {
		t.Errorf("the log gives away the password:\n%s", output)
	}
}

func TestUnsafeServerGetsWarnings(t *testing.T) {
	t.Parallel()
	f, server := newFleet(t), redistest.Start(t, "--appendonly", "no", "--maxmemory-policy", "allkeys-lru")
	c := f.start(caddyfile("redis "+server.URL(), secret))
	f.awaitGates(c)
	f.says(fmt.Sprint(c.Log("", "level", "warn")), "maxmemory-policy noeviction", "appendonly yes")
}
