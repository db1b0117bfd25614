package storetest

import (
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

func TestAttemptSettlesOnce(t *testing.T) {
	contract(t, func(w *world) {
		for host, mode := range []limiter.Mode{limiter.Hold, limiter.Probe} {
			a := as(mode, from(policy(limit("ip+user", 5, time.Hour)), "alice", host+1))
			w.admit(&a)
			for _, outcome := range []limiter.Outcome{limiter.Failure, limiter.Failure, limiter.Success} {
				w.Settle(&a, outcome)
			}
			w.left(a, 4)
		}
	})
}

func TestHeldPlacesMakeOthersWait(t *testing.T) {
	for _, rule := range []limiter.Rule{limit("user", 3, time.Hour), delay("user", 3, time.Minute, time.Hour), lockout("user", 3, time.Hour)} {
		contract(t, func(w *world) {
			a := from(policy(limit("ip", 50, time.Hour), rule), "alice", 1)
			w.fail(1, a)
			first, second, third := a, a, a
			w.admit(&first)
			w.admit(&second)
			same(w, "rule that is busy", w.Reserve(w.ctx, &third).Rule, 1)
			w.busy(a)
			w.busy(as(limiter.Probe, a))
			w.Settle(&first, limiter.Ignored)
			w.admit(&third)
			w.Settle(&second, limiter.Failure)
			w.busy(a)
			w.Settle(&third, limiter.Success)
			w.left(from(policy(limit("ip", 50, time.Hour)), "", 1), 48)
			w.fail(3, a)
		})
	}
}

func TestSpendCountsAtOnceAndEarnsNothing(t *testing.T) {
	contract(t, func(w *world) {
		a := as(limiter.Spend, from(trusting(day, lockout("user", 2, time.Hour)), "alice", 1))
		same(w, "settlement", w.succeed(a), limiter.Settlement{})
		same(w, "lock", w.admit(&a).Lock, limiter.Lock{Until: w.in(time.Hour)})
		w.refused(a, limiter.Locked, time.Hour)
	})
}

func TestProbeHoldsNoPlace(t *testing.T) {
	contract(t, func(w *world) {
		a := as(limiter.Probe, from(policy(limit("user", 2, time.Hour)), "alice", 1))
		for range 10 {
			w.admit(&a)
		}
		w.fail(1, a)
		same(w, "forgave", w.succeed(a).Forgave, true)
		w.fail(2, a)
		w.refused(a, limiter.Limited, time.Hour)
	})
}

func TestCleanMeansASuccessWouldChangeNothing(t *testing.T) {
	contract(t, func(w *world) {
		p := trusting(day, lockout("user", 9, time.Hour), limit("ip", 9, time.Hour))
		a := as(limiter.Probe, from(p, "alice", 1))
		same(w, "before any trust", w.admit(&a).Clean, false)
		w.succeed(a)
		same(w, "just trusted", w.admit(&a).Clean, true)
		w.fail(1, from(p, "bob", 1))
		same(w, "after another's failure", w.admit(&a).Clean, true)
		w.fail(1, a)
		same(w, "after a failure", w.admit(&a).Clean, false)
		w.succeed(a)
		same(w, "forgiven", w.admit(&a).Clean, true)
		w.pass(time.Hour)
		same(w, "with trust to renew", w.admit(&a).Clean, false)
	})
}

// crowd makes parallel attempts that wait their turn, and says how many were admitted.
func (w *world) crowd(size int, a limiter.Attempt, outcome limiter.Outcome) int32 {
	var queue limiter.Queue
	var admitted atomic.Int32
	var wg sync.WaitGroup
	for range size {
		wg.Go(func() {
			a := a
			reserve := func() limiter.Decision { return w.Reserve(w.ctx, &a) }
			if queue.Wait(w.ctx, &a, reserve(), reserve).Reason == limiter.Admitted {
				admitted.Add(1)
				w.Settle(&a, outcome)
				queue.Wake(&a)
			}
		})
	}
	wg.Wait()
	return admitted.Load()
}

func TestExactUnderParallelLoad(t *testing.T) {
	contract(t, func(w *world) {
		for name, rule := range map[string]limiter.Rule{
			"limited": limit("user", 5, time.Hour), "delayed": delay("user", 5, time.Minute, time.Hour), "locked": lockout("user", 5, time.Hour),
		} {
			a := from(policy(limit("ip", 50, time.Hour), rule), name, 1)
			same(w, name+": successes", w.crowd(30, a, limiter.Success), 30)
			same(w, name+": guesses", w.crowd(200, a, limiter.Failure), 5)
		}
		same(w, "spent", w.crowd(200, as(limiter.Spend, from(policy(limit("ip", 5, time.Hour)), "", 2)), limiter.Ignored), 5)
	})
}
