package mfagate

import (
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/mailer/mailtest"
)

const month = 30 * 24 * time.Hour

// startRemembered gives a browser that is remembered, and whose session has ended.
func startRemembered(t tester) *client {
	c := startBrowser(t)
	c.gate.rules.Remember = month
	c.signInByPage(fields{"remember": "true"})
	c.wait(13 * time.Hour)
	c.in(otpAMR)
	return c
}

func TestWhereARememberedBrowserCounts(t *testing.T) {
	c := startRemembered(t)
	c.stranger().get("").says("Do not ask again on this browser")
	c.get("account").denied("").says("Confirm it’s you")
	c.post("disable", fields{"code": c.fresh()}).denied("").says("sign in again")

	plain, passkeys, brief := c.world.gate(), c.world.gate(account.Passkey), c.world.gate()
	passkeys.rules.Remember, brief.rules.Remember = month, 12*time.Hour
	c.at(plain).get("").denied("").lacks("Do not ask again")
	c.at(passkeys).out()
	c.at(brief).out()
	for _, user := range []string{"ALICE", "bob"} {
		other := c.fork()
		other.user = user
		other.out()
	}

	c.wait(month - 14*time.Hour)
	c.in(otpAMR)
	c.wait(time.Hour)
	c.gate.rules.Remember = 2 * month
	c.out()
}

func TestOnlyATickedBoxAndAGatesOwnFactorRemember(t *testing.T) {
	c := start(t)
	codes := c.recoveryCodes()
	c.stranger().post("verify", fields{"code": c.fresh(), "remember": "true"}).ok()
	c.gate.rules.Remember = month
	c.stranger().post("verify", fields{"code": c.fresh()}).ok()
	c.stranger().post("verify", fields{"code": codes[0], "remember": "true"}).ok()
	same(t, "remembered browsers", len(c.account("alice").Remembered), 0)
}

func TestWhatEndsARememberedBrowser(t *testing.T) {
	other := func(c *client) *client { return c.stranger().signInByPage(fields{}) }
	for name, end := range map[string]func(c *client){
		"reset":      func(c *client) { c.edit("alice", func(a *account.Account) { a.Reset(c.now.Load()) }) },
		"everywhere": func(c *client) { other(c).post("logout", fields{"everywhere": "true"}).ok() },
		"removing the factor": func(c *client) {
			c.importHOTP("alice")
			other(c).post("disable", fields{"factor": "totp", "code": c.fresh()}).ok()
		},
		"replacing the factor": func(c *client) { c.importTOTP("alice") },
		"the account page": func(c *client) {
			o := other(c)
			o.post("logout", fields{"browser": o.get("account").says("Remembered until").find(`name="browser" value="([^"]+)`)}).says("has been signed out")
			o.in(otpAMR)
		},
		"its own account page": func(c *client) {
			c.signInByPage(fields{})
			c.post("logout", fields{"browser": c.get("account").find(`name="browser" value="([^"]+)`), "forget": "true"}).says("will be asked")
			c.in(otpAMR)
			c.wait(2 * time.Hour)
		},
		"forgetting it": func(c *client) {
			c.post("logout", nil).says("This browser is remembered")
			c.in(otpAMR)
			c.post("logout", fields{"forget": "true"}).lacks("is remembered")
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := startRemembered(t)
			end(c)
			c.out()
		})
	}
}

func TestTheListOfBrowsers(t *testing.T) {
	c := start(t)
	c.gate.rules.Remember = month
	c.header.Set("User-Agent", "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0")
	c.signIn()
	phone := c.stranger()
	phone.ip = "192.0.2.9"
	phone.header.Set("User-Agent", "Mozilla/5.0 (Linux; Android 15) AppleWebKit/537.36 Chrome/140.0 Mobile Safari/537.36 <b>")
	phone.post("verify", fields{"code": c.fresh(), "remember": "true"}).ok()
	phone.verify(c.fresh()).ok()

	rows := c.get("account").ok().Browsers
	same(t, "rows", len(rows), 2)
	same(t, "this browser", rows[0].Name.String()+" "+list([]bool{rows[0].Current, rows[0].RememberedUntil.IsZero()}), "Firefox on Linux true true")
	same(t, "the other", rows[1].Name.String()+" "+rows[1].Address+" "+rows[1].RememberedUntil.Format(time.DateOnly), "Chrome on Android 192.0.2.9 2030-02-01")

	c.stranger().post("logout", fields{"browser": rows[1].ID}).denied("mfa_required")
	c.post("logout", fields{"browser": rows[1].ID}).ok()
	phone.out()
	c.in(otpAMR)
}

func TestAGrantOutlivesStepUpAndEndsAtSignOut(t *testing.T) {
	c := start(t).signIn()
	r := c.request(http.MethodGet, "", "")
	grant := c.gate.Admit(nil, r, c.visitor(r)).Grant
	c.verify(c.fresh()).ok()
	same(t, "after a new code", c.account("alice").Honours(grant, c.now.Load()), true)
	c.post("logout", nil).ok()
	same(t, "after signing out", c.account("alice").Honours(grant, c.now.Load()), false)
}

func TestSigningOutEndsWhatTheBrowserLeftBehindWhenItClosed(t *testing.T) {
	c := startBrowser(t)
	c.gate.rules.Remember = month
	copied := c.signInByPage(fields{"remember": "true"}).fork()
	delete(c.jar, "__Host-"+sessionCookie)
	strict := c.world.gate()
	c = c.at(strict).signInByPage(fields{})
	r := c.request(http.MethodGet, "", "")
	grant := strict.Admit(nil, r, c.visitor(r)).Grant
	c.post("logout", nil).ok()
	same(t, "a long answer goes on", c.account("alice").Honours(grant, c.now.Load()), false)
	copied.at(strict).out()
}

func addressCodeIn(m mailtest.Message) string {
	return regexp.MustCompile(`code is (\S+)`).FindStringSubmatch(m.Body)[1]
}

func TestAnAddressThatWasRemovedTakesAFreshCodeAgain(t *testing.T) {
	w := newWorld(t)
	mail := w.withMail(t)
	w.address = ""
	c := w.gate().client("alice").signIn()
	asked := c.post("notices", fields{"address": "first@example.com", "code": c.fresh()}).ok()
	confirm := fields{"step_token": asked.StepToken, "code": addressCodeIn(mail.Wait(1)[0])}
	c.post("notices", confirm).ok()
	c.post("notices", confirm).ok() // sent twice
	c.post("notices", fields{"code": c.fresh()}).ok()
	c.post("notices", confirm).denied("not_enrolling")
	same(t, "the address", c.get("account").NoticeAddress, "")
}

func TestTheAddressForNotices(t *testing.T) {
	w := newWorld(t)
	mail := w.withMail(t)
	w.address = ""
	c := w.gate(account.TOTP, account.Email).client("alice").signIn()
	sent := 0
	next := func(to, text string) mailtest.Message {
		t.Helper()
		sent++
		m := mail.Wait(sent)[sent-1]
		if !strings.Contains(m.To, to) || !strings.Contains(m.Body, text) {
			t.Fatalf("mail %d: want %q to %s, got %+v", sent, text, to, m)
		}
		return m
	}
	const first, second = "first@example.com", "second@example.com"

	c.post("notices", fields{"address": first}).is(http.StatusBadRequest, "code_required")
	c.post("notices", fields{"address": "a@b\r\nBcc: c@d", "code": miss}).is(http.StatusBadRequest, "invalid_address")
	c.stranger().post("notices", fields{"address": first, "code": c.fresh()}).denied("mfa_required")
	asked := c.post("notices", fields{"address": first, "code": c.fresh()}).ok()
	confirm := fields{"step_token": asked.StepToken, "code": addressCodeIn(next(first, "15 minutes"))}
	same(t, "the address before it is confirmed", c.get("account").NoticeAddress, "")
	c.post("notices", fields{"address": second, "code": miss}).is(http.StatusTooManyRequests, "too_many_emails")
	c.post("notices", fields{"step_token": asked.StepToken, "code": "0000-0000-0000"}).wrong()
	c.stranger().post("verify", confirm).denied("invalid_step_token")
	c.stranger().post("notices", confirm).denied("mfa_required")
	c.post("notices", confirm).ok()
	same(t, "the address", c.get("account").NoticeAddress, first)
	same(t, "what a stranger may answer with", list(c.stranger().get("").Factors), "totp")

	c.verify(c.fresh()).ok() // this browser is known
	other := c.stranger()
	other.verify(c.fresh()).ok()
	next(first, "a browser that we had not seen")
	other.post("logout", nil)
	other.verify(c.fresh()).ok()

	asked = c.post("notices", fields{"address": second, "code": c.fresh()}).ok()
	c.post("notices", fields{"step_token": asked.StepToken, "code": addressCodeIn(next(second, "15 minutes"))}).ok()
	next(first, "was changed or removed")
	c.post("notices", confirm).denied("not_enrolling")
	c.post("notices", fields{"code": c.fresh()}).ok()
	next(second, "was changed or removed")
	same(t, "the address in the end", c.get("account").NoticeAddress, "")
}
