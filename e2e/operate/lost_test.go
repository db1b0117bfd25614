package operate_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// realms is a Caddyfile in which /main is a gate of one realm, /optional an optional gate of the same, and /blog a gate of another.
// A header names the user, who has thereby given the password.
type realms struct{ global, app, main string }

func (c realms) String() string {
	route := func(path, options string) string {
		return fmt.Sprintf("route %s {\nmfa_gate {\nuser {header.User}\n%s\n}\nrespond \"the app\"\n}\n", path, options)
	}
	return fmt.Sprintf("{\n%s\nauthguard {\n%s\n}\n}\n{$SITE} {\n%s%s%s}", c.global, c.app,
		route("/main", "realm "+c.main), route("/optional", "enroll optional\nrealm "+c.main), route("/blog", "realm blog"))
}

func (s server) visitor(user string) *rig.Client { return s.Client().With("User", user) }

func (s server) stateFile(name string) string { return filepath.Join(s.DataDir, "authguard", name) }

// wantShut checks that a password alone gets nowhere in a realm, and that the operator is told.
func (s server) wantShut(realm, advice string) {
	s.t.Helper()
	for _, user := range []string{"alice", "newcomer"} {
		for _, path := range []string{"/main", "/optional", rig.Action("/optional", "account")} {
			s.visitor(user).Get(path).Want(503)
		}
	}
	matches(s.t, s.OperateFails("failing", "status").Stdout, "^Shut realms: "+realm+"$", advice)
	s.WaitStoreFailed(advice)
}

func (s server) wantOpen() {
	s.t.Helper()
	s.visitor("newcomer").Get("/main").Want(403, "enroll_required")
	s.visitor("newcomer").Get("/optional").Want(200, "the app")
	matches(s.t, s.Operate("status"), "healthy")
}

func TestLostAccountsShutTheGateUntilARestore(t *testing.T) {
	t.Parallel()
	onRedis := func(t *testing.T, c *realms) {
		_, store := rig.RedisStore(t)
		c.app = quoted(firstSecret) + "store " + store
	}
	restartOnRedis := func(s server, c *realms) {
		onRedis(s.t, c)
		s.Configure(c.String())
		s.Restart()
	}
	for name, c := range map[string]struct {
		prepare func(*testing.T, *realms)
		lose    func(server, *realms)
	}{
		"the file is deleted after a kill": {
			func(_ *testing.T, c *realms) { c.app = "" },
			func(s server, _ *realms) {
				s.Kill()
				rig.Must(s.t, os.Remove(s.stateFile("state.db")))
				s.Restart()
			},
		},
		"from the file to Redis":  {func(*testing.T, *realms) {}, restartOnRedis},
		"from one Redis to a new": {onRedis, restartOnRedis},
		"a reload onto another file": {func(*testing.T, *realms) {}, func(s server, c *realms) {
			c.app += "store bolt {$DIR}/other.db"
			s.Reload(c.String())
		}},
		"the data folder is new, and the storage is kept": {
			func(_ *testing.T, c *realms) { c.global = "storage file_system {$DIR}/volume" },
			func(s server, _ *realms) {
				s.Stop()
				rig.Must(s.t, os.RemoveAll(s.DataDir))
				s.Restart()
			},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			config := realms{app: quoted(firstSecret), main: "shop"}
			c.prepare(t, &config)
			s := server{rig.Start(t, config.String()), t}
			phone := s.visitor("alice").Enrol("/main")
			s.Operate("backup", "saved")

			c.lose(s, &config)
			s.wantShut("shop", "authguard restore")
			s.visitor("bob").Get("/blog").Want(403, "enroll_required")
			s.OperateFails("lost its data", "backup", "saved")
			s.Restart()
			s.visitor("alice").Get("/main").Want(503)

			s.Operate("restore", "saved")
			s.wantOpen()
			s.visitor("alice").Verify("/main", phone.Code(1)).Want(200)
		})
	}
}

func TestAnEvictedAccountShutsItsRealmAndTheRestGoOn(t *testing.T) {
	t.Parallel()
	redis, store := rig.RedisStore(t, "--maxmemory-policy", "allkeys-lru")
	config := realms{app: quoted(firstSecret) + "store " + store, main: "shop"}.String()
	first, s := server{rig.Start(t, config), t}, server{rig.Start(t, config), t}
	first.visitor("alice").Enrol("/main")
	first.visitor("alice").Enrol("/blog")
	phone := first.visitor("bob").Enrol("/main")
	begun := s.visitor("dave").Act("/main", "enroll", "step_token", s.visitor("dave").StepToken("/main")).Want(200).JSON()

	redis.Do("DEL", "authguard:{shop}:a:alice") // what an eviction does
	s.wantShut("shop", "authguard restore")
	s.visitor("dave").Act("/main", "confirm", "step_token", begun.Get("step_token"), "code", rig.NewAuthenticator(t, begun.Get("otpauth_url")).Code(0)).Want(503)
	s.visitor("bob").Verify("/main", phone.Code(1)).Want(200)

	code, carol := s.json("invite", "carol", "--realm", "shop").Get("code"), s.visitor("carol")
	carol.Get("/optional").Want(403)
	carol.Act("/main", "enroll", "step_token", carol.StepToken("/main")).Want(403, "invite_required")
	carol.Enrol("/main", "invite", code)
	s.Operate("import", "--realm", "shop", s.WriteFile("tokens.csv", "user,secret,type\nerin,"+tokenSecret+",hotp\n"))
	s.visitor("erin").Verify("/main", hotpCode(t, tokenSecret, 0)).Want(200)

	redis.Do("DEL", "authguard:{blog}:a:alice")
	matches(t, s.OperateFails("failing", "status").Stdout, "^Shut realms: blog, shop$")
	s.Operate("start-afresh", "--realm", "shop", "--yes")
	s.OperateFails("has not lost", "start-afresh", "--realm", "shop", "--yes")
	first.Restart()
	for _, s := range []server{first, s} {
		s.visitor("alice").Get("/main").Want(403, "enroll_required")
		s.visitor("alice").Get("/blog").Want(503)
	}
	s.Operate("start-afresh", "--yes")
	s.wantOpen()
}

func TestRenamingARealm(t *testing.T) {
	t.Parallel()
	s := server{rig.Start(t, realms{main: "shop"}.String()), t}
	phone := s.visitor("alice").Enrol("/main")
	s.visitor("alice").Verify("/main", phone.RecoveryCodes[0]).Want(200)
	s.Operate("suspend", "bob", "--new", "--realm", "shop")
	s.OperateFails("still in use", "rename-realm", "shop", "blog")

	s.Reload(realms{main: "store"}.String())
	s.wantShut("store", "rename-realm shop store")
	s.visitor("carol").Get("/blog").Want(403, "enroll_required")
	s.Operate("backup", "saved")
	s.OperateFails("no account in realm", "rename-realm", "shpo", "store")
	matches(t, s.Operate("rename-realm", "shop", "store"), "Moved 2 accounts")
	s.Restart()
	s.wantOpen()
	lacks(t, s.Operate("users"), "shop")
	s.visitor("bob").Get("/main").Want(403, "suspended")
	s.visitor("alice").Verify("/main", phone.RecoveryCodes[0]).Want(403)
	s.visitor("alice").Verify("/main", phone.RecoveryCodes[1]).Want(200)
	s.visitor("alice").Verify("/main", phone.Code(1)).Want(200)

	s.Reload(realms{main: "shop"}.String())
	s.wantShut("shop", "rename-realm store shop")
	s.Operate("rename-realm", "store", "shop")
	s.visitor("alice").Verify("/main", phone.Code(1)).Want(403)
	s.visitor("alice").Verify("/main", phone.RecoveryCodes[2]).Want(200)
}

func TestAnotherCaddyOnTheSameStorageOrAStoreInMemoryIsNoLoss(t *testing.T) {
	t.Parallel()
	config := realms{global: "storage file_system " + t.TempDir(), main: "shop"}
	first := server{rig.Start(t, config.String()), t}
	first.visitor("alice").Enrol("/main")
	server{rig.Start(t, config.String()), t}.wantOpen()

	config.app = "store bolt {$DIR}/own.db"
	server{rig.Start(t, config.String(), rig.Env("XDG_DATA_HOME", filepath.Dir(first.DataDir))), t}.wantOpen()

	config.app = "store memory"
	first.Reload(config.String())
	first.visitor("alice").Enrol("/main")
	first.Restart()
	first.wantOpen()
}

func TestTheLossOfEverything(t *testing.T) {
	t.Parallel()
	config, required := realms{app: quoted(firstSecret), main: "shop"}, realms{app: "require_store\n", main: "shop"}
	matches(t, rig.StartFails(t, realms{app: "require_store\nstore memory", main: "shop"}.String()), "cannot hold for store memory")
	s := server{rig.New(t, required.String()), t}
	matches(t, s.RestartFails(), "require_store forbids")
	if _, err := os.Stat(s.stateFile("state.key")); err == nil {
		t.Error("a start that failed left a key")
	}

	required.app += config.app
	s.Configure(config.String())
	s.Restart()
	s.visitor("alice").Enrol("/main")
	s.Operate("backup", "saved")
	s.Configure(required.String())
	s.Restart()
	s.Stop()
	rig.Must(t, os.RemoveAll(s.DataDir))
	matches(t, s.RestartFails(), "require_store forbids")

	s.Configure(config.String())
	s.Restart()
	s.OperateFails("has 1 account, and the store only 0", "backup", "saved")
	if !strings.Contains(rig.ReadFile(t, filepath.Join(s.Dir, "saved")), "alice") {
		t.Error("a backup of the empty store replaced the good one")
	}
}

func TestAFullRedisStillTakesCommands(t *testing.T) {
	t.Parallel()
	redis, store := rig.RedisStore(t)
	s := start(t, site{app: quoted(firstSecret) + "store " + store})
	phone := s.as("alice").Enrol("/")
	s.as("alice").Verify("/", phone.WrongCode()).Want(403)
	s.guess("bob", "192.0.2.1", 5)
	redis.Do("CONFIG", "SET", "maxmemory", "1")
	s.WaitStoreFailed("OOM")

	matches(t, s.Operate("backup", "saved"), "Saved 1 account")
	matches(t, s.Operate("users"), "alice")
	matches(t, s.Operate("locks"), "bob")
	matches(t, s.Operate("unlock", "bob"), "Unlocked bob")
	matches(t, s.Operate("unlock", "alice"), "Unlocked alice")
	matches(t, s.Operate("locks"), "Nothing is locked")
	matches(t, s.OperateFails("failing", "status").Stdout, "OOM")
}
