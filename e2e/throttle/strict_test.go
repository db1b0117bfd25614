package throttle_test

import (
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
)

const (
	passwordField = "password field password"
	days          = 24 * 3600
)

func strict(lines ...string) string {
	return throttle("/* strict", append(lines, form, passwordField)...) + proxy
}

// spray has strangers fail with one password under n names.
func (s *site) spray(how try, password string, n int) {
	s.t.Helper()
	for i := range n {
		how(s.stranger().With("X-Status", "401"), fmt.Sprint("user", i), password).Want(401)
	}
}

// sprayed is a scenario in which the owner's own password is sprayed.
func sprayed(name string, how try, admitted int, config string) scenario {
	return scenario{name: name, config: config, test: func(t *testing.T, s *site) {
		home := s.stranger()
		device := deviceOf(t, how(home.Browser(), "alice", right).Want(admitted))
		s.spray(how, right, 10)
		wantRefusal(t, how(s.stranger(), "bob", right), "limited", 30*days)
		wantRefusal(t, how(s.stranger(), "alice", " "+strings.ToUpper(right)), "limited", 30*days)
		s.wantSeen(11)
		s.waitLog("attempt_refused", "rule", "limit password")

		how(home, "alice", right).Want(admitted)
		how(s.stranger().With("Cookie", device), "alice", right).Want(admitted)
		s.spray(how, "another", 1)
	}}
}

func TestPasswordRule(t *testing.T) {
	run(t,
		sprayed("form", login, 302, strict()),
		sprayed("Basic", basic, 207, throttle("strict", "success status 207")+proxy),
		scenario{name: "parallel", config: strict(), app: slowApp, test: func(t *testing.T, s *site) {
			all := func(password string) map[int]int {
				return rig.Parallel(30, func(i int) rig.Response { return login(s.stranger(), fmt.Sprint("user", i), password) })
			}
			wantStatuses(t, all(wrong), map[int]int{200: 10, 429: 20})
			wantStatuses(t, all(right), map[int]int{302: 30})
		}},
		scenario{name: "a refusal counts nothing", config: strict("limit password 1 1h", "limit ip 1 1h"), test: func(t *testing.T, s *site) {
			s.spray(login, wrong, 1)
			c := s.stranger()
			login(c, "alice", wrong).Want(429)
			login(c, "alice", right).Want(302)
		}},
		scenario{name: "the quota hides the count", config: strict("quota_headers") + "header >X-Left {http.authguard.remaining}", test: func(t *testing.T, s *site) {
			s.spray(login, wrong, 9)
			for i, password := range []string{wrong, "unheard-of"} {
				h := login(s.stranger(), fmt.Sprint("new", i), password).Want(200).Header
				same(t, "the quota", h.Get("X-RateLimit-Limit")+" "+h.Get("X-RateLimit-Remaining")+" "+h.Get("X-Left"), "5 4 4")
			}
			same(t, "the log's remaining", s.waitLog("login_failed", "user", "new0").Int("remaining"), 4)
		}},
		scenario{name: "fillers", config: throttle("strict") + proxy, test: func(_ *testing.T, s *site) {
			s.spray(basic, "x-oauth-basic", 12)
			s.spray(basic, "", 12)
		}},
		scenario{name: "a doubled password", config: strict("limit password 2 1h"), test: func(_ *testing.T, s *site) {
			for i, want := range []int{200, 200, 429} {
				s.stranger().PostForm("/login", "user", fmt.Sprint("user", i), "password", fmt.Sprint("junk", i), "password", wrong).Want(want)
			}
		}},
		scenario{name: "observe", config: strict("limit password 1 1h", "mode observe"), test: func(_ *testing.T, s *site) {
			s.spray(login, wrong, 3)
			s.waitLog("attempt_refused", "rule", "limit password", "observed", "true")
		}},
		scenario{name: "no password field", config: throttle("/* strict", form) + proxy, test: func(t *testing.T, s *site) {
			s.spray(login, wrong, 11)
			rig.Eventually(t, "the warning", func() bool {
				return len(s.caddy.Log("auth_throttle has a password rule but does not know where the form's password is, so one password can be tried on every name")) == 1
			})
		}},
	)
}

func TestRepeatsInForms(t *testing.T) {
	// Each row is sent four times, with @ standing for a number that changes, under a limit of three.
	var scenarios []scenario
	for name, c := range map[string]struct {
		query, body, code string
		last              int
	}{
		"the same":           {body: "password=old", last: 200},
		"a CSRF field":       {body: "password=old&token=t@", last: 200},
		"another password":   {body: "password=old@", last: 429},
		"another field":      {body: "password=old&otp=@", last: 429},
		"another query":      {query: "?otp=@", body: "password=old", last: 429},
		"a code in a header": {body: "password=old", code: "@", last: 429},
		"a missing password": {body: "passphrase=old", last: 429},
		"a doubled password": {body: "password=old&password=old", last: 429},
	} {
		scenarios = append(scenarios, scenario{name: name, config: strict("csrf token", "limit ip+user 3 1h"), test: func(_ *testing.T, s *site) {
			client := s.stranger()
			for i, want := range []int{200, 200, 200, c.last} {
				put := strings.NewReplacer("@", fmt.Sprint(i)).Replace
				client.With("X-Gitea-OTP", put(c.code)).Send("POST", "/login"+put(c.query), formType, "user=alice&"+put(c.body)).Want(want)
			}
		}})
	}
	run(t, scenarios...)
}

// onEachStore runs a test on a Caddy of its own, with the file store and with Redis.
func onEachStore(t *testing.T, options, config string, test func(*testing.T, *site)) {
	t.Parallel()
	for name, store := range map[string]func(*testing.T) string{
		"file":  func(*testing.T) string { return "bolt state.db" },
		"redis": func(t *testing.T) string { return "redis " + redistest.Start(t).URL() },
	} {
		t.Run(name, func(t *testing.T) {
			global := "{\nauthguard {\nsecret a-secret-for-the-tests\nstore " + store(t) + "\n" + options + "\n}\n}\n"
			test(t, alone(t, global+"{$SITE} {\n"+config+"\n}"))
		})
	}
}

func TestLocksGrowAndPasswordsStayInMemory(t *testing.T) {
	onEachStore(t, "", strict("delay user off", "lockout user 1 1ms 1d", "limit password 2 1h"), func(t *testing.T, s *site) {
		s.spray(login, wrong, 2)
		s.caddy.Reload("")
		login(s.stranger(), "bob", wrong).Want(429)

		backup := filepath.Join(s.caddy.Dir, "backup")
		s.caddy.Operate("backup", backup)
		text := rig.ReadFile(t, backup) + s.caddy.Operate("locks", "--json")
		if strings.Contains(text, "password") || !strings.Contains(text, "ip+user") {
			t.Errorf("the backup and the locks should have the other counts, and none by password:\n%s", text)
		}
		s.caddy.Restart()
		login(s.stranger(), "bob", wrong).Want(200)

		// Bob has had one lock, so his next is twice as long as the rule says.
		s.caddy.Reload(strings.Replace(rig.ReadFile(t, s.caddy.Config), "lockout user 1 1ms 1d", "lockout user 1 1h 1d", 1))
		rig.Eventually(t, "bob's second guess", func() bool { return login(s.stranger(), "bob", "second").Status == 200 })
		wantRefusal(t, login(s.stranger(), "bob", right), "locked", 7200)
	})
}

// A wrong password is often near the right one, and the secret may be stolen with the store.
func TestTheSecretCannotCrackARepeat(t *testing.T) {
	stored := regexp.MustCompile(`"credential":\s*\d+`)
	config := "@form method POST\n@basic method GET\n" +
		"auth_throttle @form strict {\n" + form + "\n" + passwordField + "\n}\n" +
		"auth_throttle @basic strict {\nname basic\n}\n" + proxy
	s := alone(t, "{\nauthguard {\nsecret a-secret-for-the-tests\n}\n}\n{$SITE} {\n"+config+"\n}")
	fail := func() int {
		for range 2 {
			s.spray(login, wrong, 1)
			s.spray(basic, wrong, 1)
		}
		backup := filepath.Join(t.TempDir(), "backup")
		s.caddy.Operate("backup", backup)
		hashes := stored.FindAllString(rig.ReadFile(t, backup), -1)
		slices.Sort(hashes)
		return len(slices.Compact(hashes))
	}
	same(t, "hashes", fail(), 2)
	s.caddy.Reload("")
	same(t, "after a reload", fail(), 2)
	s.caddy.Restart()
	same(t, "after a restart with the same secret", fail(), 4)
}

func TestAGuessBesideARepeatCounts(t *testing.T) {
	const limit = "limit ip+user 2 1h"
	thirdIsRefused := func(name, config string, send func(c *rig.Client, guess string) rig.Response) scenario {
		return scenario{name: name, config: config, test: func(_ *testing.T, s *site) {
			c := s.stranger().With("X-Status", "401")
			for i, want := range []int{401, 401, 429} {
				send(c, fmt.Sprint(i)).Want(want)
			}
		}}
	}
	run(t,
		thirdIsRefused("Basic beside a form", strict(limit), func(c *rig.Client, guess string) rig.Response {
			return login(c.Basic("bob", guess), "alice", wrong)
		}),
		thirdIsRefused("a code in the query beside Basic", throttle("strict", limit)+proxy, func(c *rig.Client, guess string) rig.Response {
			return c.Basic("alice", wrong).Get("/?page=1&%4FTP=" + guess)
		}),
		scenario{name: "but a sync client's queries do not", config: throttle("strict", limit) + proxy, test: func(_ *testing.T, s *site) {
			c := s.stranger().With("X-Status", "401").Basic("alice", wrong)
			for i := range 4 {
				c.Get(fmt.Sprint("/?page=", i)).Want(401)
			}
		}},
	)
}
