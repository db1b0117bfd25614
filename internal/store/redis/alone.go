package redis

import "github.com/caddyauthguard/caddy-authguard/limiter"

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
