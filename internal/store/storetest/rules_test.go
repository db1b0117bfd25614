package storetest

import (
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

func TestWindowSlidesExactly(t *testing.T) {
	for _, most := range []int{3, 5, 6, 40} {
		contract(t, func(w *world) {
			a := from(policy(limit("ip", most, time.Hour)), "", 1)
			for range most {
				w.fail(1, a)
				w.pass(time.Minute)
			}
			w.refused(a, limiter.Limited, time.Duration(60-most)*time.Minute)
			w.pass(time.Duration(60-most) * time.Minute)
			for range most - 1 {
				w.fail(1, a)
				w.pass(time.Minute - time.Millisecond)
				w.refused(a, limiter.Limited, time.Millisecond)
				w.pass(time.Millisecond)
			}
			w.left(a, 1)
		})
	}
}

func TestDelayDoublesUpToTheLongest(t *testing.T) {
	contract(t, func(w *world) {
		a := from(policy(delay("user", 3, time.Minute, 5*time.Minute)), "alice", 1)
		w.fail(2, a)
		for n := range 70 {
			wait := min(time.Minute<<min(n, 3), 5*time.Minute)
			w.fail(1, a)
			w.refused(a, limiter.Delayed, wait)
			w.pass(wait - time.Millisecond)
			w.refused(a, limiter.Delayed, time.Millisecond)
			w.pass(time.Millisecond)
		}
		w.succeed(a)
		w.fail(3, a)
		w.refused(a, limiter.Delayed, time.Minute)
	})
}

func TestRunRestartsWhenTheLockEnds(t *testing.T) {
	contract(t, func(w *world) {
		p := policy(limit("ip", 50, time.Hour), lockout("user", 3, time.Hour))
		for range 2 {
			same(w, "early lock", w.fail(2, from(p, "alice", 1)).Lock, limiter.Lock{})
			same(w, "lock", w.fail(1, from(p, " ALICE", 2)).Lock, limiter.Lock{Rule: 1, Until: w.in(time.Hour)})
			w.pass(59 * time.Minute)
			same(w, "rule", w.refused(from(p, "alice", 3), limiter.Locked, time.Minute).Rule, 1)
			w.left(from(p, "bob", 1), 3)
			w.pass(time.Minute)
		}
	})
}

func TestSlowFailuresLockUnlessForgotten(t *testing.T) {
	contract(t, func(w *world) {
		a := from(policy(lockout("user", 4, time.Hour)), "alice", 1)
		w.fail(3, a)
		w.pass(day)
		for range 4 {
			w.pass(day - time.Millisecond)
			w.fail(1, a)
		}
		w.refused(a, limiter.Locked, time.Hour)
	})
}

func TestLockOutlastsForget(t *testing.T) {
	for _, lock := range []time.Duration{500 * day, limiter.Forever} {
		contract(t, func(w *world) {
			a := from(policy(lockout("user", 2, lock)), "alice", 1)
			until := w.fail(2, a).Lock.Until
			same(w, "until", until, w.in(lock))
			w.pass(400 * day)
			w.refused(a, limiter.Locked, limiter.Wait(w.Now(), until))
		})
	}
}

func TestPolicyWithNoRules(t *testing.T) {
	contract(t, func(w *world) {
		a := from(trusting(day), "alice", 1)
		w.fail(3, a)
		a.Device.Issued = w.Now()
		w.succeed(a)
	})
}

func TestLimitZeroRefusesEverything(t *testing.T) {
	contract(t, func(w *world) {
		for _, mode := range []limiter.Mode{limiter.Hold, limiter.Spend, limiter.Probe} {
			w.refused(as(mode, from(policy(limit("ip", 0, time.Hour)), "", 1)), limiter.Limited, time.Hour)
		}
	})
}

func TestLongestWaitWinsAndRefusalChargesNoRule(t *testing.T) {
	contract(t, func(w *world) {
		p := policy(limit("ip+user", 2, time.Minute), lockout("user", 2, time.Hour), limit("ip", 3, day))
		w.fail(2, from(p, "alice", 1))
		same(w, "rule", w.refused(from(p, "alice", 1), limiter.Locked, time.Hour).Rule, 1)
		w.fail(1, from(p, "bob", 1))
		same(w, "rule", w.refused(from(p, "alice", 1), limiter.Limited, day).Rule, 2)
	})
}

func TestSuccessForgivesLittle(t *testing.T) {
	contract(t, func(w *world) {
		user, pair, ip := lockout("user", 10, time.Hour), limit("ip+user", 10, time.Hour), limit("ip", 10, time.Hour)
		p := policy(user, pair, ip)
		w.fail(2, from(p, "admin", 1))
		w.fail(3, from(p, "Admin", 1))
		w.fail(1, from(p, "bob", 1))
		same(w, "another spelling forgave", w.succeed(from(p, "ADMIN", 1)).Forgave, false)
		same(w, "forgave", w.succeed(from(p, "Admin", 1)).Forgave, true)
		w.left(from(policy(user), "admin", 1), 8)
		w.left(from(policy(pair), "admin", 1), 8)
		w.left(from(policy(pair), "bob", 1), 9)
		w.left(from(policy(ip), "admin", 1), 4)

		w.succeed(from(p, "admin", 2))
		w.left(from(policy(user), "admin", 1), 10)
		w.left(from(policy(pair), "admin", 1), 8)
	})
}

func TestAttemptWithNoNameOrAddress(t *testing.T) {
	contract(t, func(w *world) {
		p := policy(limit("user", 1, time.Hour), limit("ip+user", 3, time.Hour))
		w.fail(2, from(p, "", 1))
		w.succeed(from(p, "", 1))
		w.left(from(p, " ", 1), 1)
		w.left(from(p, "", 2), 3)
		w.fail(5, from(p, "", 0))

		p = policy(limit("ip", 1, time.Hour), limit("ip+user", 2, time.Hour))
		w.fail(2, from(p, "alice", 0))
		w.refused(from(p, "alice", 0), limiter.Limited, time.Hour)
		w.fail(1, from(policy(), "alice", 1))
	})
}

func TestPlaceholderKey(t *testing.T) {
	contract(t, func(w *world) {
		with := func(value string, host int) limiter.Attempt {
			a := from(policy(limit("{header.X-Key}", 2, time.Hour)), "alice", host)
			a.Values = []string{value}
			return a
		}
		w.fail(1, with("k1", 1))
		w.succeed(with("k1", 1))
		w.left(with("k1", 2), 1)
		w.left(with("k2", 1), 2)
		w.fail(2, with("", 1))
		w.refused(with("", 1), limiter.Limited, time.Hour)
		w.left(with("", 2), 2)
	})
}

func TestRealmsAndActionsCountApart(t *testing.T) {
	contract(t, func(w *world) {
		p := policy(limit("ip", 1, time.Hour), limit("user", 1, time.Hour))
		otherRealm, otherAction := *p, *p
		otherRealm.Realm, otherAction.Action = "blog", "register"
		for _, p := range []limiter.Policy{*p, otherRealm, otherAction} {
			w.fail(1, from(limiter.NewPolicy(p), "alice", 1))
		}
		w.refused(from(p, "alice", 1), limiter.Limited, time.Hour)
	})
}

func TestRepeatsCountOnceAWindow(t *testing.T) {
	contract(t, func(w *world) {
		for _, rule := range []limiter.Rule{limit("ip+user", 3, day), lockout("user", 3, time.Hour)} {
			a := from(policy(rule), "alice", 1)
			for range 2 {
				a.Credential = 0xfffffff1
				w.fail(10, a)
				w.left(a, 2)
				a.Credential = 2
				w.fail(10, a)
				w.left(a, 1)
				w.pass(day)
			}
		}
	})
}

func TestCountsSurviveAChangeOfRules(t *testing.T) {
	contract(t, func(w *world) {
		under := func(rules ...limiter.Rule) limiter.Attempt { return from(policy(rules...), "alice", 1) }
		for range 4 {
			w.fail(1, under(limit("user", 5, time.Hour)))
			w.pass(time.Minute)
		}
		w.refused(under(limit("user", 2, time.Hour)), limiter.Limited, 58*time.Minute)
		w.left(under(limit("ip", 99, time.Hour), limit("user", 9, day)), 5)
		w.fail(1, under(limit("user", 9, time.Minute)))
		w.refused(under(limit("user", 5, time.Hour)), limiter.Limited, 56*time.Minute)

		// A run that is already too long locks at its next failure.
		w.fail(1, under(lockout("user", 3, time.Hour)))
		w.refused(under(lockout("user", 30, time.Minute)), limiter.Locked, time.Hour)
	})
}

func TestClockSteppingBackNeitherFreesNorLocksForGood(t *testing.T) {
	// The second step is to 1970, where a machine with a flat battery starts.
	for _, step := range []time.Duration{365 * day, (epoch + 55_000) * time.Millisecond} {
		contract(t, func(w *world) {
			locked, limited := from(policy(lockout("user", 2, time.Hour)), "alice", 1), from(policy(limit("ip", 1, time.Hour)), "", 1)
			w.fail(1, locked)
			w.pass(time.Minute)
			w.fail(1, locked)
			w.fail(1, limited)
			w.pass(-step)
			for _, wait := range []time.Duration{time.Hour, 30 * time.Minute} {
				w.refused(locked, limiter.Locked, wait)
				w.refused(limited, limiter.Limited, wait)
				counts, _ := w.dump()
				same(w, "counts", len(counts), 2)
				w.pass(30 * time.Minute)
			}
			w.left(locked, 2)
			w.left(limited, 1)
		})
	}
}

func TestQuotaIsTheTightestRules(t *testing.T) {
	contract(t, func(w *world) {
		p := policy(limit("ip", 4, time.Hour), limit("user", 3, 10*time.Minute))
		spend := func(name string) limiter.Quota {
			a := as(limiter.Spend, from(p, name, 1))
			return w.Reserve(w.ctx, &a).Quota
		}
		ipReset, userReset := w.in(time.Hour), w.in(10*time.Minute)
		same(w, "first", spend("alice"), limiter.Quota{Limit: 3, Remaining: 2, Reset: userReset})
		w.pass(time.Minute)
		same(w, "second", spend("alice"), limiter.Quota{Limit: 3, Remaining: 1, Reset: userReset})
		same(w, "third", spend("bob"), limiter.Quota{Limit: 4, Remaining: 1, Reset: ipReset})
		same(w, "last", spend("bob"), limiter.Quota{Limit: 4, Remaining: 0, Reset: ipReset})
		same(w, "refused", spend("carol"), limiter.Quota{Limit: 4, Remaining: 0, Reset: ipReset})

		a := as(limiter.Spend, from(policy(delay("user", 3, time.Minute, time.Hour)), "dave", 2))
		same(w, "with no bound", w.admit(&a).Quota.Remaining, -1)
	})
}
