package redis

import (
	"slices"
	"unique"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// payment is the oldest of the failures that are owed on one key.
type payment struct {
	key      limiter.Key
	label    string
	failures []failure
	// upTo is the last serial that it settles.
	upTo int64
	// cost is the work for the server, in plain failures.
	cost int
	// lockedAt and lockedUntil span a lock that the server may no longer work out for itself.
	lockedAt, lockedUntil int64
}

// payment takes as many failures as fit in a batch, and at least one. It takes none if they no longer matter.
func (s *Store) payment(key limiter.Key) payment {
	s.backlog.mu.Lock()
	defer s.backlog.mu.Unlock()
	p, d, now := payment{key: key, upTo: s.backlog.serial}, s.backlog.debts[key], s.Now()
	matters, history := false, 0
	s.backlog.read(key, func(r limiter.Record) { p.label, matters = r.Label, r.Tally.Expires() > now })
	if len(d.failures) == 0 || !s.backlog.has(key) {
		return p
	}
	// The Store's table has the failures from before the outage too.
	s.table.Read(key, func(r limiter.Record) {
		t := &r.Tally
		if p.label, history = r.Label, len(t.Events); t.LockedUntil <= now {
			return
		}
		// A lock that rests on earlier failures is left to the server while it has them,
		// since this process may have missed a success elsewhere.
		first := slices.IndexFunc(t.Events, func(e limiter.Event) bool { return e.At >= d.failures[0].At })
		if matters = true; d.locked || first > 0 && t.Events[first-1].At+t.Keep <= now {
			p.lockedAt, p.lockedUntil = t.LockedAt, t.LockedUntil
		}
	})
	if matters {
		p.fill(d.failures, history)
	}
	return p
}

func (p *payment) fill(owed []failure, history int) {
	for _, f := range owed {
		if p.cost >= repayEvents {
			p.lockedAt, p.lockedUntil = 0, 0 // sent early, the lock would move the remaining failures up to its start
			return
		}
		if p.failures, p.upTo, p.cost = append(p.failures, f), f.serial, p.cost+1; f.Credential != 0 {
			rule := f.rule.Value()
			p.cost += max(rule.Max, rule.Failures, history) / 32 // the script searches the window and the run for a repeat
		}
	}
}

// arguments gives ARGV of lua/repay.lua from the third on.
func (p *payment) arguments(sender string) []string {
	var rules []unique.Handle[limiter.Rule]
	own := append(appendNumbers(nil, p.lockedAt, p.lockedUntil), sender+";"...)
	for _, f := range p.failures {
		if !slices.Contains(rules, f.rule) {
			rules = append(rules, f.rule)
		}
		own = append(own, decimal(f.serial)+","+decimal(int64(slices.Index(rules, f.rule)))+","+
			decimal(f.At)+","+token(f.Spelling)+","+token(uint64(f.Credential))+";"...)
	}
	args := []string{"", "", "", "", "", string(own)}
	for _, handle := range rules {
		rule := handle.Value()
		args = append(args, string(appendRule(nil, &rule, false, [3]byte{1}, p.label)))
	}
	return args
}
