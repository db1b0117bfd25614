package redis

import (
	"strings"
	"sync"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// mirror enters an attempt that the server has admitted in this process's table, so that an outage gives no fresh allowance.
func (s *Store) mirror(l *link, a *limiter.Attempt, clean bool, standing limiter.Standing, now int64) {
	shadow := *a
	shadow.Mode = limiter.Probe
	d := s.table.Reserve(&shadow, standing, now)
	if clean && a.Mode != limiter.Spend && a.Place.Copy == limiter.TrustedAddress && shadow.Place.Copy == limiter.Strangers {
		// The trust was earned at another instance. Without it, an outage would lock the owner out with the strangers.
		s.chargeMirror(a, limiter.Success, now)
		d = s.table.Reserve(&shadow, standing, now)
	}
	agree := shadow.Place.Copy == a.Place.Copy
	for range a.Policy.Rules {
		if !agree || d.Reason <= limiter.Busy || d.Rule < 0 {
			break
		}
		s.recopy(l, a, d.Rule, now)
		d = s.table.Reserve(&shadow, standing, now)
	}

	switch {
	case a.Mode == limiter.Spend:
		s.chargeMirror(a, limiter.Failure, now)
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

// recopy replaces a count that refuses what the server admits, as after an unlock at another instance.
func (s *Store) recopy(l *link, a *limiter.Attempt, rule int, now int64) {
	key, _ := a.Key(rule, a.Place.Copy)
	ctx, cancel, _ := s.call(l, timeout)
	defer cancel()
	count, err := l.readCount(ctx, string(l.names.count(nil, key)))
	if err != nil {
		s.report(l, a, err)
		return
	}
	t := count.tally
	if n := len(t.Events); a.Mode == limiter.Spend && n > 0 { // it is about to be charged here
		t = limiter.Tally{Events: t.Events[:n-1], Run: max(t.Run-1, 0), Keep: t.Keep}
	}
	s.table.Load(limiter.Record{Key: key, Tally: t}, false, now)
}

// chargeMirror applies an outcome to this process's table, for an attempt that holds no place there.
func (s *Store) chargeMirror(a *limiter.Attempt, outcome limiter.Outcome, now int64) limiter.Settlement {
	shadow := *a
	shadow.Mode, shadow.Place = limiter.Probe, limiter.Place{Copy: a.Place.Copy, Open: true}
	return s.table.Settle(&shadow, outcome, now)
}

func (s *Store) settleMirror(a *limiter.Attempt, outcome limiter.Outcome, now int64) limiter.Settlement {
	if a.Place.Remote&mirrored != 0 {
		return s.table.Settle(a, outcome, now)
	}
	return s.chargeMirror(a, outcome, now)
}

// maxStandings bounds the accounts whose standing is remembered.
const maxStandings = 100_000

// standings remembers the suspensions, locks and resets last seen, for use in an outage.
type standings struct {
	mu   sync.RWMutex
	seen map[account.ID]limiter.Standing
}

func (s *standings) get(id account.ID) limiter.Standing {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.seen[id]
}

func (s *standings) put(id account.ID, standing limiter.Standing) {
	if s.get(id) == standing {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if delete(s.seen, id); standing == (limiter.Standing{}) {
		return
	}
	if s.seen == nil {
		s.seen = map[account.ID]limiter.Standing{}
	}
	if len(s.seen) >= maxStandings {
		s.dropOne()
	}
	// The name may be a slice of a request's body.
	s.seen[account.ID{Realm: id.Realm, Name: strings.Clone(id.Name)}] = standing
}

// dropOne spares suspensions if a few random tries find anything else.
func (s *standings) dropOne() {
	tries := 0
	for id, standing := range s.seen {
		if tries++; standing.SuspendedUntil == 0 || tries == 16 {
			delete(s.seen, id)
			return
		}
	}
}

func (s *standings) clear() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.seen = nil
}
