package redis

import "github.com/caddyauthguard/caddy-authguard/limiter"

// Each instance enters every outcome that it sees in a table of its own, and decides by that table in an outage.
// The table and the server never correct each other. So the server admits one allowance, and each table at most
// one more, however often the server comes and goes.

// reserveLocally decides an attempt by this process's own counts.
func (s *Store) reserveLocally(a *limiter.Attempt) limiter.Decision {
	return s.table.Reserve(a, s.standings.get(accountOf(a)), s.Now())
}

// recordLocally enters the outcome of an attempt that the server admitted, and that holds no place in the table.
func (s *Store) recordLocally(a *limiter.Attempt, outcome limiter.Outcome) limiter.Settlement {
	if outcome == limiter.Ignored {
		return limiter.Settlement{}
	}
	local := *a
	local.Mode, local.Place = limiter.Probe, limiter.Place{Copy: a.Place.Copy, Open: true}
	return s.table.Settle(&local, outcome, s.Now())
}

// checkLocally holds an attempt to the locks, suspensions and resets that a server which is back empty has forgotten.
func (s *Store) checkLocally(a *limiter.Attempt) limiter.Decision {
	standing, now := s.standings.get(accountOf(a)), s.Now()
	if !a.Vouches(a.Device.Issued, standing, now) {
		a.Device = limiter.Device{}
	}
	local := *a
	local.Mode = limiter.Probe
	d := s.table.Reserve(&local, standing, now)
	a.Place.Copy = local.Place.Copy
	return d
}
