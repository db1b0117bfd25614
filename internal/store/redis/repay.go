package redis

import (
	"fmt"
	"slices"
	"time"

	"github.com/redis/rueidis"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// A batch has at most so many counts and failures. Attempts wait for it, and one that timed out would be a new outage.
const (
	repayKeys   = 128
	repayEvents = 2048
)

// repayFor sends what is owed on an attempt's keys, so that the server decides it with all the facts.
func (s *Store) repayFor(a *limiter.Attempt) {
	for s.backlog.table.Load() != nil && s.state.Load().down == nil {
		var keys []limiter.Key
		for _, c := range copiesOf(a) {
			for i := range a.Policy.Rules {
				if key, ok := a.Key(i, c); ok && s.backlog.has(key) && !slices.Contains(keys, key) {
					keys = append(keys, key)
				}
			}
		}
		if len(keys) == 0 {
			return
		}
		s.repay(keys)
	}
}

// repayAll sends the backlog, for a bounded time. Only the health loop calls it.
func (s *Store) repayAll(limit time.Duration) {
	for end := time.Now().Add(limit); s.backlog.table.Load() != nil && s.state.Load().down == nil && time.Now().Before(end); {
		s.repay(s.backlog.next(repayKeys))
	}
}

// repayLast sends what it can of the backlog before the Store closes, and tells of the rest.
func (s *Store) repayLast() {
	s.repayAll(batchTimeout)
	if table := s.backlog.table.Load(); table != nil {
		if keys, _ := table.Stats(); keys > 0 {
			s.warn(fmt.Sprintf("failures counted during an outage never reached Redis, and are lost (counts: %d)", keys))
		}
	}
}

// repay sends one batch of what is owed on some keys. If an answer is lost, its failures are sent again.
func (s *Store) repay(keys []limiter.Key) {
	b := &s.backlog
	b.sending.Lock()
	defer b.sending.Unlock()
	if len(keys) == 0 { // nothing is left, and the next backlog starts with full batches
		b.setbacks = 0
		return
	}
	l, down := s.current()
	if down != nil {
		return
	}
	ctx, cancel, deadline := s.call(l, timeout)
	defer cancel()
	var payments []payment
	var calls []rueidis.Completed
	room := repayEvents
	for _, key := range keys[:min(len(keys), repayKeys>>b.setbacks)] {
		p := s.payment(key)
		if len(p.failures) == 0 {
			b.paid(key, p.upTo, s.Now())
			continue
		}
		if room -= p.cost; room < 0 && len(payments) > 0 {
			break
		}
		payments = append(payments, p)
		calls = append(calls, l.B().Eval().Script(s.scripts.repay).Numkeys(1).Key(string(l.names.count(nil, key))).
			Arg(deadline, s.times(0)).Arg(p.arguments(b.sender)...).Build())
	}
	for i, result := range l.DoMulti(ctx, calls...) {
		p, err := payments[i], result.Error()
		l.cache.drop(string(l.names.count(nil, p.key)))
		if err == nil || damaged(err) { // attempts on a damaged count are decided here anyway
			b.paid(p.key, p.upTo, s.Now())
		}
		s.report(l, p.key.Scope.Value().Realm, err)
	}
	if ctx.Err() != nil && repayKeys>>b.setbacks > 1 { // on a slow link, a full batch would never get through
		b.setbacks++
	}
}
