package redis

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// backlog is the failures that this process has counted and the server has not. Unless they
// reached it, each outage would give a fresh allowance. It is a table so that a flood frees no one.
type backlog struct {
	maxKeys int
	// table is nil while nothing is owed.
	table atomic.Pointer[limiter.Table]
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
	if a.Place.Open && outcome != limiter.Ignored {
		s.backlog.mu.Lock()
		defer s.backlog.mu.Unlock()
		s.backlog.enter(a, outcome, s.Now())
	}
	return s.table.Settle(a, outcome, s.Now())
}

// note owes the server a failure, or lets a success forgive what is owed.
func (b *backlog) note(a *limiter.Attempt, outcome limiter.Outcome, now int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.enter(a, outcome, now)
}

// enter is note for a caller that holds mu.
func (b *backlog) enter(a *limiter.Attempt, outcome limiter.Outcome, now int64) {
	if b.table.Load() == nil && outcome == limiter.Failure {
		b.table.Store(limiter.NewTable(b.maxKeys, false))
	}
	if table := b.table.Load(); table != nil {
		apply(table, a, outcome, now)
	}
}

func (b *backlog) has(key limiter.Key) (found bool) {
	if table := b.table.Load(); table != nil {
		table.Read(key, func(limiter.Record) { found = true })
	}
	return found
}

// read gives a copy of what is owed on a key. It needs mu.
func (b *backlog) read(key limiter.Key) (owed limiter.Record) {
	if table := b.table.Load(); table != nil {
		table.Read(key, func(r limiter.Record) {
			owed = r
			owed.Tally.Events = slices.Clone(r.Tally.Events)
		})
	}
	return owed
}

// paid drops the failures that the server now has, and keeps any that have come since.
func (b *backlog) paid(key limiter.Key, events []limiter.Event, now int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	table, t := b.table.Load(), b.read(key).Tally
	for _, e := range events {
		if len(t.Events) > 0 && t.Events[0] == e {
			t.Events = t.Events[1:]
		}
	}
	if table != nil {
		rest := limiter.Tally{Events: t.Events, Run: min(t.Run, len(t.Events)), Keep: t.Keep}
		table.Load(limiter.Record{Key: key, Tally: rest}, false, now)
	}
}

// keysIn lists what is owed in one part of the table. A full table's shared counters belong to no key, and cannot be sent.
func keysIn(table *limiter.Table, part int) (keys []limiter.Key) {
	table.Each(part, limiter.Visitor{Count: func(r limiter.Record) {
		if !r.Key.Scope.Value().Shared {
			keys = append(keys, r.Key)
		}
	}})
	return keys
}

// close lets go of the table, unless something is still owed.
func (b *backlog) close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	table := b.table.Load()
	for part := range table.Parts() {
		if len(keysIn(table, part)) > 0 {
			return
		}
	}
	b.table.Store(nil)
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
