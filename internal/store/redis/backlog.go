package redis

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"unique"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// backlog is the failures that this process has counted and the server has not.
// Unless they reached it, each outage would give a fresh allowance.
type backlog struct {
	maxKeys int
	// sender tells this process's failures from others' on the server.
	sender string
	// table decides which failures are worth keeping, so that a flood frees no one. It is nil while nothing is owed.
	table atomic.Pointer[limiter.Table]

	// mu is held to change the table, and keeps the Store's own table in step with it.
	mu sync.Mutex
	// debts has each key in the table, and some that have left it.
	debts   map[limiter.Key]debt
	pruneAt int
	serial  int64

	// sending comes before mu. It keeps a failure from being sent after its key's next attempt.
	sending sync.Mutex
	// setbacks is how often the size of a batch is halved. It needs sending.
	setbacks int
}

// debt is what is owed on one key: the latest of its events in the table.
type debt struct {
	failures []failure
	// locked means that these failures have started a lock by themselves.
	locked bool
}

type failure struct {
	limiter.Event
	// rule can differ within a key, through an override or a reload.
	rule unique.Handle[limiter.Rule]
	// serial lets the server skip a failure that it has had.
	serial int64
}

// note owes the server a failure, or lets a success forgive what is owed.
func (b *backlog) note(a *limiter.Attempt, outcome limiter.Outcome, now int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.enter(a, outcome, now)
}

// enter is note for a caller that holds mu.
func (b *backlog) enter(a *limiter.Attempt, outcome limiter.Outcome, now int64) {
	switch table := b.table.Load(); {
	case outcome == limiter.Failure:
		b.owe(a, now)
	case table != nil && apply(table, a, outcome, now).Forgave:
		b.forgive(a)
	}
}

func (b *backlog) owe(a *limiter.Attempt, now int64) {
	if b.table.Load() == nil {
		b.debts, b.pruneAt = map[limiter.Key]debt{}, b.maxKeys
		b.table.Store(limiter.NewTable(b.maxKeys, false))
	}
	var before [limiter.MaxRules]limiter.Event
	b.each(a, func(i int, r limiter.Record) { before[i] = latest(&r.Tally) })
	apply(b.table.Load(), a, limiter.Failure, now)
	b.serial++
	b.each(a, func(i int, r limiter.Record) {
		t := &r.Tally
		if a.Credential != 0 && latest(t) == before[i] {
			return // a repeat
		}
		var d debt
		if before[i] != (limiter.Event{}) { // or else the key was cleared or evicted, and its debt with it
			d = b.debts[r.Key]
		}
		d.failures = append(d.failures, failure{latest(t), unique.Make(a.Policy.Rules[i]), b.serial})
		d.failures = d.failures[max(len(d.failures)-len(t.Events), 0):]
		// A longer run may have come from a shared counter.
		d.locked = d.locked || t.LockedUntil != 0 && t.Run <= len(d.failures)
		b.debts[r.Key] = d
	})
	if len(b.debts) > b.pruneAt {
		maps.DeleteFunc(b.debts, func(key limiter.Key, _ debt) bool { return !b.has(key) })
		b.pruneAt = len(b.debts) + b.maxKeys/4
	}
}

func latest(t *limiter.Tally) (e limiter.Event) {
	if n := len(t.Events); n > 0 {
		e = t.Events[n-1]
	}
	return e
}

// forgive drops what a success has just dropped from the table.
func (b *backlog) forgive(a *limiter.Attempt) {
	own := func(e limiter.Event) bool { return e.Spelling == a.Name.Spelling }
	b.each(a, func(_ int, r limiter.Record) {
		if d, ok := b.debts[r.Key]; ok && !slices.ContainsFunc(r.Tally.Events, own) {
			d.failures = slices.DeleteFunc(d.failures, func(f failure) bool { return own(f.Event) })
			b.debts[r.Key] = d
		}
	})
}

// each visits the counts that an attempt is charged to, with the index of their rule.
func (b *backlog) each(a *limiter.Attempt, visit func(int, limiter.Record)) {
	for i := range a.Policy.Rules {
		if key, ok := a.Key(i, a.Place.Copy); ok {
			b.read(key, func(r limiter.Record) { visit(i, r) })
		}
	}
}

// read visits a key's count, if it has one. A full table's shared counters belong to no key, and are never sent.
func (b *backlog) read(key limiter.Key, visit func(limiter.Record)) {
	if table := b.table.Load(); table != nil {
		table.Read(key, visit)
	}
}

func (b *backlog) has(key limiter.Key) (found bool) {
	b.read(key, func(limiter.Record) { found = true })
	return found
}

// next gives some of the keys that are left. If there are none, it lets go of the table.
func (b *backlog) next(most int) (keys []limiter.Key) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for key := range b.debts {
		if keys = append(keys, key); len(keys) == most {
			break
		}
	}
	if len(keys) == 0 {
		b.debts = nil
		b.table.Store(nil)
	}
	return keys
}

// paid drops a key's failures up to a serial, and the key with the last of them.
func (b *backlog) paid(key limiter.Key, serial, now int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	d := b.debts[key]
	if rest := slices.IndexFunc(d.failures, func(f failure) bool { return f.serial > serial }); rest >= 0 {
		d.failures = d.failures[rest:]
		b.debts[key] = d
		return
	}
	delete(b.debts, key)
	if table := b.table.Load(); table != nil {
		table.Load(limiter.Record{Key: key}, false, now)
	}
}

func (b *backlog) clear(sel limiter.Selector) {
	b.sending.Lock()
	defer b.sending.Unlock()
	b.mu.Lock()
	defer b.mu.Unlock()
	if table := b.table.Load(); table != nil {
		table.Clear(sel)
	}
}
