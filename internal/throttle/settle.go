package throttle

import (
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/caddyauthguard/caddy-authguard/internal/answer"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/page"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// counters holds a throttle's part of caddy_authguard_attempts_total.
type counters [verdicts]prometheus.Counter

func newCounters(m *audit.Metrics, action string) (c counters) {
	for v, outcome := range map[verdict]string{ignored: "ignored", failed: "failure", succeeded: "success", counted: "counted", refused: "refused"} {
		c[v] = m.Attempts(action, outcome)
	}
	return c
}

// settle ends the attempt as decide says, unless it has ended, and gives how it ended.
func (a *attempt) settle(decide func() verdict) verdict {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.verdict != undecided {
		return a.verdict
	}
	a.verdict = decide()
	switch {
	case a.standIn != nil: // either may see a failure, but only the outer one a success
		if a.verdict == failed {
			a.standIn.settle(func() verdict {
				a.standIn.status = a.status
				return failed
			})
		}
		return a.verdict
	case a.verdict == succeeded:
		a.succeed()
	case a.verdict == failed && a.t.CountAll:
		a.verdict = counted
		a.charge()
	case a.verdict == failed:
		a.fail()
	default:
		a.release(limiter.Ignored)
	}
	a.t.counters[a.verdict].Inc()
	return a.verdict
}

func (a *attempt) settleAs(v verdict) verdict { return a.settle(func() verdict { return v }) }

func (a *attempt) release(outcome limiter.Outcome) limiter.Settlement {
	shared := a.t.shared
	s := shared.Store.Settle(&a.Attempt, outcome)
	if a.t.byPassword && a.Mode == limiter.Hold {
		shared.Passwords.Settle(&a.Attempt, outcome, shared.Store.Now())
	}
	if a.Mode == limiter.Hold || s.Forgave {
		shared.Queue.Wake(&a.Attempt)
	}
	return s
}

func (a *attempt) succeed() {
	var s limiter.Settlement
	shared, news := a.t.shared, true
	if a.credential != "" {
		// Before the place is given back, so that those who wait for it find that they need none.
		now, record := shared.Store.Now(), a.justPassed
		if record == nil {
			record = shared.Seen.Note(a.seenKey())
			a.t.basicWorks.Store(true)
		}
		record.Passed.Renew(time.Second, now)
		news = record.Logged.Renew(time.Hour, now)
	}
	switch {
	case a.SharesLock: // the second step has the say
		if a.Mode == limiter.Hold {
			a.release(limiter.Ignored)
		}
	case a.Mode == limiter.Hold || !a.decision.Clean:
		s = a.release(limiter.Success)
	}
	if news || s.Forgave {
		shared.Log.Write(a.entry(audit.LoginSucceeded))
	}
}

func (a *attempt) fail() {
	shared, entry := a.t.shared, a.entry(audit.LoginFailed)
	entry.Status = a.status
	entry.Remaining, entry.HasRemaining = a.decision.Quota.Remaining, a.decision.Quota.Remaining >= 0
	if a.justPassed != nil && !a.justPassed.Passed.Clear() {
		// The password has been changed. The requests that were let through together are one guess.
		shared.Log.Fold(entry)
		a.release(limiter.Ignored)
		return
	}

	unbounded := a.decision.Reason != limiter.Admitted
	// However many browsers are signed in with a password that has been changed, they make one guess.
	if (a.t.repeatsOnce || a.request.FromForm) && a.markRepeats() {
		unbounded = true
	}
	if unbounded { // no rule stops these from coming, so they must not fill the disk
		shared.Log.Fold(entry)
	} else {
		shared.Log.Write(entry)
	}
	a.charge()
}

func (a *attempt) charge() {
	if a.decision.Reason == limiter.Busy { // observed, so it went ahead with no place
		a.Mode = limiter.Spend
		a.logLock(a.t.shared.Store.Reserve(a.r.Context(), &a.Attempt).Lock)
		return
	}
	a.logLock(a.release(limiter.Failure).Lock)
}

func (a *attempt) logLock(lock limiter.Lock) {
	if lock.Until == 0 {
		return
	}
	entry := a.entry(audit.Locked)
	entry.Rule, entry.Until, entry.Observed = limiter.Locked.Rule(a.Policy.Rules[lock.Rule].Key), audit.Instant(lock.Until), a.t.Observes
	a.t.shared.Log.Write(entry)
}

// ReachedGate implements request.Attempts. It settles the Basic attempts that a first factor has vouched for.
// An action never reaches the app, so it ends the others too, whose places the gate may need.
func (a *attempt) ReachedGate(user string, action bool) {
	for ; a != nil; a = a.outer {
		switch {
		case a.vouchedFor(user):
			a.settleAs(succeeded)
		case action:
			a.settleAs(ignored)
		}
	}
}

// Judge implements request.Attempts.
func (a *attempt) Judge(r answer.Reply) {
	for ; a != nil; a = a.outer {
		a.settle(func() verdict { return a.judge(r) })
	}
}

// Mistyped implements request.Attempts.
func (a *attempt) Mistyped() bool {
	return a != nil && (a.SharesLock && !a.decision.Clean || a.outer.Mistyped())
}

// rememberDevice follows a success. With Basic every request is one, so only a page that lacks the cookie gets it.
func (a *attempt) rememberDevice(w http.ResponseWriter) {
	if !a.CanTrust() || a.SharesLock || a.standIn != nil {
		return
	}
	if a.credential == "" || (a.Place.Copy != limiter.TrustedDevice || a.staleDevice) && page.Wanted(a.r) {
		a.t.shared.SetDevice(w, a.request, &a.Attempt, a.deviceOwner())
	}
}

// deviceOwner is whom the attempt's device cookie is made out to.
func (a *attempt) deviceOwner() string {
	if a.tenant == a.Policy.Realm {
		return a.who.Name
	}
	return a.who.Name + "\x00" + a.tenant
}
