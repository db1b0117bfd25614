package gate_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// With this skew a code stays in time however slow the machine, so only having been spent can refuse it.
const patientSite = `{$SITE} {
	log
	auth_throttle
	import password
	mfa_gate {
		totp {
			skew 10
		}
	}
	import app
}`

func TestOneOfFiftyParallelRequestsPasses(t *testing.T) {
	t.Parallel()
	w := start(t, "", patientSite)
	for user, code := range map[string]string{"alice": w.user("alice").Enrol("/").Code(1), "bob": w.user("bob").Enrol("/").RecoveryCodes[0]} {
		token := w.user(user).StepToken("/")
		got := rig.Parallel(50, func(i int) rig.Response {
			return w.user(user).From(address(i+1)).Act("/", "verify", "step_token", token, "code", code)
		})
		if got[200] != 1 || got[403]+got[429] != 49 {
			t.Errorf("%s: statuses %v, want one pass and 49 refusals", user, got)
		}
	}
}

func TestStateSurvives(t *testing.T) {
	t.Parallel()
	w := start(t, "", patientSite)
	alice, locked, carol := w.user("alice"), w.user("bob"), w.user("carol")
	app, bobs := alice.Enrol("/"), enrolAndLeave(locked, "/")
	for range 5 {
		locked.Verify("/", bobs.WrongCode())
	}
	offer := carol.Act("/", "enroll", "step_token", carol.StepToken("/")).Want(200).JSON()

	for i, interrupt := range []func(){
		func() { w.Reload(caddyfile("", strings.Replace(patientSite, "totp {", "session 6h\ntotp {", 1))) },
		w.Restart,
		func() { w.Kill(); w.Restart() },
	} {
		code, recovery := app.Code(i+1), app.RecoveryCodes[i]
		w.user("alice").Verify("/", code).Want(200)
		leaving := w.user("alice")
		ended := leaving.Verify("/", recovery).Want(200).Cookie("session")
		signOut(leaving, "/")

		interrupt()
		for _, client := range []*rig.Client{alice, locked, carol} {
			client.HTTP.CloseIdleConnections()
		}
		alice.Get("/").Want(200, "amr=[pwd mfa otp]")
		refused(t, w.user("alice").With("Cookie", ended.Name+"="+ended.Value).Get("/"), "mfa_required")
		w.user("alice").Verify("/", code).Want(403, "already been used")
		w.user("alice").Verify("/", recovery).Want(403, "already been used")
		locked.Verify("/", bobs.Code(1)).Want(429)
	}
	carol.Act("/", "confirm", "step_token", offer.Get("step_token"), "code", rig.NewAuthenticator(t, offer.Get("otpauth_url")).Code(0)).Want(200)

	w.operate("suspend", "alice")
	alice.Get("/").Want(429)
	w.operate("resume", "alice")
	refused(t, alice.Get("/"), "mfa_required")
}

func TestAuditLogTellsAllAndKeepsNoSecret(t *testing.T) {
	t.Parallel()
	const path = "/notes?page=2"
	w := start(t, "", patientSite)
	alice := w.user("alice").From(address(7))
	app := enrolAndLeave(alice, path)
	token, code, wrong := alice.StepToken(path), app.Code(1), app.WrongCode()
	act := func(action, code string) rig.Response {
		return alice.Act(path, action, "step_token", token, "code", code)
	}
	act("verify", wrong).Want(403)
	session := act("verify", code).Want(200).Cookie("session").Value
	act("recovery", code).Want(403)
	renewed := act("recovery", app.RecoveryCodes[0]).Want(200).JSON().List("recovery_codes")
	stored, err := os.ReadFile(filepath.Join(w.DataDir, "authguard", "state.db"))
	must(t, err)
	act("disable", renewed[0]).Want(200)
	w.Stop()

	var events []string
	for _, line := range w.Log("", "logger", "authguard.audit") {
		events = append(events, strings.Join(strings.Fields(line.Get("msg")+" "+line.Get("factor")+" "+line.Get("reason")), " "))
		for field, want := range map[string]string{"realm": "default", "user": "alice", "client_ip": address(7), "path": "/notes"} {
			same(t, field+" in "+line.String(), line.Get(field), want)
		}
	}
	same(t, "the events", "\n"+strings.Join(events, "\n"), `
login_succeeded
mfa_enroll_started totp
mfa_succeeded totp
mfa_enrolled totp
logout
mfa_failed totp wrong_code
mfa_succeeded totp
mfa_failed totp replayed
mfa_succeeded recovery
mfa_recovery_used
mfa_recovery_renewed
mfa_succeeded recovery
mfa_recovery_used
mfa_disabled totp`)

	// The output has the access log too. Six digits are quoted, since a timestamp may hold any.
	secrets := append([]string{password, app.Secret, token, session, `"` + code + `"`, `"` + wrong + `"`}, append(app.RecoveryCodes, renewed...)...)
	for _, secret := range secrets {
		for place, text := range map[string]string{"the log": w.Output(), "the store": string(stored)} {
			if strings.Contains(text, secret) || strings.Contains(text, strings.ReplaceAll(secret, "-", "")) {
				t.Errorf("%s has %s", place, secret)
			}
		}
	}
}
