package gate_test

import (
	"regexp"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
	"github.com/caddyauthguard/caddy-authguard/internal/mailer/mailtest"
)

func mailedCode(t *testing.T, m mailtest.Message) string {
	t.Helper()
	code := regexp.MustCompile(`\b\d{8}\b`).FindString(m.Body)
	if code == "" {
		t.Fatalf("the mail has no code:\n%s", m.Body)
	}
	return code
}

func TestMailedCodes(t *testing.T) {
	t.Parallel()
	mail := mailtest.Start(t, mailtest.Options{Security: mailtest.STARTTLS, User: "gate", Password: "mail-password"})
	w := start(t, "smtp "+mail.URL()+" gate@example.com", `{$SITE} {
		import sso
		mfa_gate {
			user {rp.header.Remote-User}
			email {rp.header.Remote-Email}
			factors totp email
		}
		import app
	}
	http://alike.test:{$PORT} {
		import sso
		mfa_gate {
			user {rp.header.Remote-User}
			email {rp.header.Remote-Email}
		}
		import app
	}`)

	alice := w.ssoUser("alice").With("Remote-Email", "chosen@example.net")
	token := alice.StepToken("/")
	asks := rig.Parallel(20, func(int) rig.Response { return alice.Act("/", "email", "step_token", token) })
	if asks[200] != 1 || asks[429] != 19 {
		t.Errorf("statuses %v, want one mail and 19 refusals", asks)
	}
	same(t, "mails", len(mail.Wait(1)), 1)
	sent := mail.Messages()[0]
	same(t, "the recipient", sent.To, "alice@example.com")
	same(t, "TLS", sent.TLS, true)

	code := mailedCode(t, sent)
	refused(t, w.ssoUser("alice").Verify("/", code), "invalid_code")
	alice.Act("/", "verify", "step_token", token, "code", code).Want(200)
	alice.Get("/").Want(200, "amr=[pwd mfa email]")
	refused(t, w.ssoUser("alice").Act("/", "verify", "step_token", token, "code", code), "invalid_code")

	// An address is a factor, so only someone who has none enrols with the first step alone.
	// A gate that mails no codes can tell as much, if it has the same user and email lines.
	bob := w.ssoUser("bob")
	for _, url := range []string{"/", "http://alike.test/"} {
		refused(t, bob.Act(url, "enroll", "step_token", bob.StepToken(url)), "already_enrolled")
		refused(t, w.ssoUser("dave").Get(url), "enroll_required")
	}
	w.ssoUser("dave").Enrol("http://alike.test/")

	mail.Stop()
	bob.Act("/", "email", "step_token", bob.StepToken("/")).Want(503, "email_unavailable")
	refused(t, bob.Get("/"), "mfa_required")
	w.WaitLog("mfa_email_sent", "user", "alice")
	w.WaitLog("mfa_email_failed", "user", "bob")
	for _, secret := range []string{code, "mail-password"} {
		same(t, "the log has "+secret, strings.Contains(w.Output(), secret), false)
	}
}

func TestAddressThatOnlyAnotherGateKnows(t *testing.T) {
	t.Parallel()
	// Each realm has a gate that mails codes, and a second one where the address is missing or not to be believed.
	cases := []struct{ realm, mailing, other string }{
		{"response", "user {rp.header.Remote-User}\nemail {rp.header.Remote-Email}", ""},
		{"header", "user {rp.header.Remote-User}\nemail {header.Remote-Email}", ""},
		{"same-line", "user {rp.header.Remote-User}\nemail {rp.header.Remote-Email}", "email {rp.header.Remote-Email}"},
		{"same-header", "user {rp.header.Remote-User}\nemail {header.Remote-Email}", "email {header.Remote-Email}"},
		// Here the name in the address is that of a password which the whole team shares.
		{"other-name", "email {http.auth.user.id}@example.com", "user {vars.member}"},
	}
	sites := ""
	for _, c := range cases {
		sites += `http://mailing.` + c.realm + `.test:{$PORT} {
			import sso
			import password
			mfa_gate {
				realm ` + c.realm + `
				factors totp email
				` + c.mailing + `
			}
			import app
		}
		http://other.` + c.realm + `.test:{$PORT} {
			vars member alice
			import password
			mfa_gate {
				realm ` + c.realm + `
				enroll optional
				` + c.other + `
			}
			import app
		}
		`
	}
	mail := mailtest.Start(t, mailtest.Options{})
	w := start(t, "smtp "+mail.URL()+" gate@example.com", sites)

	for i, c := range cases {
		t.Log("realm", c.realm)
		mailing, other := "http://mailing."+c.realm+".test/", "http://other."+c.realm+".test/"
		alice, there := w.user("alice"), w.user("alice")
		if c.realm == "other-name" {
			there = w.user("bob")
		}
		for _, client := range []*rig.Client{there, there.With("Remote-Email", "chosen@example.net")} {
			refused(t, client.Get(other), "mfa_required")
			for _, token := range []string{client.StepToken(other), alice.StepToken(mailing)} {
				refused(t, client.Act(other, "enroll", "step_token", token), "already_enrolled")
				refused(t, client.Act(other, "email", "step_token", token), "not_enrolled")
			}
		}

		// The way in is the gate that knows the address.
		token := alice.StepToken(mailing)
		alice.With("Remote-Email", "chosen@example.net").Act(mailing, "email", "step_token", token).Want(200)
		sent := mail.Wait(i + 1)[i]
		same(t, "the recipient", sent.To, "alice@example.com")
		alice.Act(mailing, "verify", "step_token", token, "code", mailedCode(t, sent)).Want(200)
		alice.Get(mailing).Want(200)
	}
	same(t, "requests at the app", len(w.appSaw()), len(cases))
}

func TestMailedCodeLetsAFactorBeAddedAtAnotherGate(t *testing.T) {
	t.Parallel()
	mail := mailtest.Start(t, mailtest.Options{})
	w := start(t, "smtp "+mail.URL()+" gate@example.com", `{$SITE} {
		import password
		mfa_gate /mail {
			factors email
			email {http.auth.user.id}@example.com
		}
		mfa_gate /app {
			factors totp
		}
		import app
	}`)
	alice := w.user("alice")
	token := alice.StepToken("/app")
	alice.Act("/app", "email", "step_token", token).Want(200)
	alice.Act("/app", "verify", "step_token", token, "code", mailedCode(t, mail.Wait(1)[0])).Want(200)
	alice.Get("/mail").Want(200)
	refused(t, alice.Get("/app"), "enroll_required")
}
