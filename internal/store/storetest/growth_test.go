package storetest

import (
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

func growing() limiter.Rule {
	r := lockout("user", 3, time.Hour)
	r.LongestLock = day
	return r
}

// serve fails until the lock starts, checks its length, and waits it out.
func (w *world) serve(a limiter.Attempt, lock time.Duration) {
	w.Helper()
	w.fail(3, a)
	w.refused(a, limiter.Locked, lock)
	w.pass(lock)
	for part := range w.Table().Parts() {
		w.Table().Sweep(part, w.Now())
	}
}

func TestStrangersLocksGrowAndStayAtTheLongest(t *testing.T) {
	contract(t, func(w *world) {
		a := from(policy(growing()), "alice", 1)
		for n := range 20 {
			w.serve(a, min(time.Hour<<n, day))
		}
		w.pass(6 * day)
		w.serve(a, time.Hour)
		w.serve(a, 2*time.Hour)
		w.succeed(a)
		w.serve(a, time.Hour)
	})
}

func TestTrustedLocksDoNotGrow(t *testing.T) {
	contract(t, func(w *world) {
		p := trusting(30*day, growing())
		w.succeed(from(p, "alice", 1))
		for _, a := range []limiter.Attempt{from(p, "alice", 1), on(1, w.Now(), from(p, "alice", 2))} {
			for range 3 {
				w.serve(a, time.Hour)
			}
		}
	})
}

func TestNoStoreCountsPasswords(t *testing.T) {
	contract(t, func(w *world) {
		p := trusting(day, limit("password", 1, day))
		w.fail(3, from(p, "alice", 1))
		w.fail(3, on(1, w.Now(), from(p, "alice", 1)))
		w.must(w.EachCount(w.ctx, limiter.Visitor{Count: func(r limiter.Record) { w.Errorf("the store has %+v", r) }}))
	})
}
