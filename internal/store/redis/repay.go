package redis

import (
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

// repayAll sends the backlog, for at most half a tick. Only the health loop calls it.
func (s *Store) repayAll() {
	for end := time.Now().Add(tick / 2); s.backlog.table.Load() != nil && s.state.Load().down == nil && time.Now().Before(end); {
		s.repay(s.backlog.next(repayKeys))
	}
}

// repay sends one batch of what is owed on some keys. If an answer is
// lost, its failures are sent again: they may count twice, but are never dropped.
func (s *Store) repay(keys []limiter.Key) {
	s.backlog.sending.Lock()
	defer s.backlog.sending.Unlock()
	l, down := s.current()
	if down != nil {
		return
	}
	ctx, cancel, deadline := s.call(l, timeout)
	defer cancel()
	var debts []debt
	var calls []rueidis.Completed
	for room := repayEvents; room > 0 && len(keys) > 0; keys = keys[1:] {
		d := s.debt(keys[0], room)
		if room -= d.cost; len(d.events) == 0 {
			s.backlog.paid(d.key, nil, s.Now())
			continue
		}
		debts = append(debts, d)
		calls = append(calls, l.B().Eval().Script(s.scripts.repay).Numkeys(1).Key(string(l.names.count(nil, d.key))).
			Arg(deadline, s.times(0)).Arg(d.arguments()...).Build())
	}
	for i, result := range l.DoMulti(ctx, calls...) {
		d, err := debts[i], result.Error()
		l.cache.drop(string(l.names.count(nil, d.key)))
		if err == nil || damaged(err) { // attempts on a damaged count are decided here anyway
			s.backlog.paid(d.key, d.events, s.Now())
		}
		s.report(l, d.key.Scope.Value().Realm, err)
	}
}

// debt is the oldest of the failures that are owed on one key.
type debt struct {
	key    limiter.Key
	rule   limiter.Rule
	label  string
	events []limiter.Event
	// cost is the work for the server, in plain failures.
	cost int
	// lockedAt and lockedUntil span a lock that the server can no longer work out for itself.
	lockedAt, lockedUntil int64
}

// debt takes as many failures as fit in room, and at least one. It takes none if they no longer matter.
func (s *Store) debt(key limiter.Key, room int) debt {
	s.backlog.mu.Lock()
	defer s.backlog.mu.Unlock()
	d, now, expired := debt{key: key}, s.Now(), false
	s.backlog.read(key, func(r limiter.Record) {
		d.rule, d.label, expired = s.backlog.rules[key].Value(), r.Label, r.Tally.Expires() <= now
		for _, e := range r.Tally.Events {
			if d.cost >= room {
				break
			}
			if d.events, d.cost = append(d.events, e), d.cost+1; e.Credential != 0 {
				d.cost += d.rule.Max / 32 // the script searches the window for a repeat
			}
		}
	})
	if len(d.events) == 0 {
		return d
	}
	// The Store's table has the failures from before the outage too.
	s.table.Read(key, func(r limiter.Record) {
		t := &r.Tally
		if d.label = r.Label; t.LockedUntil <= now {
			return
		}
		// As a rule the lock is left to the server, since this process may have missed a success elsewhere.
		first := slices.IndexFunc(t.Events, func(e limiter.Event) bool { return e.At >= d.events[0].At })
		if expired = false; first > 0 && t.Events[first-1].At+t.Keep <= now {
			d.lockedAt, d.lockedUntil = t.LockedAt, t.LockedUntil
		}
	})
	if expired {
		d.events = nil
	}
	return d
}

// arguments gives ARGV of lua/repay.lua from the third on.
func (d *debt) arguments() []string {
	own := appendNumbers(nil, d.lockedAt, d.lockedUntil)
	for _, e := range d.events {
		own = append(own, decimal(e.At)+","+token(e.Spelling)+","+token(uint64(e.Credential))+";"...)
	}
	return []string{"", "", "", "", "", string(own), string(appendRule(nil, &d.rule, false, [3]byte{1}, d.label))}
}
