package mfagate

import (
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/mailer/mailtest"
)

func startWithMail(t *testing.T) (*client, *mailtest.Server) {
	w := newWorld(t)
	server := w.withMail(t)
	return w.gate(account.TOTP, account.Passkey, account.Email).client("alice"), server
}

func lastCode(server *mailtest.Server) (code string) {
	for _, m := range server.Messages() {
		if match := regexp.MustCompile(`code is (\d{8})\n`).FindStringSubmatch(m.Body); match != nil {
			code = match[1]
		}
	}
	return code
}

func TestMailedCodeWorksOnceForTheTokenThatAsked(t *testing.T) {
	c, server := startWithMail(t)
	same(t, "factors", list(c.get("").denied("mfa_required").says("?authguard=email").Factors), "email")
	c.post("enroll", nil).denied("already_enrolled")
	sent := c.post("email", nil).ok()
	same(t, "expires_in", sent.ExpiresIn, 600)
	same(t, "to", server.Messages()[0].To, "alice@example.com")
	answer := fields{"step_token": sent.StepToken, "code": lastCode(server)}
	c.verify(answer["code"]).wrong()
	c.wait(9 * time.Minute)
	same(t, "passes", c.parallel(4, "verify", answer)[http.StatusOK], 1)
	c.post("verify", answer).wrong().says("already been used")

	token := c.token()
	c.post("email", fields{"step_token": token}).ok()
	c.post("verify", fields{"step_token": token, "code": lastCode(server)}).ok()
	c.in("pwd mfa email")
}

func TestMailedCodeExpires(t *testing.T) {
	c, server := startWithMail(t)
	c.wait(-time.Millisecond)
	sent := c.post("email", nil).ok()
	c.wait(10 * time.Minute)
	c.post("verify", fields{"step_token": sent.StepToken, "code": lastCode(server)}).denied("invalid_step_token")
	c.verify(lastCode(server)).wrong()
}

func TestParallelAsksSendOneMail(t *testing.T) {
	c, server := startWithMail(t)
	statuses := c.parallel(20, "email", nil)
	same(t, "sent, refused, received", [3]int{statuses[http.StatusOK], statuses[http.StatusTooManyRequests], len(server.Messages())}, [3]int{1, 19, 1})
}

func TestMailLimitsAndAResendRenewsNoGuesses(t *testing.T) {
	c, server := startWithMail(t)
	token, old := c.token(), "00000000"
	for n := range mailsAnHour {
		token = c.post("email", fields{"step_token": token}).ok().StepToken
		if n < 4 {
			c.post("verify", fields{"step_token": token, "code": old}).wrong().left(4 - n)
			same(t, "Retry-After", c.post("email", nil).is(http.StatusTooManyRequests, "too_many_emails").header.Get("Retry-After"), "30")
		}
		old = lastCode(server)
		c.wait(mailGap)
	}
	same(t, "Retry-After", c.post("email", nil).is(http.StatusTooManyRequests, "too_many_emails").header.Get("Retry-After"), "3450")
	c.wait(3450 * time.Second)
	c.post("email", nil).ok()
	c.verify(miss).locked()
	c.wait(mailGap)
	c.post("email", nil).locked()
}

func TestNoMailWhereTheGateHasAnotherFactorToAskFor(t *testing.T) {
	c, server := startWithMail(t)
	c.importTOTP("alice")
	strict := c.at(c.world.gate(account.TOTP))
	strict.post("email", nil).denied("not_enrolled")
	sent := c.post("email", nil).ok()
	strict.post("verify", fields{"step_token": sent.StepToken, "code": lastCode(server)}).ok()
	c.in("pwd mfa email")
	strict.get("").denied("mfa_required")
}

func TestMailServerDown(t *testing.T) {
	c, server := startWithMail(t)
	server.Stop()
	for range mailsAnHour + 1 {
		c.post("email", nil).is(http.StatusServiceUnavailable, "email_unavailable").says("could not send")
		c.post("email", nil).is(http.StatusTooManyRequests, "too_many_emails")
		c.wait(mailGap)
	}
	c.out()
	same(t, "audited", len(c.logged(audit.EmailFailed, "error")), mailsAnHour+1)
}

func TestNoMailServer(t *testing.T) {
	w := newWorld(t)
	w.address = "alice@example.com"
	c := w.gate(account.Email).client("alice")
	c.post("email", nil).denied("not_enrolled")
	c.get("").denied("mfa_required")
}

func TestSlowMailServerBlocksNobodyElse(t *testing.T) {
	c, server := startWithMail(t)
	server.Stall(mailtest.Data)
	asker, done := c.fork(), make(chan *reply)
	go func() { done <- asker.post("email", nil) }()
	server.WaitStalled(1)
	c.out()
	c.signIn().in(otpAMR)
	c.post("recovery", fields{"code": c.fresh()}).ok() // its notice waits too
	c.gate.client("bob").signIn()
	server.Resume()
	(<-done).ok()
	asker.out()
}

func TestNothingAddsAMailHeader(t *testing.T) {
	const extra = "\r\nBcc: eve@example.com"
	c, server := startWithMail(t)
	c.user, c.gate.Issuer = "alice"+extra, "Shop"+extra
	c.post("email", nil).ok()
	c.lock()
	for _, m := range server.Wait(2) {
		same(t, "recipients", m.To+m.Header.Get("Bcc"), "alice@example.com")
	}
	c.user, c.address = "bob", "bob@example.com"+extra
	c.post("email", nil).is(http.StatusServiceUnavailable, "email_unavailable")
	same(t, "mails", len(server.Messages()), 2)
}

func TestNotices(t *testing.T) {
	w := newWorld(t)
	server := w.withMail(t)
	c := w.gate().client("alice")
	secret, _ := c.enrol(nil)
	codes := c.post("recovery", fields{"code": c.freshOf(secret)}).ok().RecoveryCodes
	c.lock()
	c.verify(miss).locked()
	c.verify(codes[0]).ok()
	c.post("disable", fields{"code": c.freshOf(secret)}).ok()
	var subjects []string
	for _, m := range server.Wait(5) {
		subjects = append(subjects, strings.TrimSuffix(m.Subject, " at app.example.com"))
		same(t, "says from where", strings.Contains(m.Body, c.ip), true)
	}
	same(t, "subjects", strings.Join(subjects, "|"),
		"A sign-in method was added|New recovery codes were made|Your account was locked|A recovery code was used|A sign-in method was removed")
}

func TestRemovingAnAddressIsToldToIt(t *testing.T) {
	c, server := startWithMail(t)
	c.address = ""
	c.edit("alice", func(a *account.Account) { a.Email = "stored@example.com" })
	c.signIn().post("disable", fields{"factor": "email", "code": c.fresh()}).ok()
	same(t, "to", server.Wait(1)[0].To, "stored@example.com")
	c.post("email", nil).denied("not_enrolled")
}
