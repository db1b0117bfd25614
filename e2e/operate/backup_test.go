package operate_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
)

// underLoad runs work while guesses and spent codes keep changing counts and an account.
func (s server) underLoad(work func()) {
	var done atomic.Bool
	var load sync.WaitGroup
	defer load.Wait()
	defer done.Store(true)
	guesser, erin := s.Client(), s.as("erin")
	token, codes := erin.StepToken("/"), make([]string, 2000)
	for i := range codes {
		codes[i] = hotpCode(s.t, tokenSecret, uint64(i))
	}
	load.Go(func() {
		for i := 0; i < 20_000 && !done.Load(); i++ {
			guesser.From(fmt.Sprintf("10.0.%d.%d", i/256, i%256)).Basic(fmt.Sprint("junk", i), "wrong").Get(unknownUser)
		}
	})
	load.Go(func() {
		for i := 0; i < len(codes) && !done.Load(); i++ {
			if r := erin.Act("/", "verify", "step_token", token, "code", codes[i]); r.Status != 200 {
				s.t.Errorf("a right code got %d during a backup: %s", r.Status, r.Body)
				return
			}
		}
	})
	s.WaitLog("mfa_succeeded", "user", "erin")
	work()
}

var changing = regexp.MustCompile(`(?m),\s*"(seconds_left|last_seen|failures)": .*[^,\n]`)

// state is what a restore must bring back.
func (s server) state() string {
	return changing.ReplaceAllString(s.Operate("locks", "--json")+s.Operate("users", "--json"), "")
}

func TestBackupUnderLoadRestoresEverything(t *testing.T) {
	t.Parallel()
	config := site{app: quoted(firstSecret), throttle: "delay user off\nlockout user 5 1h"}
	s := start(t, config)
	phone := s.as("alice").From("192.0.2.1").Enrol("/")
	s.as("alice").From("192.0.2.1").Verify("/", phone.RecoveryCodes[0]).Want(200)
	s.guess("alice", "198.51.100.1", 5)
	s.Operate("import", s.WriteFile("tokens.csv", "user,secret,type,email\nbob,"+tokenSecret+",hotp,bob@example.com\nerin,"+tokenSecret+",hotp,\n"))
	for range 5 {
		s.as("bob").Verify("/", "000000")
	}
	s.Operate("suspend", "carol", "--new", "--for", "1h")
	s.Operate("invite", "dave")
	file := filepath.Join(s.Dir, "saved")
	s.underLoad(func() { matches(t, s.Operate("backup", file), "Saved 5 accounts") })
	if info, err := os.Stat(file); err != nil || info.Mode() != 0o600 {
		t.Errorf("the file is %v (%v)", info, err)
	}
	lacks(t, rig.ReadFile(t, file), phone.Secret, tokenSecret, phone.RecoveryCodes[1])
	want := s.state()

	for _, kind := range []string{"bolt", "redis"} {
		t.Run(kind, func(t *testing.T) {
			config := config
			if kind == "redis" {
				config.app += "store redis " + redistest.Start(t).URL()
			}
			s := start(t, config)
			matches(t, s.Operate("restore", file), "Restored 5 accounts")
			s.Kill()
			s.Restart()
			if got := s.state(); got != want {
				t.Errorf("restored:\n%s\nwant:\n%s", got, want)
			}
			s.as("alice").From("198.51.100.2").Get("/").Want(429)
			s.as("alice").From("192.0.2.1").Verify("/", phone.RecoveryCodes[0]).Want(403)
			s.as("alice").From("192.0.2.1").Verify("/", phone.RecoveryCodes[1]).Want(200)
			s.as("alice").From("192.0.2.1").Verify("/", phone.Code(1)).Want(200)
			s.as("carol").Get("/").Want(429)
			s.Operate("unlock", "bob")
			s.as("bob").Verify("/", hotpCode(t, tokenSecret, 0)).Want(200)

			s.Operate("restore", file)
			s.as("alice").From("192.0.2.1").Verify("/", phone.RecoveryCodes[1]).Want(403)
		})
	}
}

func TestBadBackupIsRefusedWhole(t *testing.T) {
	t.Parallel()
	source := start(t, site{app: quoted(firstSecret)})
	source.as("alice").Enrol("/")
	source.Operate("suspend", "bob", "--new")
	good := source.Operate("backup", "-")
	source.OperateFails("is not a backup", "backup", filepath.Join(source.DataDir, "authguard", "state.db"))

	s := start(t, site{app: quoted(secondSecret)})
	s.OperateFails("secret that this Caddy lacks", "restore", s.WriteFile("foreign", good))
	s.Reload(site{app: quoted(secondSecret, firstSecret)}.String())
	for content, message := range map[string]string{
		good[:len(good)/2]:                            "cut short",
		good[:strings.Index(good, `{"mac"`)]:          "cut short",
		strings.Replace(good, `"bob"`, `"eve"`, 1):    "altered",
		strings.Replace(good, `up":1`, `up":3`, 1):    "newer release",
		strings.Repeat("user,secret\nalice,x\n", 1e6): "not an authguard backup",
	} {
		s.OperateFails(message, "restore", s.WriteFile("bad", content))
	}
	matches(t, s.Operate("status"), "^Accounts: 0,", "^Counts: 0$")
	s.Operate("restore", "foreign")
	s.as("alice").Get("/").Want(403, "mfa_required")
}

func TestRedisThatHasLostItsData(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t)
	s := start(t, site{app: quoted(firstSecret) + "store redis " + redis.URL()})
	alice := s.as("alice")
	phone := alice.Enrol("/")
	s.Operate("backup", "saved")
	saved := rig.ReadFile(t, filepath.Join(s.Dir, "saved"))
	lose := func() {
		redis.RestartEmpty()
		rig.Eventually(t, "the loss to show", func() bool { return strings.Contains(s.AdminClient().Get("/authguard/status").Body, "lost its data") })
		alice.Get("/").Want(503)
	}
	reopens := func(text string) {
		rig.Eventually(t, "the gate to open", func() bool { return alice.Get("/").Status != 503 })
		alice.Get("/").Want(403, text)
	}

	lose()
	s.OperateFails("failing", "status")
	s.OperateFails("lost its data", "backup", "saved")
	if rig.ReadFile(t, filepath.Join(s.Dir, "saved")) != saved {
		t.Fatal("a backup of the lost store replaced the good one")
	}
	s.Restart()
	s.Operate("restore", "saved")
	reopens("mfa_required")
	alice.Verify("/", phone.Code(1)).Want(200)

	lose()
	s.Operate("start-afresh", "--yes")
	reopens("enroll_required")
	s.WaitLog("account_changed", "reason", "started_afresh")
}
