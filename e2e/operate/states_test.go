package operate_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func TestUnlockGivesTheFullAllowanceBack(t *testing.T) {
	t.Parallel()
	s := start(t, site{throttle: "delay user off\nlimit ip 1000 15m"})
	matches(t, s.Operate("locks"), "Nothing is locked")
	for range 2 {
		s.guess("alice", "192.0.2.1", 5)
		s.guess("alice", "2001:db8::1", 5)
		s.as("alice").From("192.0.2.2").Get("/").Want(429)
		matches(t, s.Operate("locks"),
			`^default login lockout user (1h0m|5\dm\d+s) - alice$`,
			`^default login limit ip\+user 1\dm\d+s 192\.0\.2\.1 alice$`,
			`^default login limit ip\+user \S+ 2001:db8::/64 alice$`)
		matches(t, s.Operate("unlock", "Alice"), "Unlocked alice")
	}
	s.WaitLog("unlocked", "user", "alice", "reason", "operator")

	alice := s.as("alice").From("192.0.2.1")
	phone := alice.Enrol("/")
	alice.Get("/").Want(200, "the app")

	other := s.as("alice")
	for range 4 {
		other.Verify("/", phone.WrongCode()).Want(403)
	}
	other.Verify("/", phone.WrongCode()).Want(429)
	matches(t, s.Operate("users", "ALICE"), `^Factors: totp$`, `^Wrong codes: 5$`, `^default mfa lockout user 1\dm`)
	s.Operate("unlock", "alice")
	other.Verify("/", phone.WrongCode()).Want(403, `"remaining":4`)
	other.Verify("/", phone.Code(1)).Want(200)
}

func TestUnlockAnAddressAndAKey(t *testing.T) {
	t.Parallel()
	s := start(t, site{throttle: "limit ip 2 1h\nlimit {header.Tenant} 3 1h"})
	for i := range 3 {
		s.Client().From(fmt.Sprint("2001:db8:", i/2, "::", i+1)).With("Tenant", "acme").Basic(fmt.Sprint("user", i), "wrong").Get(unknownUser).Want(401)
	}
	byAddress, byKey := s.as("bob").From("2001:db8::77").With("Tenant", "other"), s.as("bob").From("192.0.2.1").With("Tenant", "acme")
	byAddress.Get("/").Want(429)
	byKey.Get("/").Want(429)
	matches(t, s.Operate("locks"), `limit ip \S+ 2001:db8::/64 -$`, `limit \S+Tenant} \S+ - acme$`)

	s.Operate("unlock", "--ip", "2001:db8::/64")
	byAddress.Get("/").Want(403, "enroll_required")
	s.Operate("unlock", "--key", "acme")
	byKey.Get("/").Want(403, "enroll_required")
}

func TestSuspendAndResetStopTheNextRequest(t *testing.T) {
	t.Parallel()
	s := start(t, site{})
	alice := s.as("alice")
	phone := alice.Enrol("/")
	alice.Get("/").Want(200)

	matches(t, s.Operate("suspend", "alice"), "suspended until resumed")
	if wait := alice.Get("/").Want(429).Header.Get("Retry-After"); wait != "" {
		t.Errorf("Retry-After is %s for a suspension with no end", wait)
	}
	s.WaitLog("attempt_refused", "user", "alice", "reason", "suspended")
	s.Operate("suspend", "alice", "--for", "2d")
	matches(t, alice.Get("/").Want(429).Header.Get("Retry-After"), `^172\d\d\d$`)
	matches(t, s.Operate("users", "--state", "suspended"), `^default suspended totp 10 alice$`)

	s.Operate("resume", "alice")
	alice.Get("/").Want(403, "mfa_required")
	alice.Verify("/", phone.Code(1)).Want(200)
	alice.Get("/").Want(200)

	s.Operate("reset", "alice")
	alice.Get("/").Want(403, "enroll_required")
	alice.Enrol("/")
	s.as("alice").Verify("/", phone.RecoveryCodes[0]).Want(403, "invalid_code")
	for _, reason := range []string{"suspended", "resumed", "reset"} {
		s.WaitLog("account_changed", "user", "alice", "reason", reason)
	}
}

func TestSuspendActsAtAGateWithNoThrottle(t *testing.T) {
	t.Parallel()
	s := start(t, site{throttle: "mode off"})
	alice := s.as("alice")
	alice.Enrol("/")
	s.Operate("suspend", "alice")
	alice.Get("/").Want(403, "account_suspended")
	s.WaitLog("attempt_refused", "user", "alice", "reason", "suspended")
}

func TestLocksLeavesOutWhatIsOnlyObserved(t *testing.T) {
	t.Parallel()
	s := start(t, site{throttle: "mode observe"})
	s.guess("alice", "192.0.2.1", 6)
	matches(t, s.Operate("locks"), "Nothing is locked")
}

func TestInvite(t *testing.T) {
	t.Parallel()
	s := start(t, site{gate: "enroll invite"})
	bob := s.as("bob")
	enrol := func(code string) rig.Response {
		return bob.Act("/", "enroll", "step_token", bob.StepToken("/"), "invite", code)
	}
	expiring := s.json("invite", "bob", "--for", "1s").Get("code")
	rig.Eventually(t, "the invitation to expire", func() bool { return s.json("users", "bob").Get("state") == "active" })
	enrol(expiring).Want(403, "invalid_invite")

	voided := s.json("invite", "bob").Get("code")
	printed := strings.Fields(s.Operate("invite", "Bob"))
	code := printed[len(printed)-1]
	enrol(voided).Want(403, "invalid_invite")
	bob.Enrol("/", "invite", strings.ToUpper(code))
	bob.Get("/").Want(200)
	s.OperateFails("already enrolled", "invite", "bob")

	s.Operate("reset", "bob")
	enrol(code).Want(403, "invalid_invite")
	lacks(t, s.Output(), code)
}

func TestMistakesAreErrorsThatSaySo(t *testing.T) {
	t.Parallel()
	realm := "realm {host} 127.0.0.1 *.example"
	s := start(t, site{throttle: realm, gate: realm})
	s.guess("alice", "192.0.2.1", 1)
	if got := s.json("users", "alice").Get("realm"); got != "127.0.0.1" {
		t.Errorf("alice is in realm %q", got)
	}
	s.Operate("suspend", "alice", "--new", "--realm", "Shop.example")

	for _, command := range []string{"users", "unlock", "suspend", "resume", "reset"} {
		s.OperateFails(`unknown user "alcie"`, command, "alcie")
	}
	s.OperateFails(`unknown realm "shop"`, "locks", "--realm", "shop")
	s.OperateFails("several realms (127.0.0.1, shop.example)", "reset", "alice")
	s.OperateFails("exactly one of", "unlock")
	s.OperateFails("usage: caddy authguard reset <user>", "reset", "Zoë", "Müller")
	s.OperateFails("such as 30m", "suspend", "alice", "--for", "-2h")
	s.OperateFails("unknown command", "unlcok", "alice")
	s.OperateFails("--yes", "start-afresh")
	s.OperateFails("has not lost its data", "start-afresh", "--yes")

	admin := s.AdminClient()
	admin.Get("/authguard/reset").Want(405)
	admin.PostJSON("/authguard/reset", "usr", "alice").Want(400, "usr")
	admin.PostJSON("/authguard/reset?realm=shop.example", "user", "alice").Want(400, "no query")
	admin.PostJSON("/authguard/reset", "user", "alcie").Want(404, "unknown user")
	admin.PostJSON("/authguard/start-afresh").Want(400, "confirm")
	admin.With("Origin", "https://elsewhere.example").PostJSON("/authguard/resume", "user", "alice", "realm", "shop.example").Want(403)
	if changes := s.Log("account_changed"); len(changes) != 1 {
		t.Errorf("changes: %v", changes)
	}

	s.Reload("{$SITE} {\nrespond ok\n}")
	s.OperateFails("no auth_throttle or mfa_gate", "locks")
}

func TestNamesCannotRewriteTheTerminal(t *testing.T) {
	t.Parallel()
	s := start(t, site{throttle: "limit {query.key} 5 1h"})
	const name = "x\x1b[2j\u009b31m\u202e\r\n\x7fy"
	for range 5 {
		s.Client().Basic("a\u202eb", "wrong").Get(unknownUser + "?key=%1b[2J%0d").Want(401)
	}
	printed := s.Operate("suspend", name, "--new") + s.Operate("locks") + s.Operate("locks", "--json") + s.Operate("users") + s.Operate("users", name) +
		s.Operate("unlock", name) + s.OperateFails("unknown user", "reset", name+"z").Stderr
	lacks(t, printed, "\x1b", "\u009b", "\u202e", "\r", "\x7f", "\ny")
	matches(t, printed, `x\\u001b\[2j\\u009b31m\\u202e\\u000d\\u000a\\u007fy$`, `a\\u202eb$`, `\\u001b\[2J\\u000d$`)
}

func TestAdminOnAUnixSocket(t *testing.T) {
	t.Parallel()
	dir, err := os.MkdirTemp("", "admin") // a socket's path must be short
	rig.Must(t, err)
	t.Cleanup(func() { rig.Must(t, os.RemoveAll(dir)) })
	socket := "unix/" + filepath.Join(dir, "socket")
	s := start(t, site{global: "admin " + socket + "|0600"})
	s.guess("alice", "192.0.2.1", 5)

	matches(t, s.Operate("locks", "--address", socket), "alice")
	s.Operate("backup", "saved", "--config", s.Config)
	s.Operate("restore", "saved", "--config", s.Config, "--adapter", "caddyfile")
	s.Stop()
	matches(t, s.OperateFails("no Caddy answers at "+socket, "locks", "--address", socket).Stderr, "start it", "--address or --config")
}

func TestEveryCommandHasAnExample(t *testing.T) {
	t.Parallel()
	s := server{rig.New(t, site{}.String()), t}
	for command := range strings.FieldsSeq("status locks users unlock suspend resume reset invite import backup restore start-afresh") {
		matches(t, s.Operate(command, "--help"), "^Examples:\n caddy authguard "+command)
	}
}
