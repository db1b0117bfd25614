package realm

import (
	"fmt"
	"slices"
	"strings"

	"go.uber.org/zap"

	"github.com/caddyauthguard/caddy-authguard/internal/memo"
	"github.com/caddyauthguard/caddy-authguard/internal/option"
	"github.com/caddyauthguard/caddy-authguard/internal/state"
	"github.com/caddyauthguard/caddy-authguard/internal/trial"
	"github.com/caddyauthguard/caddy-authguard/internal/warn"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// Set is the realms of one configuration. Guards join it while the
// configuration loads, and it does not change once requests come.
type Set struct {
	*state.State
	Warnings *warn.Log
	Trials   trial.Book

	throttles []*Throttle
	gates     []*Gate
	// names includes those of guards that are off, whose accounts an operator may still look after.
	names  Names
	realms *memo.Map[string, *Realm]
}

// NewSet gives a Set with no guards.
func NewSet(s *state.State, warnings *warn.Log) *Set {
	set := &Set{State: s, Warnings: warnings}
	set.realms = memo.New(func(name string) (string, *Realm) {
		name = strings.Clone(name)
		return name, set.build(name)
	})
	return set
}

// Add makes realms known, as of a guard that is off.
func (s *Set) Add(names ...string) { s.names.List = append(s.names.List, names...) }

// AddThrottle lets a throttle join its realms.
func (s *Set) AddThrottle(t *Throttle) { s.throttles = append(s.throttles, t) }

// AddGate lets a gate join its realms.
func (s *Set) AddGate(g *Gate) error {
	for _, other := range s.gates {
		for _, realm := range g.Names.Common(&other.Names) {
			if g.Plan(realm, "").Invite != other.Plan(realm, "").Invite {
				return fmt.Errorf("the gates of realm %s disagree, and one would be a way round the other: write `enroll invite` in all of them or in none", realm)
			}
		}
	}
	s.gates = append(s.gates, g)
	return nil
}

// Gates gives every gate that is on.
func (s *Set) Gates() []*Gate { return s.gates }

// Beside gives the gates that have a realm in common with g, which is one of them.
func (s *Set) Beside(g *Gate) []*Gate {
	return slices.DeleteFunc(slices.Clone(s.gates), func(other *Gate) bool { return len(g.Names.Common(&other.Names)) == 0 })
}

// WarnOfOverrides goes by all guards' realms, since a snippet may carry overrides for other sites.
func (s *Set) WarnOfOverrides(realms []string) {
	for _, realm := range realms {
		if !s.HasRealm(realm) {
			s.Warnings.Once(warn.Warning{
				Problem: "an override names a realm that no handler has, so it does nothing", Fix: "correct its name, or remove it",
			}, realm, zap.String("override", realm))
		}
	}
}

// Of gives a realm. Call it only once every guard has joined.
func (s *Set) Of(name string) *Realm { return s.realms.Get(name) }

func (s *Set) build(name string) *Realm {
	r := &Realm{Name: name, set: s}
	for _, t := range s.throttles {
		if t.Names.Has(name) || name == Default && !t.Names.Fixed() {
			r.throttles = append(r.throttles, t)
		}
	}
	for _, g := range s.gates {
		if g.Names.Has(name) {
			r.gates = append(r.gates, g)
			r.SharesLockout = r.SharesLockout || g.ShareLockout
		}
	}
	return r
}

// Realms implements operate.Guards.
func (s *Set) Realms() []string { return slices.Compact(slices.Sorted(slices.Values(s.names.List))) }

// HasRealm implements operate.Guards.
func (s *Set) HasRealm(realm string) bool { return option.IsName(realm) && s.names.Has(realm) }

// Policies implements operate.Guards.
func (s *Set) Policies(realm, name string) (policies []*limiter.Policy) {
	r := s.Of(realm)
	for _, t := range r.throttles {
		if !t.Observes { // what is only observed is not locked
			policies = append(policies, t.Plans.Of(realm, name).Policy.Policy)
		}
	}
	for _, g := range r.gates {
		policies = append(policies, g.Plan(realm, name).Others.Policy)
	}
	return policies
}

// AccountRules implements operate.Guards.
func (s *Set) AccountRules(realm, name string) (rules []limiter.Rule) {
	for _, g := range s.Of(realm).gates {
		rules = append(rules, g.Plan(realm, name).Rule)
	}
	return rules
}

// Mails implements operate.Guards.
func (s *Set) Mails(realm, name string) bool {
	return slices.ContainsFunc(s.Of(realm).gates, func(g *Gate) bool { return g.Plan(realm, name).Mails })
}
