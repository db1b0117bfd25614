package storetest

import (
	"slices"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

func (w *world) dump() (counts []limiter.Record, trust []limiter.Trust) {
	w.Helper()
	w.must(w.EachCount(w.ctx, limiter.Visitor{
		Count: func(r limiter.Record) {
			r.Tally.Events = slices.Clone(r.Tally.Events)
			counts = append(counts, r)
		},
		Trust: func(t limiter.Trust) {
			t.Seen = slices.Clone(t.Seen)
			trust = append(trust, t)
		},
	}))
	for _, r := range counts {
		if !r.Tally.Valid() {
			w.Fatalf("a count that could not be loaded again: %+v", r.Tally)
		}
	}
	return counts, trust
}

func (w *world) clear(sel limiter.Selector, want int) {
	w.Helper()
	cleared, err := w.Clear(w.ctx, sel)
	w.must(err)
	same(w, "counts cleared", cleared, want)
}

func TestClearByName(t *testing.T) {
	contract(t, func(w *world) {
		p := trusting(day, lockout("user", 2, limiter.Forever), limit("ip+user", 2, time.Hour), limit("ip", 3, time.Hour))
		home, away := from(p, "alice", 1), from(p, "ALICE", 2)
		phone := on(1, w.Now(), from(p, "alice", 3))
		w.succeed(home)
		for _, a := range []limiter.Attempt{home, away, phone, from(p, "bob", 4)} {
			w.fail(2, a)
		}
		w.clear(limiter.Selector{Realm: realm, Who: home.Name.ID}, 7)
		w.clear(limiter.Selector{Realm: realm, Who: home.Name.ID}, 0)
		w.left(home, 1) // the address's own count stays
		w.left(away, 1)
		w.left(phone, 2)
		w.refused(from(p, "bob", 5), limiter.Locked, limiter.Forever)
	})
}

func TestClearByAddress(t *testing.T) {
	contract(t, func(w *world) {
		p := policy(limit("ip", 1, time.Hour), limit("ip+user", 1, time.Hour), limit("user", 5, time.Hour))
		other := *p
		other.Realm = "blog"
		here, there := from(p, "alice", 1), from(limiter.NewPolicy(other), "alice", 1)
		for _, a := range []limiter.Attempt{here, there, from(p, "alice", 2)} {
			w.fail(1, a)
		}
		w.clear(limiter.Selector{Realm: realm, Wheres: []limiter.Where{here.Where()}}, 2)
		w.left(here, 1)
		w.refused(there, limiter.Limited, time.Hour)
		w.clear(limiter.Selector{Wheres: []limiter.Where{here.Where()}}, 2)
		w.left(there, 1)
		w.refused(from(p, "alice", 2), limiter.Limited, time.Hour)
		w.left(from(policy(limit("user", 5, time.Hour)), "alice", 3), 3)
	})
}

func TestClearLeavesPlacesHeld(t *testing.T) {
	contract(t, func(w *world) {
		a := from(policy(limit("user", 2, time.Hour)), "alice", 1)
		w.fail(1, a)
		held := a
		w.admit(&held)
		w.clear(limiter.Selector{Realm: realm, Who: a.Name.ID}, 1)
		w.left(a, 1)
		w.Settle(&held, limiter.Failure)
		w.left(a, 1)
	})
}

func TestCountsMoveBetweenAnyTwoStores(t *testing.T) {
	contract(t, func(source *world) {
		p := trusting(day, lockout("user", 3, limiter.Forever), limit("ip", 8, time.Hour))
		home, repeat := from(p, "Alice", 1), from(p, "Bob", stranger)
		repeat.Credential = 7
		source.succeed(home)
		source.fail(3, from(p, "alice", stranger))
		source.fail(1, home)
		source.fail(1, repeat)
		source.fail(2, from(p, "carol", stranger))
		counts, trust := source.dump()
		same(source, "counts", len(counts), 6)
		same(source, "trust", len(trust), 1)

		contract(source.T, func(w *world) {
			w.fail(2, from(p, "bob", 9)) // to be replaced
			w.must(w.LoadCounts(w.ctx, counts, trust))
			loaded, _ := w.dump()
			same(w, "the lock has its label", slices.ContainsFunc(loaded, func(r limiter.Record) bool {
				return r.Label == "alice" && r.Tally.LockedUntil == limiter.Never
			}), true)
			w.refused(from(p, "alice", 2), limiter.Locked, limiter.Forever)
			w.left(home, 2)
			w.left(from(p, "dave", stranger), 2)
			w.fail(1, repeat)
			w.left(from(p, "bob", 3), 2)
			same(w, "forgave another spelling", w.succeed(from(p, "bob", 3)).Forgave, false)
			same(w, "forgave", w.succeed(repeat).Forgave, true)
		})
	})
}
