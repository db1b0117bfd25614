package gate_test

import (
	"strconv"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func address(n int) string { return "192.0.2." + strconv.Itoa(n) }

func TestWrongCodesOfAllKindsAddUpToOneLock(t *testing.T) {
	t.Parallel()
	w := start(t, "", `{$SITE} {
		auth_throttle
		import password
		mfa_gate /a
		mfa_gate /b {
			session 1h
		}
		import app
	}`)
	app, owner := w.importTokens(), w.user("alice")
	owner.Verify("/a", app.Code(0)).Want(200)
	recovery := owner.Act("/a", "recovery", "step_token", owner.Account("/a").Get("step_token"), "code", app.Code(1)).Want(200).JSON().List("recovery_codes")

	for i, guess := range [][4]string{
		{"alice", "/a", "code", app.WrongCode()},
		{"ALICE", "/b", "code", "000000000000"}, // two codes of the hardware token
		{"alice", "/b", "code", "0000-0000-0000-0000-0000-0000"},
		{"ALICE", "/a", "passkey", "{}"},
	} {
		guesser := w.user(guess[0]).From(address(i + 1))
		wrong := guesser.Act(guess[1], "verify", "step_token", guesser.StepToken(guess[1]), guess[2], guess[3])
		same(t, "tries left", refused(t, wrong, "invalid_code").Int("remaining"), 4-i)
	}
	locked := w.user("alice").From(address(5)).Verify("/a", app.WrongCode()).Want(429, `"error":"locked"`, `"until"`)
	if wait, _ := strconv.Atoi(locked.Header.Get("Retry-After")); wait < 800 || wait > 900 {
		t.Errorf("Retry-After is %d, want about 15 minutes", wait)
	}
	w.user("alice").From(address(6)).Verify("/b", hardwareCodes[0]).Want(429)
	same(t, "locks in the log", len(w.Log("locked")), 1)

	// The lock ends no session, and a recovery code ends the lock.
	owner.Get("/a").Want(200)
	w.user("alice").Verify("/a", recovery[0]).Want(200)
	w.user("alice").Verify("/b", hardwareCodes[0]).Want(200)
}

func TestRulesByAddress(t *testing.T) {
	t.Parallel()
	w := start(t, "", `{$SITE} {
		import password
		mfa_gate /limit {
			realm limit
			limit ip 2 1h
		}
		mfa_gate /delay {
			realm delay
			delay ip 2 10m 1h
		}
		import app
	}`)
	for path, reason := range map[string]string{"/limit": "limited", "/delay": "delayed"} {
		apps := map[string]*rig.Authenticator{}
		for _, user := range []string{"alice", "bob", "carol"} {
			apps[user] = w.user(user).Enrol(path)
		}
		for _, user := range []string{"alice", "bob"} {
			refused(t, w.user(user).From(address(1)).Verify(path, apps[user].WrongCode()), "invalid_code")
		}
		code := apps["carol"].RecoveryCodes[0]
		early := w.user("carol").From(address(1)).Verify(path, code).Want(429)
		same(t, "there is a Retry-After", early.Header.Get("Retry-After") != "", true)
		w.WaitLog("attempt_refused", "reason", reason, "rule", path[1:]+" ip", "client_ip", address(1))
		w.user("carol").From(address(2)).Verify(path, code).Want(200)

		w.operate("unlock", "--ip", address(1))
		w.user("carol").From(address(1)).Verify(path, apps["carol"].RecoveryCodes[1]).Want(200)
	}
}

func TestSharedLockout(t *testing.T) {
	t.Parallel()
	// At /sso the first step is elsewhere, so the gate is met with no throttle before it.
	w := start(t, "", `{$SITE} {
		handle /sso {
			import sso
			mfa_gate {
				user {rp.header.Remote-User}
			}
		}
		handle {
			auth_throttle custom {
				lockout user 4 1h
				override user dave {
					lockout user 50 1h
				}
			}
			import password
			mfa_gate {
				share_lockout
				override user erin {
					enroll optional
				}
			}
		}
		import app
	}`)
	const home, away = "198.51.100.1", "198.51.100.2"
	wrongPasswords := func(user, from string, n int) {
		t.Helper()
		for range n {
			w.client().From(from).Basic(user, "wrong").Get("/").Want(401)
		}
	}

	t.Log("two wrong passwords and two wrong codes; the right passwords between them clear nothing")
	app := w.user("alice").From(home).Enrol("/")
	wrongPasswords("alice", address(1), 2)
	refused(t, w.user("alice").From(away).Get("/"), "mfa_required")
	same(t, "tries left", refused(t, w.user("alice").From(address(2)).Verify("/", app.WrongCode()), "invalid_code").Int("remaining"), 1)
	w.user("alice").From(address(3)).Verify("/", app.WrongCode()).Want(429, `"error":"locked"`)
	w.user("alice").From(address(4)).Get("/").Want(429)
	w.ssoUser("alice").From(address(4)).Verify("/sso", app.RecoveryCodes[0]).Want(429)

	t.Log("the password earned no trust, and the second step did")
	w.user("alice").From(away).Get("/").Want(429)
	w.user("alice").From(home).Verify("/", app.RecoveryCodes[0]).Want(200)
	w.user("alice").From(address(4)).Get("/").Want(429)

	t.Log("a passed second step clears wrong passwords, and trusts the browser; a password does not")
	app = w.user("bob").From(home).Enrol("/")
	wrongPasswords("bob", address(1), 3)
	browser := w.user("bob").From(away)
	same(t, "a device cookie for the password", browser.Browser().Get("/").Want(403).Cookie("device"), nil)
	browser.Verify("/", app.Code(1)).Want(200)
	wrongPasswords("bob", address(1), 4)
	w.user("bob").From(address(5)).Get("/").Want(429)
	browser.From(address(5)).Get("/").Want(200)

	t.Log("a lock by passwords alone refuses codes")
	app = w.user("carol").From(home).Enrol("/")
	wrongPasswords("carol", address(1), 4)
	w.ssoUser("carol").From(address(2)).Verify("/sso", app.Code(1)).Want(429)

	t.Log("the gate's own lock refuses passwords, and recovery codes")
	app = w.user("dave").From(home).Enrol("/")
	for range 4 {
		refused(t, w.user("dave").From(away).Verify("/", app.WrongCode()), "invalid_code")
	}
	w.user("dave").From(away).Verify("/", app.WrongCode()).Want(429)
	w.user("dave").From(address(1)).Get("/").Want(429)
	w.ssoUser("dave").From(home).Verify("/sso", app.RecoveryCodes[0]).Want(429)
	w.operate("unlock", "dave")
	w.user("dave").From(away).Verify("/", app.RecoveryCodes[0]).Want(200)

	t.Log("someone with no second step is forgiven on passing")
	for n := range 2 {
		wrongPasswords("erin", address(10+n), 3)
		w.user("erin").From(address(10+n)).Get("/").Want(200, "amr=[pwd]")
	}
}

func TestOpaque(t *testing.T) {
	t.Parallel()
	const floor = 100 * time.Millisecond
	w := start(t, "", `{$SITE} {
		import password
		mfa_gate {
			opaque `+floor.String()+`
			lockout user 2 1h
		}
		import app
	}`)
	alice, bob := w.user("alice"), w.user("bob")
	app, bobs := enrolAndLeave(alice, "/"), enrolAndLeave(bob, "/")
	w.operate("suspend", "bob")

	token := alice.StepToken("/")
	for _, try := range []struct {
		what        string
		client      *rig.Client
		token, code string
	}{
		{"a bad token", alice, "nonsense", app.Code(1)},
		{"a wrong code", alice, token, app.WrongCode()},
		{"the code that locks", alice, token, app.WrongCode()},
		{"a right code in a lock", alice, token, app.Code(1)},
		{"a suspended account", bob, bob.StepToken("/"), bobs.Code(1)},
	} {
		began := time.Now()
		answer := try.client.Act("/", "verify", "step_token", try.token, "code", try.code).Want(403)
		same(t, try.what+" waits for the floor", time.Since(began) >= floor, true)
		same(t, try.what, answer.Body, `{"error":"denied","message":"That did not work. Check what you entered, or try again later."}`+"\n")
	}
	w.WaitLog("mfa_failed", "reason", "wrong_code")
	w.WaitLog("attempt_refused", "reason", "locked")
	w.WaitLog("attempt_refused", "reason", "suspended")
}
