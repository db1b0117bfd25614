package operate

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// byOperator is the reason of an unlocked event that a command caused.
const byOperator = "operator"

// Unlocked says what an unlock did.
type Unlocked struct {
	// Realm is empty for an address that was cleared in every realm.
	Realm string `json:"realm,omitempty"`
	User  string `json:"user,omitempty"`
	IP    string `json:"ip,omitempty"`
	// Cleared is how many counts were emptied, whether or not they refused anything.
	Cleared int `json:"cleared"`
	// Suspended means that the user is still refused, until resumed.
	Suspended bool `json:"suspended,omitempty"`
}

func (o *Operator) clear(ctx context.Context, sel limiter.Selector, e audit.Entry) (int, error) {
	cleared, err := o.Store.Clear(ctx, sel)
	if errors.Is(err, store.ErrUnavailable) {
		o.recordUnlock(e)
		return cleared, fmt.Errorf("only this instance's own counts were cleared; unlock again when the store is back: %w", err)
	}
	return cleared, err
}

func (o *Operator) recordUnlock(e audit.Entry) {
	e.Event, e.Reason = audit.Unlocked, byOperator
	o.Log.Write(e)
}

// UnlockUser clears every count of a name: from any address or device, and at the gate.
func (o *Operator) UnlockUser(ctx context.Context, realm, user string) (*Unlocked, error) {
	id, err := o.identify(ctx, realm, user, false)
	if err != nil {
		return nil, err
	}
	done, entry := &Unlocked{Realm: id.Realm, User: id.Name}, audit.Entry{Realm: id.Realm, User: id.Name}
	if done.Cleared, err = o.clear(ctx, limiter.Selector{Realm: id.Realm, Who: nameID(id)}, entry); err != nil {
		return nil, err
	}
	var failed bool
	err = account.UpdateOne(ctx, o.Store, id, func(a *account.Account) error {
		done.Suspended = a.SuspendedUntil > o.Store.Now()
		failed = !a.Failures.Empty() || a.Streak > 0
		if !failed {
			return account.ErrUnchanged
		}
		a.Unlock()
		return nil
	})
	if failed && err == nil {
		done.Cleared++
	}
	if done.Cleared > 0 {
		o.recordUnlock(entry)
	} else if err == nil {
		err = o.checkKnown(ctx, id)
	}
	return done, err
}

// UnlockIP clears the counts of an address, or of an IPv6 prefix as Locks gives it. With no realm it does so in all.
func (o *Operator) UnlockIP(ctx context.Context, realm, address string) (*Unlocked, error) {
	realm, err := o.soleRealm(realm)
	if err != nil {
		return nil, err
	}
	address, wheres, err := o.parseAddress(strings.TrimSpace(address))
	if err != nil {
		return nil, err
	}
	entry := audit.Entry{Realm: realm, ClientIP: address}
	cleared, err := o.clear(ctx, limiter.Selector{Realm: realm, Wheres: wheres}, entry)
	if err != nil {
		return nil, err
	}
	if cleared == 0 {
		return nil, refuse(Unknown, "nothing is counted against %s itself; a trusted address's lock is lifted by unlocking its user", address)
	}
	o.recordUnlock(entry)
	return &Unlocked{Realm: realm, IP: address, Cleared: cleared}, nil
}

// parseAddress gives an address in its usual spelling, and as each policy groups it.
func (o *Operator) parseAddress(text string) (string, []limiter.Where, error) {
	if prefix, err := netip.ParsePrefix(text); err == nil && prefix.Addr().Is6() {
		return prefix.Masked().String(), []limiter.Where{limiter.WhereOf(prefix.Addr(), prefix.Bits())}, nil
	}
	addr, err := netip.ParseAddr(strings.Trim(text, "[]"))
	if err != nil {
		return "", nil, refuse(Invalid, "%q is not one IP address or an IPv6 prefix, such as 192.0.2.7 or 2001:db8::/64", text)
	}
	addr = addr.Unmap().WithZone("")
	var wheres []limiter.Where
	for _, p := range o.everyPolicy() {
		if where := limiter.WhereOf(addr, p.IPv6Prefix); !slices.Contains(wheres, where) {
			wheres = append(wheres, where)
		}
	}
	return addr.String(), wheres, nil
}

// UnlockKey clears the counts of a placeholder's value, given whole or as Locks
// cuts it. The value may be a token, so it is neither logged nor given back.
func (o *Operator) UnlockKey(ctx context.Context, realm, value string) (*Unlocked, error) {
	realm, err := o.soleRealm(realm)
	if err != nil {
		return nil, err
	}
	found, err := o.findValue(ctx, realm, value)
	realms := slices.Sorted(maps.Keys(found))
	if realm == "" {
		switch {
		case err != nil:
			return nil, err
		case len(realms) > 1:
			return nil, refuse(Invalid, "that value is counted in several realms (%s); say which with --realm", listed(realms))
		case len(realms) == 1:
			realm = realms[0]
		}
	}
	who := limiter.ValueID(realm, value)
	if whos := found[realm]; len(whos) > 1 {
		return nil, refuse(Invalid, "several values begin like that; give the whole value")
	} else if len(whos) == 1 {
		who = whos[0]
	}
	entry := audit.Entry{Realm: realm}
	cleared, err := o.clear(ctx, limiter.Selector{Realm: realm, Who: who}, entry)
	if err != nil {
		return nil, err
	}
	if cleared == 0 {
		return nil, refuse(Unknown, "nothing is counted under that value")
	}
	o.recordUnlock(entry)
	return &Unlocked{Realm: realm, Cleared: cleared}, nil
}

// findValue gives, by realm, the IDs of the counted values that a text may mean.
func (o *Operator) findValue(ctx context.Context, realm, text string) (map[string][]uint64, error) {
	found := map[string][]uint64{}
	err := o.Store.EachCount(ctx, limiter.Visitor{Count: func(r limiter.Record) {
		scope := r.Key.Scope.Value()
		if !byValue(scope) || scope.Shared || realm != "" && realm != scope.Realm || slices.Contains(found[scope.Realm], r.Key.Who) {
			return
		}
		if r.Label != "" && r.Label == text || r.Key.Who == limiter.ValueID(scope.Realm, text) {
			found[scope.Realm] = append(found[scope.Realm], r.Key.Who)
		}
	}})
	return found, err
}
