package mfagate

import (
	"slices"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// reservations is what an attempt holds outside the account: under the gate's rules
// by address, and under the throttle's rules if the lockout is shared.
type reservations struct {
	v        *visit
	attempts []*limiter.Attempt
	left     []int
}

func (v *visit) reserve() (*reservations, error) {
	p := &reservations{v: v}
	for _, a := range v.Site.Attempts() {
		try := func() limiter.Decision { return v.Store.Reserve(v.r.Context(), a) }
		d := try()
		if d.Reason == limiter.Busy {
			d = v.Queue.Wait(v.r.Context(), a, d, try)
		}
		v.recordRuleLock(a, d.Lock)
		if d.Reason != limiter.Admitted {
			key := "user"
			if d.Rule >= 0 {
				key = a.Policy.Rules[d.Rule].Key
			}
			d.Until = max(d.Until, v.now+1000)
			return p, v.refusal(d, key)
		}
		p.attempts = append(p.attempts, a)
		if d.Quota.Remaining >= 0 {
			p.left = append(p.left, d.Quota.Remaining)
		}
	}
	return p, nil
}

func (p *reservations) remaining(most int) int { return slices.Min(append(p.left, most)) }

// settle gives the end of the longest lock that it started, or zero. Only the first call acts.
func (p *reservations) settle(outcome limiter.Outcome) (lockedUntil int64) {
	for _, a := range p.attempts {
		lock := p.v.Store.Settle(a, outcome).Lock
		p.v.recordRuleLock(a, lock)
		lockedUntil = max(lockedUntil, lock.Until)
		p.v.Queue.Wake(a)
	}
	p.attempts = nil
	return lockedUntil
}

func (v *visit) recordRuleLock(a *limiter.Attempt, lock limiter.Lock) {
	if lock.Until != 0 {
		v.recordLock(a.Policy.Action, a.Policy.Rules[lock.Rule].Key, lock.Until)
	}
}
