package authguard

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"slices"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/operate"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// guards is the handlers of one configuration. It does not change once the app has started.
type guards struct {
	throttles []*Throttle
	gates     []*Gate
	// realms includes those of handlers that are off, whose accounts an operator may still look after.
	realms realms
}

func (g *guards) start() error {
	for _, t := range g.throttles {
		t.start()
	}
	for _, gate := range g.gates {
		if err := gate.start(); err != nil {
			return err
		}
	}
	return nil
}

// sharesLockout reports whether both steps of a realm have one lockout.
func (g *guards) sharesLockout(realm string) bool {
	return slices.ContainsFunc(g.gates, func(gate *Gate) bool { return gate.ShareLockout && gate.realms.has(realm) })
}

// Realms implements operate.Guards.
func (g *guards) Realms() []string {
	return slices.Compact(slices.Sorted(slices.Values(g.realms.names)))
}

// HasRealm implements operate.Guards.
func (g *guards) HasRealm(realm string) bool {
	return plainName.MatchString(realm) && g.realms.has(realm)
}

// Policies implements operate.Guards.
func (g *guards) Policies(realm, name string) []*limiter.Policy {
	var policies []*limiter.Policy
	for _, t := range g.throttles {
		if t.counts(realm) && !t.observes() { // what is only observed is not locked
			policies = append(policies, t.plans.of(realm, name).Policy)
		}
	}
	for _, gate := range g.gates {
		if gate.realms.has(realm) {
			policies = append(policies, gate.plans.of(realm, name).others.Policy)
		}
	}
	return policies
}

// AccountRules implements operate.Guards.
func (g *guards) AccountRules(realm, name string) []limiter.Rule {
	var rules []limiter.Rule
	for _, gate := range g.gates {
		if gate.realms.has(realm) {
			rules = append(rules, gate.plans.of(realm, name).Rule)
		}
	}
	return rules
}

// Mails implements operate.Guards.
func (g *guards) Mails(realm, name string) bool {
	return slices.ContainsFunc(g.gates, func(gate *Gate) bool {
		return gate.realms.has(realm) && slices.Contains(gate.plans.of(realm, name).Factors, account.Email)
	})
}

// fingerprint is the same for handlers that are configured alike, across reloads and instances.
func fingerprint[H Throttle | Gate](handler *H) (string, error) {
	config, err := json.Marshal(handler)
	sum := sha256.Sum256(config)
	return hex.EncodeToString(sum[:8]), err
}

var _ operate.Guards = (*guards)(nil)
