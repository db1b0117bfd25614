package mfagate

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

func TestLockoutCountsDownAndEnds(t *testing.T) {
	c := start(t)
	c.importTOTP("alice")
	for left := 4; left > 0; left-- {
		c.verify(miss).wrong().left(left)
	}
	r := c.verify(miss).locked()
	same(t, "Retry-After", r.header.Get("Retry-After"), "900")
	same(t, "until", r.Until.UnixMilli(), c.now.Load()+900_000)
	same(t, "Retry-After for the right code", c.verify(c.fresh()).locked().header.Get("Retry-After"), "870")
	c.gate.client("bob").signIn()

	c.wait(870 * time.Second)
	c.verify(miss).wrong().left(4)
	c.verify(c.fresh()).ok()
	c.verify(miss).wrong().left(4)
	same(t, "locks", list(c.logged(audit.Locked, "rule")), "lockout user")
	same(t, "refusals", list(c.logged(audit.AttemptRefused, "reason")), "locked")
}

func TestTheLastTryCanPass(t *testing.T) {
	c := start(t)
	c.importTOTP("alice")
	for range 4 {
		c.verify(miss).wrong()
	}
	c.verify(c.fresh()).ok()
	c.verify(miss).wrong().left(4)
	same(t, "locks", len(c.logged(audit.Locked, "rule")), 0)
}

func TestParallelGuessesStopAtTheLimit(t *testing.T) {
	c := start(t)
	c.importTOTP("alice")
	c.parallel(50, "verify", fields{"code": miss})
	same(t, "codes checked", len(c.logged(audit.MFAFailed, "reason")), 5)
	same(t, "locks", len(c.logged(audit.Locked, "rule")), 1)
}

func TestFailuresAddUpAcrossFactorsActionsAndGates(t *testing.T) {
	c := start(t).signIn()
	other := c.world.gate(account.HOTP).client("ALICE")
	other.ip = "198.51.100.7"
	other.verify(account.NewCode()).wrong().left(4)
	c.stranger().post("verify", fields{"passkey": "{}"}).wrong().left(3)
	c.post("recovery", fields{"code": miss}).wrong().left(2)
	c.post("enroll", fields{"code": "12345678"}).wrong().left(1)
	c.post("disable", fields{"code": miss}).locked()
	other.verify(c.fresh()).locked()
	c.in(otpAMR)
}

func TestALockHoldsAtAGateWithNoLockout(t *testing.T) {
	c := start(t)
	c.importTOTP("alice")
	lax := c.world.gate()
	lax.rules.Rule = limiter.Rule{By: limiter.ByUser, Key: "user"}
	c.lock()
	c.at(lax).verify(c.fresh()).locked()
}

func TestDelayAndLimit(t *testing.T) {
	c := start(t)
	c.importTOTP("alice")
	c.gate.rules.Rule = limiter.Rule{Key: "user", Max: 3, Window: time.Hour, After: 2, First: time.Minute, Longest: time.Minute, Forget: 24 * time.Hour}
	c.verify(miss).wrong().left(2)
	c.verify(miss).wrong().left(1)
	same(t, "delay", c.verify(c.fresh()).locked().header.Get("Retry-After"), "30")
	c.wait(step)
	c.verify(miss).wrong().left(0)
	same(t, "limit", c.verify(miss).locked().header.Get("Retry-After"), "3540")
}

func TestRecoveryCodeEndsATimedLock(t *testing.T) {
	c := start(t)
	codes := c.recoveryCodes()
	c.lock()
	c.wait(time.Minute)
	same(t, "a wrong one extends nothing", c.verify(account.NewCode()).locked().header.Get("Retry-After"), "840")
	c.verify(codes[0]).ok()
	c.verify(miss).wrong().left(4)
	same(t, "unlocks", len(c.logged(audit.Unlocked, "user")), 1)
}

func TestNoPasswordRidesOnARecoveryCodeThroughALock(t *testing.T) {
	c := start(t)
	_, codes := c.enrol(nil)
	c.gate.Reauth = reauthServer(t)
	c.lock()
	c.post("disable", fields{"code": codes[0], "password": "right"}).locked()
}

func TestAHundredFailuresLockUntilLifted(t *testing.T) {
	c := start(t)
	codes := c.recoveryCodes()
	for n := 1; n < account.MaxStreak; n++ {
		c.verify(miss).wrong().left(min(4, account.MaxStreak-n))
		c.wait(25 * time.Hour)
	}
	r := c.verify(miss).locked().says("administrator")
	same(t, "Retry-After", r.header.Get("Retry-After"), "")
	same(t, "has an end", r.Until.IsZero(), true)
	c.wait(1000 * time.Hour)
	c.verify(c.fresh()).locked()
	c.verify(codes[0]).locked()
	c.edit("alice", (*account.Account).Unlock)
	c.verify(codes[0]).ok()
}

func TestSharedLockout(t *testing.T) {
	c := start(t)
	codes := c.recoveryCodes()
	c.gate.ShareLockout = true
	c.policy = limiter.NewPolicy(limiter.Policy{Realm: "default", Action: "login", Rules: []limiter.Rule{
		{By: limiter.ByUser, Key: "user", Failures: 4, Lock: time.Hour, Forget: 24 * time.Hour},
	}})
	wrongPassword := func() limiter.Reason {
		a := site{c}.attempt()
		d := c.shared.Store.Reserve(context.Background(), a)
		c.shared.Store.Settle(a, limiter.Failure)
		return d.Reason
	}
	wrongPassword()
	wrongPassword()
	c.verify(miss).wrong().left(1)
	same(t, "Retry-After", c.verify(miss).locked().header.Get("Retry-After"), "3600")
	c.verify(codes[0]).locked()
	same(t, "a login", wrongPassword(), limiter.Locked)

	c.wait(time.Hour)
	wrongPassword()
	c.verify(c.fresh()).ok()
	c.verify(miss).wrong().left(3)

	c.policy = nil // the gate's own lock
	for range 4 {
		c.verify(miss)
	}
	c.verify(codes[0]).locked()
}

func TestRulesByAddress(t *testing.T) {
	c := start(t)
	c.policy = limiter.NewPolicy(limiter.Policy{Realm: "default", Action: "mfa", Rules: []limiter.Rule{{Key: "ip", Max: 3, Window: time.Hour}}})
	for n := range 3 {
		c.user = fmt.Sprint("user", n)
		c.importTOTP(c.user)
		c.verify(miss).wrong().left(2 - n)
	}
	c.verify(c.fresh()).locked()
	same(t, "a refused try counts", c.account(c.user).Streak, 1)
	c.ip = "198.51.100.7"
	c.verify(c.fresh()).ok()
}

func TestALockKeepsItsLengthWhenTheClockStepsBack(t *testing.T) {
	for action, f := range map[string]fields{"verify": {"code": miss}, "email": nil} {
		w := newWorld(t)
		w.withMail(t)
		c := w.gate(account.Email).client("alice")
		c.lock()
		c.wait(-1000 * time.Hour)
		same(t, "Retry-After", c.post(action, f).locked().header.Get("Retry-After"), "900")
		c.wait(15 * time.Minute)
		c.post("email", nil).ok()
	}
}

// lateBody does something else before it gives its first byte.
type lateBody struct {
	io.ReadCloser
	meanwhile func()
}

func (b lateBody) Read(p []byte) (int, error) {
	b.meanwhile()
	return b.ReadCloser.Read(p)
}

func TestASlowRequestDoesNotPassForAStepOfTheClock(t *testing.T) {
	for _, action := range []string{"verify", "email"} {
		w := newWorld(t)
		w.withMail(t)
		c := w.gate(account.Email).client("alice")
		c.gate.rules.Rule.After, c.gate.rules.Rule.First, c.gate.rules.Rule.Longest = 1, 8*time.Second, 8*time.Second
		slow := c.request(http.MethodPost, action, "code="+miss+"&step_token="+c.token())
		slow.Body = lateBody{slow.Body, sync.OnceFunc(func() {
			c.wait(9 * time.Second)
			c.verify(miss).wrong()
		})}
		c.do(slow).locked()
		same(t, "Retry-After", c.verify(miss).locked().header.Get("Retry-After"), "8")
	}
}

func TestSuspension(t *testing.T) {
	c := start(t).signIn()
	c.gate.rules.Optional = true
	token, until := c.token(), c.now.Load()+600_000
	for _, user := range []string{"alice", "bob"} {
		c.edit(user, func(a *account.Account) { a.SuspendedUntil = until })
	}
	same(t, "until", c.get("").denied("account_suspended").Until.UnixMilli(), until)
	c.gate.client("bob").get("").denied("account_suspended")
	for _, action := range []string{"verify", "enroll", "confirm", "email", "recovery", "disable", "made-up"} {
		c.post(action, fields{"step_token": token, "code": c.fresh()}).denied("account_suspended")
	}
	same(t, "actions logged", list(c.logged(audit.AttemptRefused, "action")[2:]), "verify enroll confirm email recovery disable unknown")
	same(t, "failures", c.account("alice").Streak, 0)
	c.wait(10 * time.Minute)
	c.verify(c.fresh()).ok()
}

func TestOpaqueGivesOneBody(t *testing.T) {
	c := start(t).signIn()
	c.gate.Opaque, c.gate.Reauth = true, reauthServer(t)
	spent := c.fresh()
	c.verify(spent).ok()
	replies := map[string]*reply{
		"spent":    c.verify(spent),
		"wrong":    c.verify(miss),
		"token":    c.post("verify", fields{"step_token": "x", "code": miss}),
		"password": c.post("disable", fields{"password": "wrong", "code": c.fresh()}),
		"fourth":   c.verify(miss),
		"locking":  c.verify(miss),
		"locked":   c.verify(c.fresh()),
	}
	c.edit("alice", func(a *account.Account) { a.Unlock(); a.SuspendedUntil = limiter.Never })
	c.get("").denied("mfa_required")
	replies["suspended"] = c.verify(c.fresh())
	for name, r := range replies {
		same(t, name+": waits", r.header.Get("Retry-After") != "", name == "locking" || name == "locked")
		r.header.Del("Retry-After")
	}
	for name, r := range replies {
		same(t, name, r.denied("denied").text+fmt.Sprint(r.header), replies["wrong"].text+fmt.Sprint(replies["wrong"].header))
	}
	same(t, "the real reasons", list(c.logged(audit.MFAFailed, "reason")), "replayed wrong_code wrong_password wrong_code wrong_code")
	c.get("made-up").is(http.StatusBadRequest, "unknown_action")
}

func TestOpaqueHidesASuspensionAndStillEnforcesIt(t *testing.T) {
	c, server := startWithMail(t)
	c.gate.Opaque = true
	owner := c.fork().signIn()
	probe := func() (answers []string) {
		for _, action := range []string{"verify", "enroll", "confirm", "recovery", "disable", "logout"} {
			answers = append(answers, c.post(action, nil).text)
		}
		return answers
	}
	before := probe()
	bob := c.gate.client("bob")
	c.address = ""
	offer := bob.post("enroll", nil).ok()
	for _, user := range []string{"alice", "bob"} {
		c.edit(user, func(a *account.Account) { a.SuspendedUntil = limiter.Never })
	}
	bob.post("enroll", nil).denied("denied")
	bob.confirm(offer).denied("denied")

	c.address = "alice@example.com"
	same(t, "answers", list(probe()), list(before))
	c.post("email", nil).denied("denied")
	same(t, "mails", len(server.Messages()), 0)
	owner.out()
	for _, action := range []string{"enroll", "recovery", "disable"} {
		same(t, action, owner.post(action, fields{"code": c.fresh()}).status, http.StatusForbidden)
	}
}
