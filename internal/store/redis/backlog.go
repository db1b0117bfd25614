package redis

import (
	"maps"
	"sync"
	"sync/atomic"
	"unique"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// backlog is the failures that this process has counted and the server has not. Unless they
// reached it, each outage would give a fresh allowance. It is a table so that a flood frees no one.
type backlog struct {
	maxKeys int
	// table is nil while nothing is owed.
	table atomic.Pointer[limiter.Table]
	// rules has the rule of each key in the table, and of some that have left it. It needs mu.
	rules   map[limiter.Key]unique.Handle[limiter.Rule]
	pruneAt int

	// mu is held to change the table, and keeps the Store's own table in step with it.
	mu sync.Mutex
	// sending comes before mu. It keeps a failure from being sent twice, or after its key's next attempt.
	sending sync.Mutex
}

// reserveAlone decides an attempt by this process's own counts.
func (s *Store) reserveAlone(a *limiter.Attempt) limiter.Decision {
	standing := s.standings.get(accountOf(a))
	if a.Mode != limiter.Spend {
		return s.table.Reserve(a, standing, s.Now())
	}
	s.backlog.mu.Lock()
	defer s.backlog.mu.Unlock()
	now := s.Now()
	d := s.table.Reserve(a, standing, now)
	if d.Reason == limiter.Admitted {
		s.backlog.enter(a, limiter.Failure, now)
	}
	return d
}

// settleAlone ends an attempt that the server knows nothing of.
func (s *Store) settleAlone(a *limiter.Attempt, outcome limiter.Outcome) limiter.Settlement {
	if !a.Place.Open || outcome == limiter.Ignored {
		return s.table.Settle(a, outcome, s.Now())
	}
	s.backlog.mu.Lock()
	defer s.backlog.mu.Unlock()
	now := s.Now()
	s.backlog.enter(a, outcome, now)
	return s.table.Settle(a, outcome, now)
}

// note owes the server a failure, or lets a success forgive what is owed.
func (b *backlog) note(a *limiter.Attempt, outcome limiter.Outcome, now int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.enter(a, outcome, now)
}

// enter is note for a caller that holds mu.
func (b *backlog) enter(a *limiter.Attempt, outcome limiter.Outcome, now int64) {
	if b.table.Load() == nil {
		if outcome != limiter.Failure {
			return
		}
		b.rules, b.pruneAt = map[limiter.Key]unique.Handle[limiter.Rule]{}, b.maxKeys
		b.table.Store(limiter.NewTable(b.maxKeys, false))
	}
	apply(b.table.Load(), a, outcome, now)
	for i, rule := range a.Policy.Rules {
		if key, ok := a.Key(i, a.Place.Copy); ok && b.has(key) {
			b.rules[key] = unique.Make(rule)
		}
	}
	if len(b.rules) > b.pruneAt {
		maps.DeleteFunc(b.rules, func(key limiter.Key, _ unique.Handle[limiter.Rule]) bool { return !b.has(key) })
		b.pruneAt = len(b.rules) + b.maxKeys/4
	}
}

// read visits what is owed on a key, if anything. A full table's shared counters belong to no key, and are never sent.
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
	for key := range b.rules {
		if keys = append(keys, key); len(keys) == most {
			break
		}
	}
	if len(keys) == 0 {
		b.rules = nil
		b.table.Store(nil)
	}
	return keys
}

// paid drops the failures that the server now has, and keeps the rest.
func (b *backlog) paid(key limiter.Key, events []limiter.Event, now int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	var rest limiter.Tally
	b.read(key, func(r limiter.Record) {
		left := r.Tally.Events
		for _, e := range events {
			if len(left) > 0 && left[0] == e {
				left = left[1:]
			}
		}
		rest = limiter.Tally{Events: append(rest.Events, left...), Run: min(r.Tally.Run, len(left)), Keep: r.Tally.Keep}
	})
	if table := b.table.Load(); table != nil {
		table.Load(limiter.Record{Key: key, Tally: rest}, false, now)
	}
	if !b.has(key) {
		delete(b.rules, key)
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
