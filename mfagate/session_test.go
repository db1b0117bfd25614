package mfagate

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
)

// Sessions age by a steady clock, which runs on while the hand-moved one stands. These tests keep clear of the exact instants.

func TestSessionEndsHoweverBusy(t *testing.T) {
	c := start(t).signIn()
	for range 14 {
		c.wait(50 * time.Minute)
		c.in(otpAMR)
	}
	c.wait(21 * time.Minute)
	c.get("").denied("mfa_required")
}

func TestSessionEndsWhenIdle(t *testing.T) {
	c := start(t).signIn()
	c.wait(59 * time.Minute)
	c.in(otpAMR)
	c.wait(61 * time.Minute)
	c.out()
	c.wait(time.Second)
	c.out()
}

func TestUseAtAnotherGateRevivesNoIdleSession(t *testing.T) {
	c := start(t).signIn()
	admin := c.at(c.world.gate())
	admin.gate.rules.Idle = 5 * time.Minute
	for range 3 {
		c.wait(4 * time.Minute)
		c.in(otpAMR)
	}
	c.wait(time.Second)
	admin.in(otpAMR)

	c.wait(6 * time.Minute)
	for range 2 {
		c.in(otpAMR)
		c.wait(time.Minute)
		admin.out()
	}
	admin.verify(c.fresh()).ok()
	admin.in(otpAMR)
	c.in(otpAMR)
}

func TestStepUp(t *testing.T) {
	c := start(t).signIn()
	admin := c.at(c.world.gate())
	admin.gate.rules.Session = 5 * time.Minute
	admin.in(otpAMR)
	c.wait(6 * time.Minute)
	c.in(otpAMR)
	before := c.fork()
	// The outer gate sees the answer to the inner one's challenge.
	c.post("verify", fields{"step_token": admin.get("").denied("mfa_required").StepToken, "code": c.fresh()}).ok()
	admin.in(otpAMR)
	c.in(otpAMR)
	before.out()
}

func TestEachGateWantsItsOwnFactors(t *testing.T) {
	w := newWorld(t)
	app := w.gate(account.TOTP).client("alice").signIn()
	w.importHOTP("alice")
	vault := app.at(w.gate(account.HOTP))
	vault.gate.rules.Session = 5 * time.Minute
	same(t, "factors", list(vault.get("").denied("mfa_required").Factors), "hotp")
	vault.verify(w.fresh()).wrong()
	app.post("verify", fields{"step_token": vault.token(), "code": w.counted(0)}).ok()
	vault.in(otpAMR)
	app.in(otpAMR)

	w.wait(4 * time.Minute)
	app.verify(w.fresh()).ok()
	vault.in(otpAMR)
	w.wait(time.Minute)
	vault.out()
}

func TestLogout(t *testing.T) {
	c := start(t).signIn()
	saved, phone, tablet := c.fork(), c.stranger().signIn(), c.stranger().signIn()
	c.post("logout", nil).ok()
	same(t, "cookies", len(c.jar), 0)
	saved.get("").denied("mfa_required").says("session has ended")
	phone.in(otpAMR)

	c.post("logout", nil).ok()
	c.post("logout", fields{"everywhere": "true"}).denied("mfa_required")
	tablet.in(otpAMR)
	phone.post("logout", fields{"everywhere": "true"}).ok()
	tablet.out()
	same(t, "audited", strings.Join(c.logged(audit.Logout, "reason"), ","), ",everywhere")
}

func TestResetEndsSessions(t *testing.T) {
	c := start(t).signIn()
	c.edit("alice", func(a *account.Account) { a.Reset(c.now.Load()) })
	c.get("").denied("enroll_required")
}

func TestSessionBelongsToOneExactNameAndRealm(t *testing.T) {
	c := start(t).signIn()
	c.gate.client("bob").signIn()
	for _, user := range []string{"bob", "Alice", "alice "} {
		other := c.fork()
		other.user = user
		other.get("").denied("mfa_required")
	}
	shop := c.fork()
	shop.realm = "shop"
	shop.enrol(nil)
	same(t, "cookies", len(shop.jar), 2)
	shop.in(otpAMR)
	for name := range shop.jar {
		shop.jar[name] = c.jar["__Host-authguard_session"]
	}
	shop.out()
}

func TestTheIdlestSessionMakesWay(t *testing.T) {
	busy := start(t).signIn()
	idle := busy.stranger().signIn()
	for range maxSessions - 1 {
		busy.stranger().signIn()
		busy.in(otpAMR)
	}
	same(t, "sessions", len(busy.account("alice").Sessions), maxSessions)
	idle.out()
}

func TestNoStepOfTheClockRevivesASession(t *testing.T) {
	c := start(t).signIn()
	quiet := c.at(c.world.gate())
	c.wait(2 * time.Hour)
	c.out()
	c.wait(-2 * time.Hour)
	c.out()
	quiet.out()
}

func TestGatesAgreeAfterTheClockWasAhead(t *testing.T) {
	const year = 365 * 24 * time.Hour
	c := start(t).signIn()
	inner := c.at(c.world.gate())
	c.wait(year)
	c.out()
	c.wait(-year)
	for _, at := range []*client{c, inner} {
		at.verify(c.fresh()).ok()
		c.in(otpAMR)
		inner.in(otpAMR)
	}

	// A restart forgets the step, and finds sessions from the future.
	early := c.fork()
	c.gate.Toucher = new(account.Toucher)
	early.out()
	c.stranger().signIn().in(otpAMR)
	c.wait(year - 2*time.Minute)
	early.out()
}

func TestCookieAttributes(t *testing.T) {
	for _, row := range []struct {
		origin, domain string
		session        time.Duration
		name, rest     string
	}{
		{"https://app.example.com", "", time.Hour, "__Host-authguard_session", "Path=/; HttpOnly; Secure; SameSite=Lax"},
		{"http://localhost:8080", "", time.Hour, "authguard_session", "Path=/; HttpOnly; SameSite=Lax"},
		{"https://App.example.com:8443", "example.com", 48 * time.Hour, "__Secure-authguard_session", "Path=/; Domain=example.com; Max-Age=172800; HttpOnly; Secure; SameSite=Lax"},
		{"https://myexample.com", "example.com", time.Hour, "__Host-authguard_session", "Path=/; HttpOnly; Secure; SameSite=Lax"},
	} {
		c := start(t)
		c.origin, c.gate.CookieDomain, c.gate.rules.Session = row.origin, row.domain, row.session
		c.importTOTP("alice")
		got := c.verify(c.fresh()).ok().header.Get("Set-Cookie")
		same(t, row.origin, got, row.name+"="+c.jar[row.name]+"; "+row.rest)
		same(t, "stored readably", strings.Contains(list(c.account("alice").Sessions), c.jar[row.name]), false)
		c.in(otpAMR)
	}
}

func TestOtherCookiesDoNotCrowdOutTheSession(t *testing.T) {
	c := start(t).signIn()
	c.header.Set("Cookie", strings.Repeat("authguard_session_0badcafe=x; __Host-authguard_session=stale; ", 80)+"a=1")
	c.in(otpAMR)
}

func TestTakeCookiesLeavesTheAppItsOwn(t *testing.T) {
	for sent, want := range map[string]string{
		"a=1;b=2": "a=1;b=2", "authguard_session=x": "", "a=authguard_session": "a=authguard_session",
		`a=1; __Host-authguard_session=x; b="2 3"`:        `a=1; b="2 3"`,
		"__Secure-authguard_session_0badcafe=x|a=1":       "a=1",
		"a=1|b=2;authguard_session|authguard_session=x;;": "a=1|b=2",
	} {
		h := http.Header{"Cookie": strings.Split(sent, "|")}
		TakeCookies(h, nil)
		same(t, sent, strings.Join(h["Cookie"], "|"), want)
	}
}

func TestOddNames(t *testing.T) {
	for _, user := range []string{"ren\xe9", "René", strings.Repeat("<", account.MaxName)} {
		c := start(t)
		c.user = user
		c.enrol(nil)
		c.in(otpAMR)
		same(t, "survives JSON", strings.ToValidUTF8(c.account(user).Sessions[0].User, ""), c.account(user).Sessions[0].User)
	}
	for _, user := range []string{"", " \t", strings.Repeat("a", account.MaxName+1)} {
		c := start(t)
		c.user, c.gate.rules.Optional = user, true
		c.get("").denied("no_user")
		c.post("enroll", nil).denied("no_user")
		same(t, "the cause is logged", strings.Contains(c.logged(audit.AttemptRefused, "error")[0], "user name"), true)
	}
}

func TestStepUpKeepsALongSignInAcrossBrowserRestarts(t *testing.T) {
	c := start(t).signIn()
	c.gate.LongestSession, c.gate.rules.Session = 30*24*time.Hour, 5*time.Minute
	c.wait(6 * time.Minute)
	cookie, err := http.ParseSetCookie(c.verify(c.fresh()).header.Get("Set-Cookie"))
	must(t, err)
	same(t, "the cookie's life", cookie.MaxAge, 30*24*3600)
}
