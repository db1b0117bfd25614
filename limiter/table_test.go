package limiter

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime"
	"sync"
	"testing"
	"time"
)

func TestAKnownKeyAllocatesNothing(t *testing.T) {
	for name, c := range map[string]struct {
		rule     Rule
		mode     Mode
		outcome  Outcome
		admitted bool
	}{
		"spent":        {limit("ip", 5, 4*time.Second), Spend, Ignored, true},
		"failed":       {limit("ip+user", 5, 4*time.Second), Hold, Failure, true},
		"succeeded":    {lockout("user", 5, time.Hour), Hold, Success, true},
		"probed":       {lockout("user", 5, time.Hour), Probe, Success, true},
		"spilled":      {limit("ip", 100, time.Minute), Spend, Ignored, true},
		"limited":      {limit("ip+user", 5, day), Hold, Failure, false},
		"locked":       {lockout("user", 10, day), Hold, Failure, false},
		"limited, big": {limit("ip", 100, day), Spend, Ignored, false},
	} {
		r := newRig(1000, c.rule, limit("{tenant}", 1000, time.Minute))
		r.policy.Trust = day
		a := r.attempt("alice")
		a.Mode, a.Values = c.mode, []string{1: "acme"}
		var admitted bool
		// One run of many, since AllocsPerRun rounds down.
		same(t, name+": allocations", testing.AllocsPerRun(1, func() {
			for range 1000 {
				r.now += 1000
				a.Name = NameOf("shop", "alice")
				admitted = r.try(a, c.outcome)
			}
		}), 0)
		same(t, name+": admitted", admitted, c.admitted)
	}
}

func TestMemoryFollowsAttemptsNotLimits(t *testing.T) {
	before := heap()
	r := newRig(1_000_000, limit("user", 1_000_000, time.Hour))
	atMost(t, "bytes of an empty table", heap()-before, 128<<10)
	r.flood(100_000, 5)
	atMost(t, "bytes a key", (heap()-before)/100_000, 96)
	runtime.KeepAlive(r)
}

func TestIndexFindsWhatAMapWould(t *testing.T) {
	random, s, want := rand.New(rand.NewPCG(1, 0)), new(shard), map[uint64]*entry{}
	for range 50_000 {
		who := 1 + random.Uint64N(200)
		// Few tags and few homes, some at the very end, so that runs collide and wrap.
		key, hash := Key{Who: who}, uint32(who%3)<<24|uint32(who%16*16-8)&numberMask
		e := s.find(key, hash)
		same(t, "entry", e, want[who])
		if e == nil {
			want[who] = s.insert(key, hash)
		} else {
			s.remove(e)
			delete(want, who)
		}
		same(t, "count", s.count, len(want))
	}
}

func (r *rig) snapshot() map[Key]string {
	all := map[Key]string{}
	for part := range r.Parts() {
		r.Each(part, Visitor{Count: func(rec Record) {
			rec.Tally.Age(&r.policy.Rules[0], r.now)
			if !rec.Tally.Empty() {
				all[rec.Key] = fmt.Sprint(rec.Label, rec.Tally.Events, rec.Tally.Run, rec.Tally.LockedUntil)
			}
		}})
	}
	return all
}

func TestChangesRebuildTheTable(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	rule := lockout("user", 4, 20*time.Minute)
	rule.Forget = 10 * time.Minute
	r, mirror := newRig(24, rule), newRig(24, rule)
	r.Table = NewTable(24, true)
	for round := range 2000 {
		for range random.IntN(20) {
			a := r.attempt(fmt.Sprint([]string{"user", "USER"}[random.IntN(2)], random.IntN(40)))
			switch n := random.IntN(20); {
			case n == 0:
				r.Clear(Selector{Who: a.Name.ID})
			case n < 3:
				r.sweepAfter(time.Minute)
			default:
				r.try(a, []Outcome{Failure, Failure, Failure, Success, Ignored}[n%5])
			}
		}
		mirror.now = r.now
		for part := range r.Parts() {
			r.Changes(part, Visitor{Count: func(rec Record) { mirror.Load(rec, true, r.now) }, Trust: func(Trust) {}})
		}
		if got, want := mirror.snapshot(), r.snapshot(); !maps.Equal(got, want) {
			t.Fatalf("round %d: rebuilt\n%v\nfrom\n%v", round, got, want)
		}
	}
}

func TestParallelUseLeavesNoPlaceHeld(t *testing.T) {
	r := newRig(4096, limit("ip+user", 3, time.Hour), lockout("user", 2, time.Hour), limit("ip", 1<<20, time.Hour))
	r.Table, r.policy.Trust = NewTable(4096, true), day
	r.SetMaxKeys(128)
	var wg sync.WaitGroup
	for worker := range uint64(6) {
		wg.Go(func() {
			random := rand.New(rand.NewPCG(worker, 0))
			for i := range 5000 {
				a := r.attempt(fmt.Sprint("user", random.IntN(400)))
				a.Mode = Mode(random.IntN(3))
				r.try(a, Outcome(random.IntN(3)))
				if part := i % 500; part < r.Parts() {
					r.Sweep(part, r.now)
					r.Changes(part, Visitor{Count: func(Record) {}, Trust: func(Trust) {}})
				}
			}
		})
	}
	wg.Wait()
	same(t, "counters are shared", r.sharing.Load(), true)
	r.sweepAfter(2 * day)
	same(t, "keys", r.keys(), 0)
}

func BenchmarkKnownKey(b *testing.B) {
	r := newRig(1_000_000, limit("ip", 5, 4*time.Second))
	a := r.attempt("")
	a.Mode = Spend
	b.ReportAllocs()
	for b.Loop() {
		r.now = epoch + (r.now-epoch+1000)%(1<<40) // stays within the years that an entry can hold
		r.reserve(a)
	}
}

func BenchmarkLogin(b *testing.B) {
	r := loginRig()
	a := r.attempt("")
	b.ReportAllocs()
	for b.Loop() {
		a.Name = NameOf("shop", "alice")
		r.try(a, Success)
	}
}
