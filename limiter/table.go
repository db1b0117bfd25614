package limiter

import (
	"hash/maphash"
	"math"
	"sync/atomic"
)

// Table holds the counts of one process. It is safe for parallel use.
type Table struct {
	seed   maphash.Seed
	shards []shard
	trust  []trustShard

	// overflow holds the counters that newcomers share when their shard has
	// nothing to drop. Its lock comes after any shard's.
	overflow shard
	sharing  atomic.Bool
}

// NewTable makes a table of at most maxKeys counts. With journal, it remembers
// what has changed until Changes is called.
func NewTable(maxKeys int, journal bool) *Table {
	// Eviction compares entries within a shard, so a shard must not be tiny.
	n := 1
	for n < 256 && n*2048 <= maxKeys {
		n *= 2
	}
	t := &Table{seed: maphash.MakeSeed(), shards: make([]shard, n), trust: make([]trustShard, n)}
	for part := range t.Parts() {
		t.part(part).journal = journal
	}
	for i := range t.trust {
		t.trust[i].journal = journal
	}
	t.overflow.unbounded = true
	t.SetMaxKeys(maxKeys)
	return t
}

// Parts is the number of pieces in which the table can be swept and read
// without holding up the rest.
func (t *Table) Parts() int { return len(t.shards) + 1 }

func (t *Table) part(i int) *shard {
	if i == len(t.shards) {
		return &t.overflow
	}
	return &t.shards[i]
}

func (t *Table) shardOf(hash uint64) int { return int(hash>>56) & (len(t.shards) - 1) }

// locate gives the index of a key's shard, and its hash there.
func (t *Table) locate(k Key) (int, uint32) {
	hash := maphash.Comparable(t.seed, k)
	return t.shardOf(hash), uint32(hash)
}

// claim is one rule's part in an attempt.
type claim struct {
	key   Key
	hash  uint32
	shard *shard
	entry *entry
	rule  int
}

// locks is the shards that an attempt holds. It takes them in order, so attempts cannot deadlock.
type locks struct {
	order    [MaxRules]uint8
	n        int
	overflow bool
}

// claim finds and locks the counts that an attempt touches.
func (t *Table) claim(a *Attempt, claims []claim, l *locks) []claim {
	n := 0
	for i := range a.Policy.Rules {
		key, ok := a.Key(i, a.Place.Copy)
		if !ok {
			continue
		}
		index, hash := t.locate(key)
		claims[n] = claim{key: key, hash: hash, shard: &t.shards[index], rule: i}
		n++
		l.add(uint8(index))
	}
	for _, index := range l.order[:l.n] {
		t.shards[index].mu.Lock()
	}
	for i := range claims[:n] {
		c := &claims[i]
		c.entry = c.shard.find(c.key, c.hash)
	}
	return claims[:n]
}

func (l *locks) add(index uint8) {
	at := 0
	for at < l.n && l.order[at] < index {
		at++
	}
	if at < l.n && l.order[at] == index {
		return
	}
	for i := l.n; i > at; i-- {
		l.order[i] = l.order[i-1]
	}
	l.order[at] = index
	l.n++
}

func (t *Table) unlock(l *locks) {
	if l.overflow {
		t.overflow.mu.Unlock()
	}
	for _, index := range l.order[:l.n] {
		t.shards[index].mu.Unlock()
	}
}

// sharedEntry gives the shared counter of a key, or nil if there is none and create is false.
func (t *Table) sharedEntry(k Key, l *locks, create bool) *entry {
	if !create && !t.sharing.Load() {
		return nil
	}
	if !l.overflow {
		l.overflow = true
		t.overflow.mu.Lock()
	}
	k = k.shared()
	_, hash := t.locate(k)
	e := t.overflow.find(k, hash)
	if e == nil && create {
		t.sharing.Store(true)
		e = t.overflow.insert(k, hash)
	}
	return e
}

// hold takes a place on every claim, making the entries that are missing.
func (t *Table) hold(a *Attempt, claims []claim, l *locks, now int64) {
	missing := false
	for i := range claims {
		if e := claims[i].entry; e != nil {
			e.held++ // first, so that making room for one claim cannot evict another
		} else {
			missing = true
		}
	}
	if !missing {
		return
	}
	for i := range claims {
		c := &claims[i]
		if c.entry != nil {
			continue
		}
		shared := t.sharedEntry(c.key, l, false)
		if (shared == nil || shared.held == 0) && c.shard.admit(now) {
			c.entry = c.shard.insert(c.key, c.hash)
			if shared != nil {
				// Some of the shared counter may be this key's own past.
				c.shard.save(c.entry, shared.open(scratch()))
				c.entry.barred = shared.barred
			}
		} else {
			c.shard, c.entry = &t.overflow, t.sharedEntry(c.key, l, true)
			a.Place.shared |= 1 << c.rule
		}
		c.entry.held++
	}
}

// Reserve decides an attempt under all of its rules at once. A refused
// attempt changes no count. It does not wait: see Queue.
func (t *Table) Reserve(a *Attempt, standing Standing, now int64) Decision {
	d := a.Refusal(standing, now)
	a.Place = Place{}
	clean := true
	if a.CanTrust() {
		a.Place.Copy, clean = t.copyFor(a, standing, now)
	}

	var l locks
	var claims []claim
	if len(a.Policy.Rules) == 1 { // spares the commonest case from zeroing room for eight
		claims = t.claim(a, make([]claim, 1), &l)
	} else {
		claims = t.claim(a, make([]claim, MaxRules), &l)
	}
	for i := range claims {
		clean = t.check(&d, a, &claims[i], &l, now) && clean
	}
	if d.Reason == Admitted {
		d.Clean, a.Place.Open = clean, a.Mode != Spend
		if a.Mode != Probe {
			t.hold(a, claims, &l, now)
		}
		if a.Mode == Spend {
			d.Lock = settle(a, claims, Failure, now).Lock
		}
	}
	t.unlock(&l)
	return d
}

// check adds one rule's verdict to d, and reports whether a success would leave its count as it is.
func (t *Table) check(d *Decision, a *Attempt, c *claim, l *locks, now int64) (clean bool) {
	rule, s, e := a.Policy.RuleFor(c.rule, c.key), c.shard, c.entry
	if e == nil {
		s, e = &t.overflow, t.sharedEntry(c.key, l, false)
	}
	if e == nil {
		new(Tally).Check(d, rule, c.rule, 0, now)
		return true
	}
	tally := e.open(scratch())
	if tally.Age(rule, now) {
		s.save(e, tally)
	}
	clean = a.Mode == Spend || !a.forgives(rule) || !tally.has(a.Name.Spelling)
	longest := d.Until
	tally.Check(d, rule, c.rule, int(e.held), now)
	if d.Until > longest && !tally.Empty() {
		if keep := rule.keep(); keep > tally.Keep { // the rule has grown, and a sweep must not cut its wait short
			tally.Keep = keep
			s.save(e, tally)
		}
		s.bar(e, d.Until, a, c.rule)
	} else if e.held == math.MaxUint16 && d.Reason == Admitted {
		d.Reason, d.Rule = Busy, c.rule
	}
	return clean
}

// forgives reports whether a success clears the attempt's failures under a rule.
// Every count of a device is that user's own.
func (a *Attempt) forgives(r *Rule) bool {
	return a.Name.ID != 0 && (r.Personal() || a.Place.Copy == TrustedDevice)
}

// Settle ends an admitted attempt. Any later call does nothing.
func (t *Table) Settle(a *Attempt, outcome Outcome, now int64) Settlement {
	if !a.Place.Open {
		return Settlement{}
	}
	a.Place.Open = false

	var l locks
	claims := t.claim(a, make([]claim, MaxRules), &l)
	switch {
	case a.Mode == Hold:
		for i := range claims {
			if c := &claims[i]; a.Place.shared&(1<<c.rule) != 0 {
				c.shard, c.entry = &t.overflow, t.sharedEntry(c.key, &l, true)
			}
		}
	case outcome == Failure:
		t.hold(a, claims, &l, now)
	default:
		for _, c := range claims {
			if c.entry != nil {
				c.entry.held++
			}
		}
	}
	result := settle(a, claims, outcome, now)
	t.unlock(&l)

	if outcome == Success && a.CanTrust() && a.Addr.IsValid() {
		t.vouch(a, now)
	}
	return result
}

// settle gives back the place on each claim, and applies the outcome.
func settle(a *Attempt, claims []claim, outcome Outcome, now int64) (result Settlement) {
	for i := range claims {
		c := &claims[i]
		rule, s, e := a.Policy.RuleFor(c.rule, c.key), c.shard, c.entry
		if e == nil {
			continue
		}
		e.held--
		switch {
		case outcome == Failure:
			tally := e.open(scratch())
			tally.Age(rule, now)
			locked := tally.Charge(rule, Event{At: now, Spelling: a.Name.Spelling, Credential: a.Credential})
			if locked && tally.LockedUntil > result.Lock.Until {
				result.Lock = Lock{Rule: c.rule, Until: tally.LockedUntil}
			}
			s.save(e, tally)
			e.touched = s.newcomers
			if len(tally.Events) >= rule.Max || rule.countsRuns() {
				if d := tally.Verdict(rule, now); d.Reason != Admitted {
					s.bar(e, d.Until, a, c.rule)
				}
			}
			continue
		case outcome == Success && a.forgives(rule) && !s.unbounded && !e.empty():
			tally := e.open(scratch())
			tally.Age(rule, now)
			result.Forgave = tally.Forgive(a.Name.Spelling) || result.Forgave
			e.barred = seconds(tally.Verdict(rule, now).Until)
			s.save(e, tally)
		}
		s.release(e)
	}
	return result
}
