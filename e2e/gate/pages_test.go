package gate_test

import (
	_ "embed"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/webauthn"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
	"github.com/caddyauthguard/caddy-authguard/internal/mailer/mailtest"
)

//go:embed testdata/inspect.js
var inspection string

// inspect checks the page on the narrowest phone, light and dark.
func (b *browser) inspect(name string) {
	b.t.Helper()
	for _, l := range []look{{320, false}, {320, true}} {
		b.wear(l)
		if faults := b.eval(inspection); faults != "" {
			b.t.Errorf("page %s, %s:\n%s", name, l.scheme(), faults)
		}
	}
	b.photograph(name)
}

// focused waits for the focus to come to an element, which happens once the page is first drawn.
func (b *browser) focused(id string) {
	b.t.Helper()
	rig.Eventually(b.t, "the focus on #"+id, func() bool { return b.eval("document.activeElement.id") == id })
}

const everyPage = `http://:{$PORT} {
	auth_throttle /limited {
		realm limited
		limit ip 0 15m
	}
	auth_throttle /opaque {
		realm opaque
		opaque 1ms
	}
	import password
	handle /invite {
		mfa_gate {
			realm invite
			enroll invite
			reauth http://{$SSO}/check
		}
	}
	handle /email {
		mfa_gate {
			realm email
			factors totp email
			email {http.auth.user.id}@example.com
		}
	}
	handle /token {
		mfa_gate {
			realm token
			factors hotp
		}
	}
	handle /nobody {
		mfa_gate {
			user {vars.nobody}
		}
	}
	handle {
		mfa_gate {
			issuer wiki.example.com
			lockout user 2 15m
		}
	}
	import app
}`

func TestEveryPage(t *testing.T) {
	t.Parallel()
	rig.Need(t, "zbarimg", "zbar-tools")
	b, mail := newBrowser(t), mailtest.Start(t, mailtest.Options{})
	w := start(t, "smtp "+mail.URL()+" gate@example.com", everyPage)
	site := w.Expand("http://localhost:{$PORT}")

	tourAuthenticatorApp(b, site)
	tourOddNames(b, site)

	b.become("bob", password)
	b.open(site+"/invite", "Invitation code")
	b.inspect("invite")
	invitation := w.invite("bob", "--realm", "invite")
	b.fill("Invitation code", invitation)
	b.submit("Your password", "wrong", "That password is not right")
	b.inspect("wrong-password")
	b.fill("Invitation code", invitation)
	b.submit("Your password", password, "Set up your authenticator app")
	app := b.authenticator()
	b.submit("6-digit code", app.Code(0), "Save your recovery codes")
	b.press("your account page", "Authenticator app")
	b.press("Remove", "You are about to remove")
	b.inspect("remove-with-password")
	b.fill("Your password", password)
	b.submit("Code from", app.Code(1), "It has been removed")
	b.inspect("removed")

	// All but passkeys works with no script.
	b.become("carol", password)
	call(b, emulation.SetScriptExecutionDisabled, emulation.SetScriptExecutionDisabledParams{Value: true})
	b.open(site+"/email", "Confirm it’s you")
	b.inspect("email")
	b.press("Email a code to c…@example.com", "We sent a code")
	b.inspect("email-sent")
	b.submit("Code from the email", mailedCode(t, mail.Wait(1)[0]), "amr=[pwd mfa email]")
	b.open(site, "Set up two-step sign-in")
	b.inspect("choose-without-script")
	b.press("Use an authenticator app", "Set up your authenticator app")
	b.submit("6-digit code", b.authenticator().Code(0), "Save your recovery codes")
	call(b, emulation.SetScriptExecutionDisabled, emulation.SetScriptExecutionDisabledParams{})

	w.operate("suspend", "carol", "--realm", "default")
	for _, page := range [][3]string{
		{"suspended", "/", "This account is suspended"},
		{"nothing-to-set-up", "/token", "you cannot set up yourself"},
		{"no-user", "/nobody", "could not tell who you are"},
		{"throttled", "/limited", "Too many attempts"},
	} {
		b.open(site+page[1], page[2])
		b.inspect(page[0])
	}
	b.become("carol", "wrong")
	b.cancelPrompts()
	b.open(site+"/opaque", "That did not work")
	b.inspect("opaque")
}

func tourAuthenticatorApp(b *browser, site string) {
	b.become("alice", password)
	b.open(site, "Set up two-step sign-in")
	b.inspect("choose")
	b.press("Use an authenticator app", "Set up your authenticator app")
	b.inspect("enrol")
	app := b.authenticator()
	b.submit("6-digit code", app.WrongCode(), "That code is not right")
	b.inspect("enrol-wrong-code")
	same(b.t, "the secret after a wrong code", b.authenticator().Secret, app.Secret)
	b.submit("6-digit code", app.Code(0), "Save your recovery codes")
	b.inspect("recovery-codes")
	codes := b.recoveryCodes()
	same(b.t, "the downloaded codes", b.download("Download them", "wiki.example.com-recovery-codes.txt"), strings.Join(codes, "\n")+"\n")
	b.press("your account page", "You have 10 left")
	b.inspect("account")
	b.open(site+"?authguard=logout", "Sign out?")
	b.inspect("sign-out")
	b.press("Sign out", "You are signed out")
	b.inspect("signed-out")

	b.press("Sign in again", "Confirm it’s you")
	b.focused("code")
	b.inspect("verify")
	b.submit("Code from your authenticator app", app.WrongCode(), "You have 1 try left")
	b.focused("code")
	b.inspect("wrong-code")
	b.submit("Code from your authenticator app", app.WrongCode(), "Try again in 15 minutes")
	b.inspect("locked")
	b.activate("Use a recovery code")
	b.submit("Recovery code", strings.ToUpper(codes[0]), "amr=[pwd mfa recovery]")
}

func tourOddNames(b *browser, site string) {
	key := b.plugInAuthenticator()
	b.become(arabicName, password)
	b.open(site, arabicName)
	b.press("Use a passkey", "Add a passkey")
	b.inspect("passkey")
	b.submit("A name", "مفتاح المكتب (2)", "Save your recovery codes")
	b.press("your account page", "مفتاح المكتب (2)")
	b.inspect("account-right-to-left")
	b.press("Remove", "You are about to remove")
	b.inspect("remove")

	b.become(arabicName, password)
	b.open(site, "Confirm it’s you")
	b.focused("passkey")
	b.inspect("verify-passkey")
	call(b, webauthn.ClearCredentials, webauthn.ClearCredentialsParams{AuthenticatorID: key})
	b.do(chromedp.KeyEvent(kb.Enter))
	rig.Eventually(b.t, "word of the missing passkey", func() bool { return strings.Contains(b.eval("document.body.innerText"), "did not finish") })
	b.inspect("passkey-failed")

	b.become(longName, password)
	b.open(site, longName)
	b.press("Use an authenticator app", "Set up your authenticator app")
	b.inspect("enrol-long-name")
	app := b.authenticator()
	same(b.t, "the QR code of a long name", b.scan(), app.URL)
	b.submit("6-digit code", app.Code(0), "Save your recovery codes")
	b.press("your account page", "Authenticator app")
	b.press("Add a passkey", "Confirm it’s you")
	b.submit("Code from", app.Code(1), "Add a passkey")
	b.submit("A name", strings.Repeat("W", 64), "It has been added")
	b.inspect("account-long-name")
	b.press("Make new recovery codes", "Confirm it’s you")
	b.inspect("verify-either")
}
