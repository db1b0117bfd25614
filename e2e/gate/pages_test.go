package gate_test

import (
	"strings"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/webauthn"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/browser"
	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
	"github.com/caddyauthguard/caddy-authguard/internal/mailer/mailtest"
)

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
	b, mail := browser.New(t), mailtest.Start(t, mailtest.Options{})
	w := start(t, "smtp "+mail.URL()+" gate@example.com", everyPage)
	site := w.Expand("http://localhost:{$PORT}")

	tourAuthenticatorApp(b, site)
	tourOddNames(b, site)

	b.Become("bob", password)
	b.Open(site+"/invite", "Invitation code")
	b.Inspect("invite")
	invitation := w.invite("bob", "--realm", "invite")
	b.Fill("Invitation code", invitation)
	b.Submit("Your password", "wrong", "That password is not right")
	b.Inspect("wrong-password")
	b.Fill("Invitation code", invitation)
	b.Submit("Your password", password, "Set up your authenticator app")
	app := b.Authenticator()
	b.Submit("6-digit code", app.Code(0), "Save your recovery codes")
	b.Press("your account page", "Authenticator app")
	b.Press("Remove", "You are about to remove")
	b.Inspect("remove-with-password")
	b.Fill("Your password", password)
	b.Submit("Code from", app.Code(1), "It has been removed")
	b.Inspect("removed")

	// All but passkeys works with no script.
	b.Become("carol", password)
	browser.Call(b, emulation.SetScriptExecutionDisabled, emulation.SetScriptExecutionDisabledParams{Value: true})
	b.Open(site+"/email", "Confirm it’s you")
	b.Inspect("email")
	b.Press("Email a code to c…@example.com", "We sent a code")
	b.Inspect("email-sent")
	b.Submit("Code from the email", mailedCode(t, mail.Wait(1)[0]), "amr=[pwd mfa email]")
	b.Open(site, "Set up two-step sign-in")
	b.Inspect("choose-without-script")
	b.Press("Use an authenticator app", "Set up your authenticator app")
	b.Submit("6-digit code", b.Authenticator().Code(0), "Save your recovery codes")
	browser.Call(b, emulation.SetScriptExecutionDisabled, emulation.SetScriptExecutionDisabledParams{})

	w.operate("suspend", "carol", "--realm", "default")
	for _, page := range [][3]string{
		{"suspended", "/", "This account is suspended"},
		{"nothing-to-set-up", "/token", "you cannot set up yourself"},
		{"no-user", "/nobody", "could not tell who you are"},
		{"throttled", "/limited", "Too many attempts"},
	} {
		b.Open(site+page[1], page[2])
		b.Inspect(page[0])
	}
	b.Become("carol", "wrong")
	b.CancelPrompts()
	b.Open(site+"/opaque", "That did not work")
	b.Inspect("opaque")
}

func tourAuthenticatorApp(b *browser.Browser, site string) {
	b.Become("alice", password)
	b.Open(site, "Set up two-step sign-in")
	b.Inspect("choose")
	b.Press("Use an authenticator app", "Set up your authenticator app")
	b.Inspect("enrol")
	app := b.Authenticator()
	b.Submit("6-digit code", app.WrongCode(), "That code is not right")
	b.Inspect("enrol-wrong-code")
	same(b.T, "the secret after a wrong code", b.Authenticator().Secret, app.Secret)
	b.Submit("6-digit code", app.Code(0), "Save your recovery codes")
	b.Inspect("recovery-codes")
	codes := b.RecoveryCodes()
	same(b.T, "the downloaded codes", b.Download("Download them", "wiki.example.com-recovery-codes.txt"), strings.Join(codes, "\n")+"\n")
	b.Press("your account page", "You have 10 left")
	b.Inspect("account")
	b.Open(site+"?authguard=logout", "Sign out?")
	b.Inspect("sign-out")
	b.Press("Sign out", "You are signed out")
	b.Inspect("signed-out")

	b.Press("Sign in again", "Confirm it’s you")
	b.Focused("code")
	b.Inspect("verify")
	b.Submit("Code from your authenticator app", app.WrongCode(), "You have 1 try left")
	b.Focused("code")
	b.Inspect("wrong-code")
	b.Submit("Code from your authenticator app", app.WrongCode(), "Try again in 15 minutes")
	b.Inspect("locked")
	b.Shows("A recovery code works now")
	b.Submit("Recovery code", strings.ToUpper(codes[0]), "amr=[pwd mfa recovery]")
}

func tourOddNames(b *browser.Browser, site string) {
	key := b.PlugInAuthenticator()
	b.Become(arabicName, password)
	b.Open(site, arabicName)
	b.Press("Use a passkey", "Add a passkey")
	b.Inspect("passkey")
	b.Submit("A name", "مفتاح المكتب (2)", "Save your recovery codes")
	b.Press("your account page", "مفتاح المكتب (2)")
	b.Inspect("account-right-to-left")
	b.Press("Remove", "You are about to remove")
	b.Inspect("remove")

	b.Become(arabicName, password)
	b.Open(site, "Confirm it’s you")
	b.Focused("passkey")
	b.Inspect("verify-passkey")
	browser.Call(b, webauthn.ClearCredentials, webauthn.ClearCredentialsParams{AuthenticatorID: key})
	b.Do(chromedp.KeyEvent(kb.Enter))
	rig.Eventually(b.T, "word of the missing passkey", func() bool { return strings.Contains(b.Eval("document.body.innerText"), "did not finish") })
	b.Inspect("passkey-failed")

	b.Become(longName, password)
	b.Open(site, longName)
	b.Press("Use an authenticator app", "Set up your authenticator app")
	b.Inspect("enrol-long-name")
	app := b.Authenticator()
	same(b.T, "the QR code of a long name", b.Scan(), app.URL)
	b.Submit("6-digit code", app.Code(0), "Save your recovery codes")
	b.Press("your account page", "Authenticator app")
	b.Press("Add a passkey", "Confirm it’s you")
	b.Submit("Code from", app.Code(1), "Add a passkey")
	b.Submit("A name", strings.Repeat("W", 64), "It has been added")
	b.Inspect("account-long-name")
	b.Press("Make new recovery codes", "Confirm it’s you")
	b.Inspect("verify-either")
}
