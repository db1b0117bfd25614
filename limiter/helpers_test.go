package limiter

import (
	"fmt"
	"net/netip"
	"runtime"
	"testing"
	"time"
)

const (
	day   = 24 * time.Hour
	epoch = 2_000_000_000_123
)

func limit(key string, most int, window time.Duration) Rule {
	return Rule{By: KindOf(key), Key: key, Max: most, Window: window, Forget: day}
}

func lockout(key string, failures int, lock time.Duration) Rule {
	return Rule{By: KindOf(key), Key: key, Failures: failures, Lock: lock, Forget: day}
}

// rig is a table, a policy and a clock.
type rig struct {
	*Table
	policy *Policy
	now    int64
	junk   int
}

func newRig(maxKeys int, rules ...Rule) *rig {
	r := &rig{Table: NewTable(maxKeys, false), now: epoch}
	r.use(rules...)
	return r
}

func (r *rig) use(rules ...Rule) {
	r.policy = NewPolicy(Policy{Realm: "shop", Action: "login", Rules: rules, IPv6Prefix: 64})
}

func (r *rig) attempt(name string) *Attempt {
	return &Attempt{Policy: r.policy, Name: NameOf("shop", name), Addr: netip.MustParseAddr("192.0.2.1")}
}

func (r *rig) reserve(a *Attempt) Decision { return r.Reserve(a, Standing{}, r.now) }

func (r *rig) try(a *Attempt, outcome Outcome) bool {
	admitted := r.reserve(a).Reason == Admitted
	r.Settle(a, outcome, r.now)
	return admitted
}

// guess fails under a name, and says how many of the tries were admitted.
func (r *rig) guess(name string, tries int) (admitted int) {
	for a := r.attempt(name); tries > 0; tries-- {
		if r.try(a, Failure) {
			admitted++
		}
	}
	return admitted
}

func (r *rig) flood(names, triesEach int) {
	for range names {
		r.junk++
		r.guess(fmt.Sprint("junk", r.junk), triesEach)
	}
}

func (r *rig) sweepAfter(d time.Duration) {
	r.now += d.Milliseconds()
	for part := range r.Parts() {
		r.Sweep(part, r.now)
	}
}

func (r *rig) keys() int {
	keys, _ := r.Stats()
	return keys
}

func same[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

func atMost(t *testing.T, what string, got, most int) {
	t.Helper()
	if got > most {
		t.Fatalf("%s: got %d, want at most %d", what, got, most)
	}
}

func heap() int {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int(m.HeapAlloc)
}
