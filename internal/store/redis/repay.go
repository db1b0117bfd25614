package redis

import (
	"slices"
	"time"

	"github.com/redis/rueidis"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// repayBatch is how many counts are sent at a time. An attempt on one of them waits for the batch.
const repayBatch = 128

// repayFor sends what is owed on an attempt's keys, so that the server decides it with all the facts.
func (s *Store) repayFor(a *limiter.Attempt) {
	if _, down := s.current(); down != nil || s.backlog.table.Load() == nil {
		return
	}
	var keys []limiter.Key
	for _, c := range copiesOf(a) {
		for i := range a.Policy.Rules {
			if key, ok := a.Key(i, c); ok && s.backlog.has(key) && !slices.Contains(keys, key) {
				keys = append(keys, key)
			}
		}
	}
	if len(keys) > 0 {
		s.repay(keys)
	}
}

// repayAll sends the backlog, for at most half a tick. Only the health loop calls it.
func (s *Store) repayAll() {
	table := s.backlog.table.Load()
	if _, down := s.current(); down != nil || table == nil {
		return
	}
	end := time.Now().Add(tick / 2)
	for part := range table.Parts() {
		for keys := range slices.Chunk(keysIn(table, part), repayBatch) {
			if time.Now().After(end) || !s.repay(keys) {
				return
			}
		}
	}
	s.backlog.close()
}

// repay sends what is owed on some keys, and reports whether the server is still there.
// A count whose answer is lost is sent again, so it may be counted twice but is never dropped.
func (s *Store) repay(keys []limiter.Key) bool {
	s.backlog.sending.Lock()
	defer s.backlog.sending.Unlock()
	l, down := s.current()
	if down != nil {
		return false
	}
	ctx, cancel, deadline := s.call(l, timeout)
	defer cancel()
	var debts []limiter.Record
	var calls []rueidis.Completed
	for _, key := range keys {
		owed, args := s.debt(key)
		if args == nil {
			s.backlog.paid(key, owed.Tally.Events, s.Now())
			continue
		}
		debts = append(debts, owed)
		calls = append(calls, l.B().Eval().Script(s.scripts.repay).Numkeys(1).Key(string(l.names.count(nil, key))).
			Arg(deadline, s.times(0)).Arg(args...).Build())
	}
	for i, result := range l.DoMulti(ctx, calls...) {
		key, err := debts[i].Key, result.Error()
		l.cache.drop(string(l.names.count(nil, key)))
		if err == nil || damaged(err) { // attempts on a damaged count are decided here anyway
			s.backlog.paid(key, debts[i].Tally.Events, s.Now())
		}
		s.report(l, key.Scope.Value().Realm, err)
	}
	_, down = s.current()
	return down == nil
}

// debt gives what is owed on a key, and the arguments of lua/repay.lua for it; none if it no longer matters.
func (s *Store) debt(key limiter.Key) (owed limiter.Record, args []string) {
	s.backlog.mu.Lock()
	defer s.backlog.mu.Unlock()
	owed = s.backlog.read(key)
	// The Store's table has the failures from before the outage too, so it knows of the lock that they add up to.
	whole, now := owed, s.Now()
	s.table.Read(key, func(r limiter.Record) { whole = r })
	t := &whole.Tally
	if owed.Tally.Empty() || max(owed.Tally.Expires(), t.LockedUntil) <= now {
		return owed, nil
	}
	if t.LockedUntil != 0 && t.LockedUntil <= now {
		t.Run, t.LockedAt, t.LockedUntil = 0, 0, 0
	}
	own := appendNumbers(nil, int64(min(owed.Tally.Run, t.Run)), owed.Tally.Keep, int64(t.Run), t.LockedAt, t.LockedUntil)
	args = []string{string(own), whole.Label}
	for _, e := range owed.Tally.Events {
		args = append(args, decimal(e.At)+","+token(e.Spelling)+","+token(uint64(e.Credential)))
	}
	return owed, args
}
