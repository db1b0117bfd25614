package authguard

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// maxPlans bounds what a wildcard realm can make a handler remember.
const maxPlans = 4096

// target says whom an override is for. A user's falls back on the realm's, and that on the handler.
type target struct {
	// The realm that this is for, unless user is set.
	Realm string `json:"realm,omitempty"`

	// The user that this is for, in any of the handler's realms and any letter case.
	User string `json:"user,omitempty"`
}

type override interface {
	folded() target
	check() error
}

func (t target) folded() target { return target{strings.ToLower(t.Realm), limiter.Fold(t.User)} }

func checkOverrides[O override](overrides []O) error {
	for i, o := range overrides {
		t, err := o.folded(), o.check()
		switch {
		case (t.Realm == "") == (t.User == ""):
			return errors.New("an override is for one realm or one user")
		case t.Realm != "" && !plainName.MatchString(t.Realm):
			err = errors.New("name one realm, not a pattern")
		case slices.ContainsFunc(overrides[:i], func(other O) bool { return other.folded() == t }):
			err = errors.New("it comes twice; join the two")
		}
		if err != nil {
			return fmt.Errorf("override for %s: %w", t.Realm+t.User, err)
		}
	}
	return nil
}

// plans gives what a handler applies to each realm and user, and builds each just once.
type plans[P any] struct {
	build func(target) *P
	users map[string]bool
	// usual spares a handler of one realm the lock.
	usual *P

	mu    sync.RWMutex
	built map[target]*P
}

// newPlans takes a build that gets the overrides which apply, in the order to apply them.
func newPlans[P any, O override](in realms, overrides []O, build func(realm string, overrides []O) *P) *plans[P] {
	p := &plans[P]{users: map[string]bool{}, built: map[target]*P{}}
	byTarget := map[target]O{}
	for _, o := range overrides {
		t := o.folded()
		if byTarget[t] = o; t.User != "" {
			p.users[t.User] = true
		}
	}
	p.build = func(t target) *P {
		var applying []O
		for _, part := range []target{{Realm: t.Realm}, {User: t.User}} {
			if o, ok := byTarget[part]; ok {
				applying = append(applying, o)
			}
		}
		return build(t.Realm, applying)
	}
	if in.fixed() {
		p.usual = p.build(target{Realm: in.names[0]})
	}
	return p
}

// of takes one of the handler's realms and a folded name.
func (p *plans[P]) of(realm, name string) *P {
	if !p.users[name] {
		if name = ""; p.usual != nil {
			return p.usual
		}
	}
	p.mu.RLock()
	plan := p.built[target{realm, name}]
	p.mu.RUnlock()
	if plan != nil {
		return plan
	}
	t := target{strings.Clone(realm), strings.Clone(name)}
	plan = p.build(t)
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.built) >= maxPlans {
		clear(p.built)
	}
	p.built[t] = plan
	return plan
}
