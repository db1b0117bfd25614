package rules

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/memo"
	"github.com/caddyauthguard/caddy-authguard/internal/option"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// Target says whom an override is for: one realm, or one user in any realm.
type Target struct{ Realm, User string }

// Folded gives the spelling that requests are compared with.
func (t Target) Folded() Target { return Target{strings.ToLower(t.Realm), limiter.Fold(t.User)} }

// Settings is what an override can change.
type Settings interface{ Check() error }

// Override is other settings for a target. A user's falls back on the realm's, and that on the handler.
type Override[S Settings] struct {
	Target
	Settings S
}

// CheckOverrides vets the targets and their settings.
func CheckOverrides[S Settings](overrides []Override[S]) error {
	for i, o := range overrides {
		t, err := o.Folded(), o.Settings.Check()
		switch {
		case (t.Realm == "") == (t.User == ""):
			return errors.New("an override is for one realm or one user")
		case t.Realm != "" && !option.IsName(t.Realm):
			err = errors.New("name one realm, not a pattern")
		case slices.ContainsFunc(overrides[:i], func(other Override[S]) bool { return other.Folded() == t }):
			err = errors.New("it comes twice; join the two")
		}
		if err != nil {
			return fmt.Errorf("override for %s: %w", t.Realm+t.User, err)
		}
	}
	return nil
}

// Plans gives what a handler applies to each realm and user, and builds each just once.
type Plans[P any] struct {
	// Realms is those that have an override.
	Realms []string

	users map[string]bool
	built *memo.Map[Target, *P]
	// usual is the plan of the handler's first realm, which spares most handlers the lookup.
	usual      *P
	usualRealm string
}

// NewPlans takes a build that gets the overrides which apply, in the order to apply them.
func NewPlans[P any, S Settings](firstRealm string, overrides []Override[S], build func(realm string, overrides []S) *P) *Plans[P] {
	p := &Plans[P]{users: map[string]bool{}, usualRealm: firstRealm}
	byTarget := map[Target]S{}
	for _, o := range overrides {
		t := o.Folded()
		byTarget[t] = o.Settings
		if t.User != "" {
			p.users[t.User] = true
		} else {
			p.Realms = append(p.Realms, t.Realm)
		}
	}
	p.built = memo.New(func(t Target) (Target, *P) {
		t = Target{strings.Clone(t.Realm), strings.Clone(t.User)}
		var applying []S
		for _, part := range []Target{{Realm: t.Realm}, {User: t.User}} {
			if s, ok := byTarget[part]; ok {
				applying = append(applying, s)
			}
		}
		return t, build(t.Realm, applying)
	})
	p.usual = p.built.Get(Target{Realm: firstRealm})
	return p
}

// Of takes one of the handler's realms and a folded name.
func (p *Plans[P]) Of(realm, name string) *P {
	switch {
	case p.users[name]:
		return p.built.Get(Target{realm, name})
	case realm == p.usualRealm:
		return p.usual
	}
	return p.built.Get(Target{Realm: realm})
}
