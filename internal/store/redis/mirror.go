package redis

import (
	"context"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const (
	// copiedEvents bounds the cost of copying a count from the server.
	copiedEvents = 256
	// mirrorLag is how far the end of one wait may differ between the server and this process, in milliseconds.
	mirrorLag = 1000
)

// mirror enters an attempt that the server has admitted in this process's table, so that an outage gives no fresh allowance.
func (s *Store) mirror(l *link, a *limiter.Attempt, clean bool, standing limiter.Standing, now int64) {
	shadow := *a
	shadow.Mode = limiter.Probe
	d := s.table.Reserve(&shadow, standing, now)
	if clean && a.Mode != limiter.Spend && a.Place.Copy == limiter.TrustedAddress && shadow.Place.Copy == limiter.Strangers {
		// The trust was earned at another instance. Without it, an outage would lock the owner out with the strangers.
		apply(s.table, a, limiter.Success, now)
		d = s.table.Reserve(&shadow, standing, now)
	}
	agree := shadow.Place.Copy == a.Place.Copy
	for range a.Policy.Rules {
		// The server admits what this table refuses, as after an unlock at another instance.
		if !agree || d.Reason <= limiter.Busy || d.Rule < 0 || !s.recopy(l, a, d.Rule, a.Mode == limiter.Spend, now) {
			break
		}
		d = s.table.Reserve(&shadow, standing, now)
	}

	switch {
	case a.Mode == limiter.Spend:
		apply(s.table, a, limiter.Failure, now)
	case a.Mode == limiter.Hold && agree:
		shadow.Mode = limiter.Hold
		if s.table.Reserve(&shadow, standing, now); shadow.Place.Open {
			if shadow.Place.Copy != a.Place.Copy { // trust has changed in between
				s.table.Settle(&shadow, limiter.Ignored, now)
				return
			}
			shadow.Place.Remote = a.Place.Remote | mirrored
			a.Place = shadow.Place
		}
	}
}

// mirrorRefusal copies a count that refuses on the server and not here, since other instances have charged it.
func (s *Store) mirrorRefusal(l *link, a *limiter.Attempt, d limiter.Decision, now int64) {
	if d.Reason == limiter.Busy || d.Rule < 0 {
		return
	}
	rule := &a.Policy.Rules[d.Rule]
	if rule.Max > copiedEvents && d.Reason != limiter.Locked {
		return
	}
	key, _ := a.Key(d.Rule, a.Place.Copy)
	until := new(limiter.Tally).Verdict(rule, now).Until
	s.table.Read(key, func(r limiter.Record) { until = r.Tally.Verdict(rule, now).Until })
	if max(until, now)+mirrorLag < d.Until {
		s.recopy(l, a, d.Rule, false, now)
	}
}

// recopy puts the server's count in place of this process's, unless that knows more, and reports whether it did.
// With spent, it leaves out the latest event, which is about to be charged here.
func (s *Store) recopy(l *link, a *limiter.Attempt, rule int, spent bool, now int64) bool {
	key, _ := a.Key(rule, a.Place.Copy)
	if s.backlog.has(key) {
		return false
	}
	ctx, cancel, _ := s.call(l, timeout)
	defer cancel()
	r, err := s.readLatest(ctx, l, key)
	if err == nil { // the count may be empty because the whole server is, and no check has shown that yet
		_, err = s.confirm(ctx, l, a.Policy.Realm)
	}
	if err != nil {
		s.report(l, a.Policy.Realm, err)
		return false
	}
	t := &r.Tally
	n := len(t.Events)
	if n > copiedEvents && a.Policy.Rules[rule].Max > copiedEvents && t.LockedUntil <= now {
		return false // the rule counts more events than were read
	}
	if s.known.Load().lost && (spent || t.Verdict(&a.Policy.Rules[rule], now).Until <= now) {
		return false // the server has forgotten, and nobody has forgiven
	}
	if spent && n > 0 {
		*t = limiter.Tally{Events: t.Events[:n-1], Run: max(t.Run-1, 0), Keep: t.Keep}
	}
	s.table.Offer(r, now)
	return true
}

// readLatest reads a count with one event more than copiedEvents, at most.
func (s *Store) readLatest(ctx context.Context, l *link, key limiter.Key) (limiter.Record, error) {
	fields, err := s.scripts.latest.Exec(ctx, l, []string{string(l.names.count(nil, key))}, []string{decimal(copiedEvents + 1)}).AsStrMap()
	if err != nil {
		return limiter.Record{}, err
	}
	r, err := decodeCount(fields)
	r.Key = key
	return r, err
}

// apply enters an outcome in a table, for an attempt that holds no place there.
func apply(table *limiter.Table, a *limiter.Attempt, outcome limiter.Outcome, now int64) limiter.Settlement {
	shadow := *a
	shadow.Mode, shadow.Place = limiter.Probe, limiter.Place{Copy: a.Place.Copy, Open: true}
	return table.Settle(&shadow, outcome, now)
}

func (s *Store) settleMirror(a *limiter.Attempt, outcome limiter.Outcome, now int64) limiter.Settlement {
	if a.Place.Remote&mirrored != 0 {
		return s.table.Settle(a, outcome, now)
	}
	return apply(s.table, a, outcome, now)
}
