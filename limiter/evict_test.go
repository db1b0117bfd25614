package limiter

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"
)

func TestSweepDropsOnlyWhatHasExpired(t *testing.T) {
	r := newRig(10_000, limit("ip+user", 5, time.Hour), lockout("user", 3, 2*day))
	r.flood(500, 1)
	r.guess("locked", 3)
	held := r.attempt("held")
	r.reserve(held)
	r.sweepAfter(time.Hour - time.Millisecond)
	same(t, "within the window", r.keys(), 1004)
	r.sweepAfter(time.Second)
	same(t, "after the window", r.keys(), 503)
	r.sweepAfter(day)
	same(t, "after forget", r.keys(), 3)
	same(t, "guesses during the lock", r.guess("locked", 1), 0)
	r.Settle(held, Ignored, r.now)
	r.sweepAfter(day)
	same(t, "after the lock", r.keys(), 0)
}

func TestSweepKeepsAWaitThatANewRuleHasLengthened(t *testing.T) {
	r := newRig(100, limit("user", 2, time.Minute))
	r.guess("alice", 2)
	r.use(limit("user", 2, time.Hour))
	until := r.reserve(r.attempt("alice")).Until
	r.sweepAfter(30 * time.Minute)
	same(t, "until", r.reserve(r.attempt("alice")).Until, until)
}

func TestFloodFreesNoOne(t *testing.T) {
	const maxKeys, victims = 8192, 500
	r := newRig(maxKeys, lockout("user", 10, time.Hour))
	for i := range victims {
		r.guess(fmt.Sprint("locked", i), 10)
		r.guess(fmt.Sprint("nearly", i), 9)
	}
	r.flood(2*maxKeys, 1)
	full := heap()
	r.flood(18*maxKeys, 1)
	atMost(t, "bytes gained", heap()-full, 32<<10)
	atMost(t, "keys", r.keys(), maxKeys)
	for i := range victims {
		same(t, "guesses at a locked account", r.guess(fmt.Sprint("locked", i), 10), 0)
		same(t, "guesses at a nearly locked one", r.guess(fmt.Sprint("nearly", i), 10), 1)
	}
	same(t, "guesses of a newcomer", r.guess("newcomer", 20), 10)
}

func TestAlternatingWithJunkWinsNoGuess(t *testing.T) {
	for _, maxKeys := range []int{1, 8, 256, 4096} {
		// The junk is heavier than the victim, so the victim is always the first choice to go.
		for _, weight := range []int{1, 9, 10} {
			r := newRig(maxKeys, lockout("user", 10, time.Hour))
			r.flood(2*maxKeys, weight)
			guesses := 0
			for range 30 {
				guesses += r.guess("victim", 1)
				r.flood(maxKeys/8, weight)
			}
			atMost(t, fmt.Sprintf("guesses with %d keys and junk of %d failures", maxKeys, weight), guesses, 10)
		}
	}
}

func TestALoadedLockIsNeverEvicted(t *testing.T) {
	source, r := newRig(64, lockout("user", 2, time.Hour)), newRig(64, lockout("user", 9, time.Hour))
	source.guess("alice", 2)
	source.Each(0, Visitor{Count: func(rec Record) {
		rec.BarredUntil = 0 // as from a store that never evicts
		r.Load(rec, false, r.now)
	}})
	r.flood(1000, 5)
	same(t, "guesses", r.guess("alice", 1), 0)
}

func TestOfferKeepsToTheCap(t *testing.T) {
	const maxKeys = 64
	r := newRig(maxKeys, lockout("user", 10, time.Hour))
	found := 0
	for i := range 3 * maxKeys {
		key, _ := r.attempt(fmt.Sprint("locked", i)).Key(0, Strangers)
		r.Offer(Record{Key: key, Tally: Tally{LockedAt: r.now, LockedUntil: Never}}, r.now)
		r.Read(key, func(Record) { found++ })
	}
	same(t, "keys", r.keys(), maxKeys)
	same(t, "counts read back", found, maxKeys)
	same(t, "guesses at the first", r.guess("locked0", 1), 0)
}

func TestSharedCountersNeverUnderCount(t *testing.T) {
	names := append([]string{"user7", "user8"}, neighbours(3)...)
	for seed := range uint64(50) {
		random := rand.New(rand.NewPCG(seed, 0))
		r := newRig(16, lockout("user", 1, time.Minute))
		r.flood(16, 1)
		r.use(limit("user", 5, day))
		failures := map[string]int{}
		var open []*Attempt
		for step := range 200 {
			if step == int(seed) { // the locks end, and names move to entries of their own
				r.sweepAfter(2 * time.Minute)
				r.SetMaxKeys(64)
			}
			if a := r.attempt(names[random.IntN(len(names))]); random.IntN(2) == 0 && r.reserve(a).Reason == Admitted {
				open = append(open, a)
			} else if len(open) > 0 {
				a, open = open[0], open[1:]
				switch {
				case a.Name.Folded == names[2]: // an accomplice, who can sign in
					r.Settle(a, Success, r.now)
				case random.IntN(3) == 0:
					r.Settle(a, Ignored, r.now)
				default:
					r.Settle(a, Failure, r.now)
					failures[a.Name.Folded]++
					atMost(t, fmt.Sprint("seed ", seed, ": failures"), failures[a.Name.Folded], 5)
				}
			}
		}
		for _, a := range open {
			r.Settle(a, Ignored, r.now)
		}
		same(t, "a name with a counter to itself", failures["user7"]+r.guess("user7", 9), 5)
	}
}

func TestFullOfLocksStaysBoundedAndAdmitsNewcomers(t *testing.T) {
	r := newRig(64, lockout("user", 2, Forever))
	r.flood(64, 2)
	same(t, "guesses of a newcomer", r.guess("newcomer", 5), 2)
	same(t, "cleared", r.Clear(Selector{Who: NameOf("shop", "newcomer").ID}), 1)
	same(t, "guesses once unlocked", r.guess("newcomer", 5), 2)
	r.flood(3*sharedSlots, 1)
	keys, evictions := r.Stats()
	atMost(t, "keys", keys, 64+sharedSlots)
	same(t, "evictions", evictions, 0)
}

func TestALowerCapTakesEffect(t *testing.T) {
	r := newRig(8192, limit("user", 5, time.Hour))
	r.flood(8192, 1)
	r.SetMaxKeys(1024)
	r.flood(1024, 1)
	atMost(t, "keys", r.keys(), 1024)
}

func TestAFarLowerCapFreesNoOne(t *testing.T) {
	r := newRig(1_000_000, lockout("user", 5, time.Hour))
	r.SetMaxKeys(16)
	r.guess("alice", 4)
	r.flood(40_000, 1)
	atMost(t, "keys", r.keys(), len(r.shards)*minCapacity)
	same(t, "guesses", r.guess("alice", 5), 1)
}

func TestTrustHasACapOfItsOwn(t *testing.T) {
	const maxKeys = 4096
	r := newRig(maxKeys, lockout("user", 2, time.Hour))
	r.policy.Trust = day
	trusted := func() (n int) {
		for part := range r.Parts() {
			r.Each(part, Visitor{Trust: func(Trust) { n++ }})
		}
		return n
	}
	r.try(r.attempt("alice"), Success)
	r.flood(5*maxKeys, 1)
	same(t, "trusted after a flood of failures", trusted(), 1)
	r.guess("bob", 1)
	for i := range 5 * maxKeys {
		r.try(r.attempt(fmt.Sprint("user", i)), Success)
	}
	same(t, "trusted after a flood of successes", trusted(), maxKeys/4)
	same(t, "guesses left to bob", r.guess("bob", 5), 1)
	r.sweepAfter(day)
	same(t, "trusted a day later", trusted(), 0)
}
