package authguard

import (
	"encoding/binary"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/keys"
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
	switch a.verdict = decide(); {
	case a.twin != nil: // either may see a failure, but only the outer one a success
		if a.verdict == failed {
			a.twin.settleAs(failed)
		}
		return a.verdict
	case a.verdict == succeeded:
		a.succeed()
	case a.verdict == failed && a.t.countAll:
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
	app := a.t.app
	s := app.store.Settle(&a.Attempt, outcome)
	if a.Mode == limiter.Hold || s.Forgave {
		app.queue.Wake(&a.Attempt)
	}
	return s
}

func (a *attempt) succeed() {
	var s limiter.Settlement
	app, news := a.t.app, true
	if a.credential != "" {
		// Before the place is given back, so that those who wait for it find that they need none.
		now, seen := app.store.Now(), a.passed
		if seen == nil {
			seen = app.process.recent.Note(a.recentKey())
			a.t.basicWorks.Store(true)
		}
		seen.Passed.Renew(time.Second, now)
		news = seen.Logged.Renew(time.Hour, now)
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
		app.log.Write(a.entry(audit.LoginSucceeded))
	}
}

func (a *attempt) fail() {
	app, entry := a.t.app, a.entry(audit.LoginFailed)
	entry.Remaining, entry.HasRemaining = a.decision.Quota.Remaining, a.decision.Quota.Remaining >= 0
	if a.passed != nil && !a.passed.Passed.Clear() {
		// The password has been changed. The requests that were let through together are one guess.
		app.log.Fold(entry)
		a.release(limiter.Ignored)
		return
	}

	unbounded := a.decision.Reason != limiter.Admitted
	if a.t.Repeats == "once" {
		a.Credential = binary.BigEndian.Uint32(app.ring.MAC(keys.Credential, a.Policy.Realm, a.credential)) | 1
		key := a.recentKey()
		key.Handler = "failed"
		unbounded = unbounded || !app.process.recent.Note(key).Logged.Renew(time.Minute, app.store.Now())
	}
	if unbounded { // no rule stops these from coming, so they must not fill the disk
		app.log.Fold(entry)
	} else {
		app.log.Write(entry)
	}
	a.charge()
}

func (a *attempt) charge() {
	if a.decision.Reason == limiter.Busy { // observed, so it went ahead with no place
		a.Mode = limiter.Spend
		a.logLock(a.t.app.store.Reserve(a.ctx, &a.Attempt).Lock)
		return
	}
	a.logLock(a.release(limiter.Failure).Lock)
}

func (a *attempt) logLock(lock limiter.Lock) {
	if lock.Until == 0 {
		return
	}
	entry := a.entry(audit.Locked)
	entry.Rule, entry.Until, entry.Observed = limiter.Locked.Rule(a.Policy.Rules[lock.Rule].Key), audit.Instant(lock.Until), a.t.observes()
	a.t.app.log.Write(entry)
}

// reachedGate settles the Basic attempts that a first factor has vouched for.
// An action never reaches the app, so it ends the others too, whose places the gate may need.
func (q *request) reachedGate(user string, action bool) {
	for a := q.attempts; a != nil; a = a.outer {
		switch {
		case a.authenticated(), a.credential != "" && !a.hadUser && a.who.Proves && a.who.Name == user:
			a.settleAs(succeeded)
		case action:
			a.settleAs(ignored)
		}
	}
}
