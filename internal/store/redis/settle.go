package redis

import (
	"slices"
	"time"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// maxUnsettled bounds the settlements that wait for an outage to end. Past it, a place expires into a failure.
const maxUnsettled = 10_000

// unsettled is a settlement that the server may not have had.
type unsettled struct {
	attempt *limiter.Attempt
	outcome limiter.Outcome
	// sent means that it may have run, so it must apply only where its place is still there.
	sent bool
}

// Settle implements store.Store. A place is settled where it was reserved.
func (s *Store) Settle(a *limiter.Attempt, outcome limiter.Outcome) limiter.Settlement {
	if !a.Place.Open || a.Place.Remote == 0 {
		return s.table.Settle(a, outcome, s.Now())
	}
	local := s.recordLocally(a, outcome)
	a.Place.Open = false
	if a.Mode == limiter.Probe && outcome == limiter.Ignored {
		return local
	}
	if result, ok := s.deliver(unsettled{attempt: a, outcome: outcome}); ok {
		return result
	}
	return local
}

// deliver hands a settlement to the server, or keeps it for later.
func (s *Store) deliver(u unsettled) (result limiter.Settlement, ok bool) {
	a := u.attempt
	if l, down := s.current(); down == nil {
		s.inFlightFor(a).Add(1)
		defer s.inFlightFor(a).Add(-1)
		ctx, cancel, deadline := s.callContext(l, timeout)
		defer cancel()
		own := []byte{byte(u.outcome), byte(a.Place.Copy), flag(u.sent && a.Mode == limiter.Hold)}
		keys, args := s.arguments(l, a, deadline, own, []limiter.Copy{a.Place.Copy})
		r, err := s.scripts.settle.Exec(ctx, l, keys, args).AsIntSlice()
		l.cache.drop(keys[1:]...)
		if err == nil {
			return limiter.Settlement{Lock: limiter.Lock{Rule: int(r[0]), Until: r[1]}, Forgave: r[2] == 1}, true
		}
		s.report(l, a.Policy.Realm, err)
		if damaged(err) {
			return result, false
		}
		u.sent = true
	}
	if u.outcome == limiter.Success {
		// A late success would forgive later failures, and earn trust after a reset, so it only gives its place back.
		u.outcome = limiter.Ignored
	}
	if a.Mode == limiter.Hold {
		s.postpone(u)
	}
	return result, false
}

func (s *Store) postpone(u unsettled) {
	kept := *u.attempt
	kept.Values = slices.Clone(kept.Values)
	u.attempt = &kept
	select {
	case s.unsettled <- u:
	default:
	}
}

// releaseUnanswered gives back the place of a reserve that got no answer, in case the server ran it in time.
func (s *Store) releaseUnanswered(a *limiter.Attempt) {
	if a.Mode != limiter.Hold {
		return
	}
	for _, a.Place.Copy = range copiesOf(a) {
		s.postpone(unsettled{attempt: a, outcome: limiter.Ignored, sent: true})
	}
}

// settleAgain delivers what was kept, for at most a tick. Only the health loop calls it.
func (s *Store) settleAgain() {
	for end := time.Now().Add(tick); len(s.unsettled) > 0 && time.Now().Before(end); {
		if _, down := s.current(); down != nil {
			return
		}
		s.deliver(<-s.unsettled)
	}
}
