package limiter

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"unique"
)

// Copy says whose copy of a rule an attempt is charged to.
type Copy uint8

// The values are stored; do not renumber them.
const (
	Strangers Copy = iota
	TrustedAddress
	TrustedDevice
)

// Scope is what many keys have in common. It leaves out a rule's numbers, so
// counts carry over when the operator changes them.
type Scope struct {
	Realm, Action, Key string
	Copy               Copy
	// Shared marks the counters that newcomers use when the table is full.
	Shared bool
}

// Where is an address in its 16-byte form, an IPv6 one cut to its prefix.
// In a device's copy of a rule it holds the device's slot.
type Where [16]byte

// WhereOf groups an address. The zero address gives the zero Where.
func WhereOf(addr netip.Addr, ipv6Prefix int) Where {
	if addr.Is6() && !addr.Is4In6() {
		if prefix, err := addr.WithZone("").Prefix(ipv6Prefix); err == nil {
			where := Where(prefix.Addr().As16())
			if where == (Where{}) {
				where[15] = 1 // ::1 is an address like any other
			}
			return where
		}
	}
	return addr.As16()
}

// Key identifies one count. Its size does not depend on input.
type Key struct {
	Scope unique.Handle[Scope]
	// Who is a Name's ID, a ValueID, or zero.
	Who   uint64
	Where Where
}

const sharedSlots = 1 << 14

// slot picks a shared counter. It takes no seed, so that it is the same after a restart.
func slot(who uint64, where Where) uint64 {
	const odd = 0x9e3779b97f4a7c15
	if who == 0 {
		who = binary.BigEndian.Uint64(where[:8])*odd ^ binary.BigEndian.Uint64(where[8:])
	}
	return who * odd >> 32 % sharedSlots
}

// shared is the key of the counter that k falls back on. It has no realm,
// since a wildcard can admit any number of them.
func (k Key) shared() Key {
	scope := k.Scope.Value()
	scope.Realm, scope.Shared = "", true
	return Key{Scope: unique.Make(scope), Who: slot(k.Who, k.Where)}
}

// Selector picks the counts of one name, value or address in one realm.
type Selector struct {
	// Realm is empty for every realm.
	Realm  string
	Who    uint64
	Wheres []Where
}

// Matches reports whether the selector picks the key.
func (s Selector) Matches(k Key) bool {
	scope := k.Scope.Value()
	switch {
	case scope.Shared && s.Who != 0:
		return k.Who == slot(s.Who, Where{})
	case scope.Shared:
		return slices.ContainsFunc(s.Wheres, func(w Where) bool { return k.Who == slot(0, w) })
	case s.Who != 0:
		return k.Who == s.Who
	}
	// A trusted address's copy of a user rule is that user's lock, not the address's.
	return scope.Copy == Strangers && (s.Realm == "" || s.Realm == scope.Realm) && slices.Contains(s.Wheres, k.Where)
}
