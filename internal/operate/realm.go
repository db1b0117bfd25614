package operate

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// realmsNamed is the most realms that one message lists.
const realmsNamed = 10

func listed(realms []string) string {
	if len(realms) > realmsNamed {
		return strings.Join(realms[:realmsNamed], ", ") + " and more"
	}
	return strings.Join(realms, ", ")
}

func isPattern(realm string) bool { return strings.Contains(realm, "*") }

// checkRealm gives a realm as the handlers spell it. No realm stays none.
func (o *Operator) checkRealm(realm string) (string, error) {
	switch lower := strings.ToLower(realm); {
	case realm == "":
		return "", nil
	case isPattern(realm):
		return "", refuse(Invalid, "%q is a pattern; name one realm that it matches", realm)
	case o.Guards.HasRealm(realm):
		return realm, nil
	case o.Guards.HasRealm(lower):
		return lower, nil
	}
	return "", refuse(Unknown, "unknown realm %q; the config has: %s", realm, listed(o.Guards.Realms()))
}

// soleRealm gives the realm that was asked for, or else the only one that there can be, or else none.
func (o *Operator) soleRealm(realm string) (string, error) {
	all := o.Guards.Realms()
	switch {
	case len(all) == 0:
		return "", refuse(Unknown, "the config has no auth_throttle or mfa_gate, and so no realm")
	case realm == "" && len(all) == 1 && !isPattern(all[0]):
		return all[0], nil
	}
	return o.checkRealm(realm)
}

func (o *Operator) errWhichRealm() error {
	return refuse(Invalid, "say which realm with --realm; the config has: %s", listed(o.Guards.Realms()))
}

// identify finds the account that a typed name means. With several realms and
// none asked for, that is the one realm that has seen the name.
func (o *Operator) identify(ctx context.Context, realm, user string, mayBeNew bool) (id account.ID, err error) {
	switch id.Name = limiter.Fold(user); {
	case id.Name == "":
		return id, refuse(Invalid, "the user's name is empty")
	case len(id.Name) > account.MaxName:
		return id, refuse(Invalid, "the user's name is longer than %d bytes", account.MaxName)
	}
	if id.Realm, err = o.soleRealm(realm); err != nil || id.Realm != "" {
		return id, err
	}
	realms, err := o.realmsKnowing(ctx, id.Name)
	switch {
	case err != nil:
		return id, err
	case len(realms) > 1:
		return id, refuse(Invalid, "%q is known in several realms (%s); say which with --realm", id.Name, listed(realms))
	case len(realms) == 1:
		id.Realm = realms[0]
		return id, nil
	case mayBeNew:
		return id, o.errWhichRealm()
	}
	return id, refuse(Unknown, "unknown user %q: no realm has an account, a count or a sign-in under that name", id.Name)
}

// identifyKnown is identify for a name that must have been seen, so that a typing slip is not taken for success.
func (o *Operator) identifyKnown(ctx context.Context, realm, user string) (account.ID, error) {
	id, err := o.identify(ctx, realm, user, false)
	if err != nil {
		return id, err
	}
	return id, o.checkKnown(ctx, id)
}

func (o *Operator) checkKnown(ctx context.Context, id account.ID) error {
	if a, err := o.Store.Account(ctx, id); err != nil || a != nil && !a.IsRemoved() {
		return err
	}
	seen, who := false, nameID(id)
	err := o.Store.EachCount(ctx, limiter.Visitor{
		Count: func(r limiter.Record) { seen = seen || r.Key.Who == who },
		Trust: func(t limiter.Trust) { seen = seen || t.Who == who },
	})
	if err != nil || seen {
		return err
	}
	return refuse(Unknown, "unknown user %q: realm %s has no account, count or sign-in under that name", id.Name, id.Realm)
}

func nameID(id account.ID) uint64 { return limiter.NameOf(id.Realm, id.Name).ID }

// realmsKnowing gives the configured realms that have an account, a count or a trust of a folded name.
func (o *Operator) realmsKnowing(ctx context.Context, name string) ([]string, error) {
	knowing, realmOf, whoIn := map[string]bool{}, map[uint64]string{}, map[string]uint64{}
	meet := func(realm string) uint64 {
		if whoIn[realm] == 0 {
			whoIn[realm] = nameID(account.ID{Realm: realm, Name: name})
			realmOf[whoIn[realm]] = realm
		}
		return whoIn[realm]
	}
	for _, realm := range o.Guards.Realms() {
		meet(realm)
	}
	err := o.Store.EachAccount(ctx, func(a *account.Account) {
		meet(a.Realm)
		if a.Name == name && !a.IsRemoved() {
			knowing[a.Realm] = true
		}
	})
	if err != nil {
		return nil, err
	}
	err = o.Store.EachCount(ctx, limiter.Visitor{Count: func(r limiter.Record) {
		if realm := r.Key.Scope.Value().Realm; r.Key.Who == meet(realm) {
			knowing[realm] = true
		}
	}})
	if err != nil {
		return nil, err
	}
	// A trust does not name its realm, so it comes last, when all realms have been met.
	err = o.Store.EachCount(ctx, limiter.Visitor{Trust: func(t limiter.Trust) {
		if realm, ok := realmOf[t.Who]; ok {
			knowing[realm] = true
		}
	}})
	gone := func(realm string) bool { return !o.Guards.HasRealm(realm) }
	return slices.DeleteFunc(slices.Sorted(maps.Keys(knowing)), gone), err
}

// everyPolicy gives the policies of all realms, with no user's override.
func (o *Operator) everyPolicy() []*limiter.Policy {
	var all []*limiter.Policy
	for _, realm := range o.Guards.Realms() {
		all = append(all, o.Guards.Policies(strings.ReplaceAll(realm, "*", "any"), "")...)
	}
	return all
}
