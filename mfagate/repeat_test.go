package mfagate

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
)

func startBrowser(t tester) *client {
	c := start(t)
	c.browser = true
	return c
}

// filled gives a form with the token of a page that the client has just been shown.
func (c *client) filled(f fields) fields { return f.with("step_token", c.token()) }

// twice sends a form as a double click does: the browser never sees the first answer.
func (c *client) twice(action string, f fields) (first, second *reply) {
	c.Helper()
	first = c.fork().post(action, f)
	return first, c.post(action, f)
}

func (r *reply) goesTo(location string) {
	r.t.Helper()
	same(r.t, "the redirect", r.is(http.StatusSeeOther, "").header.Get("Location"), location)
}

func (r *reply) lacks(texts ...string) *reply {
	r.t.Helper()
	_, page, _ := strings.Cut(r.text, "<main>")
	page, _, _ = strings.Cut(page, "<script>")
	for _, text := range texts {
		if strings.Contains(page, text) {
			r.t.Fatalf("%q is in: %s", text, page)
		}
	}
	return r
}

func (r *reply) key() string {
	return strings.ReplaceAll(r.find(`class="key"[^>]*>([^<]+)`), " ", "")
}

func (r *reply) codes() string { return r.find(`(?s)class="codes"[^>]*>(.+?)</ul>`) }

// signInByPage imports a TOTP token, and passes with it on the page.
func (c *client) signInByPage(f fields) *client {
	c.Helper()
	if a := c.account(c.user); a == nil || a.TOTP == nil {
		c.importTOTP(c.user)
	}
	c.post("verify", f.with("code", c.fresh())).goesTo(c.path)
	return c
}

func (w *world) failures() int { return len(w.logged(audit.MFAFailed, "reason")) }

func TestWaitingTabsGoOn(t *testing.T) {
	c := startBrowser(t)
	c.importTOTP("alice")
	var tabs []fields
	for range 6 {
		tabs = append(tabs, c.filled(fields{"code": c.codeOf(encodeSecret([]byte(rfcSecret)), 0)}))
	}
	for i, tab := range tabs {
		if i == 5 {
			c.wait(10 * time.Minute) // past its token's life
		}
		c.post("verify", tab).goesTo("/")
	}
	same(t, "failures", c.failures(), 0)
	same(t, "sessions", len(c.account("alice").Sessions), 1)

	c.post("recovery", fields{"code": miss}).denied("").says("That code is not right")
	stepUp := c.world.gate()
	stepUp.rules.Session = time.Minute
	c.post("verify", c.at(stepUp).filled(fields{"code": miss})).denied("").says("That code is not right")
}

func TestARepeatNeedsTheSameFormAndCookieWithinTenSeconds(t *testing.T) {
	for name, differ := range map[string]func(c *client, f fields){
		"no cookie":       func(c *client, _ fields) { clear(c.jar) },
		"another browser": func(c *client, _ fields) { clear(c.jar); c.get("") },
		"another form":    func(c *client, f fields) { c.filled(f) },
		"later":           func(c *client, _ fields) { c.wait(11 * time.Second) },
	} {
		t.Run(name, func(t *testing.T) {
			c := startBrowser(t)
			c.importTOTP("alice")
			f := c.filled(fields{"code": c.fresh()})
			c.fork().post("verify", f).goesTo("/")
			differ(c, f)
			c.post("verify", f).denied("").says("already been used")
			c.out()
		})
	}
}

func TestEveryFormSentTwiceEndsAsIfSentOnce(t *testing.T) {
	w := newWorld(t)
	mail := w.withMail(t)
	w.address = ""
	c := w.gate().client("alice")
	c.browser, c.gate.Reauth, c.gate.rules.Remember = true, reauthServer(t), time.Hour
	events := func(event string, want int) {
		t.Helper()
		same(t, event, len(c.logged(event, "user")), want)
	}

	_, refused := c.twice("enroll", c.filled(fields{"password": "wrong"}))
	refused.says("That password is not right. You have 4 tries left")
	first, offer := c.twice("enroll", c.filled(fields{"password": "right"}))
	secret := offer.ok().key()
	same(t, "the key", first.key(), secret)
	first, second := c.twice("confirm", fields{"step_token": offer.StepToken, "code": c.codeOf(secret, 0)})
	same(t, "the recovery codes", second.says("Save your recovery codes").codes(), first.codes())
	events(audit.Enrolled, 1)

	first, second = c.twice("recovery", c.filled(fields{"code": c.freshOf(secret)}))
	same(t, "the new codes", second.says("Save your recovery codes").codes(), first.codes())
	events(audit.RecoveryRenewed, 1)

	_, second = c.twice("notices", c.filled(fields{"code": c.freshOf(secret), "address": "me@example.com"}))
	_, second = c.twice("notices", fields{"step_token": second.StepToken, "code": addressCodeIn(mail.Wait(1)[0])})
	second.says("Your address is confirmed")
	same(t, "mails", len(mail.Wait(1)), 1)

	_, second = c.twice("logout", c.filled(fields{"everywhere": "true"}))
	second.ok().says("You are signed out")
	events(audit.Logout, 1)

	_, second = c.twice("verify", c.filled(fields{"code": c.freshOf(secret), "remember": "true"}))
	second.goesTo("/")
	same(t, "sessions", len(c.account("alice").Sessions), 1)
	c.wait(30 * time.Minute)
	c.gate.rules.Idle = time.Minute
	c.in(otpAMR)
	c.gate.rules.Idle = time.Hour

	_, second = c.twice("disable", c.filled(fields{"code": c.freshOf(secret), "password": "right"}))
	second.ok().says("It has been removed")
	events(audit.Disabled, 1)
	same(t, "failures", c.failures(), 1)
}

func TestAskingTwiceForAMailSendsOne(t *testing.T) {
	w := newWorld(t)
	mail := w.withMail(t)
	c := w.gate(account.Email).client("alice")
	c.browser = true
	_, second := c.twice("email", c.filled(fields{}))
	second.ok().says("We sent a code")
	same(t, "mails", len(mail.Wait(1)), 1)
	c.post("verify", fields{"step_token": second.StepToken, "code": addressCodeIn(mail.Wait(1)[0])}).goesTo("/")
}

func TestAWrongCodeSentTwiceCostsOneTry(t *testing.T) {
	c := startBrowser(t)
	c.importTOTP("alice")
	for left := 4; left > 1; left-- {
		_, second := c.twice("verify", c.filled(fields{"code": miss}))
		second.denied("").says(fmt.Sprintf("You have %d tries left", left))
	}
	c.verify(miss)
	_, second := c.twice("verify", c.filled(fields{"code": miss}))
	second.is(http.StatusTooManyRequests, "").says("Try again in 15 minutes")
	same(t, "failures", c.failures(), 5)
}

func TestARepeatWaitsForTheFirstRequest(t *testing.T) {
	c := startBrowser(t).signInByPage(fields{})
	asked, answer := make(chan struct{}), make(chan struct{})
	reauth := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
		close(asked) // a second request would panic
		<-answer
	}))
	defer reauth.Close()
	c.gate.Reauth = reauth.URL
	f := c.filled(fields{"code": c.fresh(), "password": "right"})
	var all sync.WaitGroup
	var replies [4]*reply
	for i := range replies {
		tab := c.fork()
		all.Go(func() { replies[i] = tab.post("disable", f) })
	}
	<-asked
	time.Sleep(50 * time.Millisecond) // most often the others are waiting by then
	close(answer)
	all.Wait()
	for _, r := range replies {
		r.ok().says("It has been removed")
	}
	same(t, "failures", c.failures(), 0)
}

func TestReloadingKeepsTheKeyAndTheCodes(t *testing.T) {
	c := startBrowser(t)
	begin := c.filled(fields{})
	secret := c.post("enroll", begin).key()
	other := c.stranger()
	same(t, "another browser gets the same key", other.post("enroll", nil).key() == secret, false)
	c.wait(time.Minute)
	offer := c.post("enroll", begin)
	same(t, "the key after a reload", offer.key(), secret)

	finish := fields{"step_token": offer.StepToken, "code": c.codeOf(secret, 0)}
	before := c.fork()
	codes := c.post("confirm", finish).codes()
	c.wait(time.Minute)
	same(t, "the codes after a reload", c.post("confirm", finish).says("Save your").codes(), codes)
	before.post("confirm", finish).lacks("<li>")
	stored := fmt.Sprintf("%+v", c.account("alice"))
	same(t, "a code is in the store", strings.Contains(stored, strings.Fields(codes)[0][4:13]), false)

	replace := c.filled(fields{"code": c.freshOf(secret)})
	next := c.post("enroll", replace).says("Scan this").key()
	same(t, "the next app gets the same key", next == secret, false)
	c.wait(time.Minute)
	same(t, "the next key after a reload", c.post("enroll", replace).key(), next)
	same(t, "failures", c.failures(), 0)

	c.post("logout", nil)
	c.post("confirm", finish).lacks("<li>")
	c.out()
}

func TestAFormThatWasNotSent(t *testing.T) {
	for referer, want := range map[string]string{
		"https://app.example.com/notes/new?tag=a&authguard=logout":    "/notes/new?tag=a",
		"https://app.example.com//evil.example/":                      "/evil.example/",
		"https://other.example/notes/new":                             "/",
		"https://app.example.com/?" + strings.Repeat("<&", maxBack/2): "/",
		"": "/",
	} {
		c := startBrowser(t)
		c.importTOTP("alice")
		c.path = "/notes/save"
		r := c.request(http.MethodPost, "", "text=hello")
		r.Header.Set("Referer", referer)
		ask := c.do(r).denied("").says("Your form was not sent")
		ask = c.post("verify", fields{"step_token": ask.StepToken, "code": miss}).says("Your form was not sent")
		c.wait(10 * time.Minute)
		ask = c.post("verify", fields{"step_token": ask.StepToken, "code": miss}).says("open too long")
		c.post("verify", fields{"step_token": ask.StepToken, "code": c.fresh()}).goesTo(want)
	}
}

func TestALockedPageSaysSo(t *testing.T) {
	c := start(t)
	c.addPasskey(fields{}, "")
	c.importTOTP("alice")
	c = c.stranger()
	c.verify(miss).wrong()
	for range 4 {
		c.verify(miss)
	}
	same(t, "until", c.get("").denied("mfa_required").Until.Format("15:04"), "03:19")
	c.browser = true
	c.get("").says("locked until 2 Jan 2030, 03:19 UTC", "A recovery code works now", "<details open").lacks("Use your passkey", `id="code"`)
	c.gate.ShareLockout = true
	c.get("").says("locked until").lacks("recovery code")
	c.gate.Opaque = true
	c.get("").says("Use your passkey", `id="code"`).lacks("locked", "wrong tries")
}

func TestClockDriftIsLoggedAndNotToldToTheGuesser(t *testing.T) {
	var told []string
	for ahead, logged := range map[time.Duration]string{90 * time.Second: "90 s ahead", -3 * time.Minute: "180 s behind", time.Hour: ""} {
		c := start(t)
		c.importTOTP("alice")
		code := c.codeOf(encodeSecret([]byte(rfcSecret)), ahead)
		same(t, "the clock is named at once", strings.Contains(c.verify(code).wrong().text, "time automatically"), false)
		told = append(told, c.verify(code).wrong().says("time automatically").text)
		cause := c.logged(audit.MFAFailed, "error")[0]
		same(t, "the log says "+cause, strings.Contains(cause, logged) && (cause == "") == (logged == ""), true)
		same(t, "what the client is told", told[0], told[len(told)-1])
	}
}

func TestAnOldFormNeitherSparesNorRevivesASession(t *testing.T) {
	c := startBrowser(t).signInByPage(fields{})
	leave := c.filled(fields{})
	c.post("logout", leave).ok()
	c.wait(step - time.Second)
	enter := c.filled(fields{"code": c.codeOf(encodeSecret([]byte(rfcSecret)), step)})
	c.post("verify", enter).goesTo("/")
	copied := c.fork()
	c.post("logout", leave).ok()
	copied.out()
	c.post("verify", enter).denied("").says("sign in again")
	c.out()
}
