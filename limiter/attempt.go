package limiter

import (
	"net/netip"
	"slices"
	"strings"
	"time"
	"unique"
)

// Policy is the rules for one action in one realm. Build it with NewPolicy.
type Policy struct {
	Realm, Action string
	Rules         []Rule
	// Trust is how long a success vouches for an address or device; zero is off.
	Trust      time.Duration
	IPv6Prefix int

	scopes [][3]unique.Handle[Scope]
	// trusted is Rules with no lock that grows, or nil if they have none.
	trusted []Rule
}

// NewPolicy readies p, which has at most MaxRules rules, for use.
func NewPolicy(p Policy) *Policy {
	p.scopes = make([][3]unique.Handle[Scope], len(p.Rules))
	for i, r := range p.Rules {
		for c := range p.scopes[i] {
			p.scopes[i][c] = unique.Make(Scope{Realm: p.Realm, Action: p.Action, Key: r.Key, Copy: Copy(c)})
		}
	}
	p.trusted = nil
	if slices.ContainsFunc(p.Rules, func(r Rule) bool { return r.grows() }) {
		p.trusted = slices.Clone(p.Rules)
		for i := range p.trusted {
			p.trusted[i].LongestLock = 0
		}
	}
	return &p
}

// RuleFor gives rule i as it applies to one of its counts: only strangers' locks grow.
func (p *Policy) RuleFor(i int, k Key) *Rule {
	if p.trusted != nil && k.Scope.Value().Copy != Strangers {
		return &p.trusted[i]
	}
	return &p.Rules[i]
}

// Mode says what Reserve does with a free place.
type Mode uint8

const (
	// Hold keeps the place until the attempt is settled.
	Hold Mode = iota
	// Spend counts the attempt at once; it needs no settling.
	Spend
	// Probe gives the place straight back. The attempt can still be settled.
	Probe
)

// DeviceSlots bounds the budgets that one name's devices have between them, so
// someone who once knew the password cannot stock up on cookies.
const DeviceSlots = 64

// Device is a browser that has shown a valid device cookie for this name.
type Device struct {
	Slot uint8
	// Issued is zero if there is no such cookie.
	Issued int64
}

// Standing is what the rules need to know about an account.
type Standing struct {
	SuspendedUntil int64
	// LockedAt and LockedUntil span a lock at the second step.
	LockedAt, LockedUntil int64
	// TrustAfter voids trust earned up to that instant.
	TrustAfter int64
}

// Attempt is one try at a login.
type Attempt struct {
	Policy *Policy
	Name   Name
	// Addr is the zero address if the client has none.
	Addr netip.Addr
	// Values holds, at the index of each ByValue rule, its placeholder's value.
	Values []string
	Device Device
	// Credential, unless zero, makes repeats of one wrong password count once.
	Credential uint32
	Mode       Mode
	// SharesLock makes a lock at the second step refuse this attempt too.
	SharesLock bool

	// Place belongs to the store, from Reserve to Settle.
	Place Place

	password passwordPlace
}

// Place is a store's note of what an attempt was given.
type Place struct {
	Copy Copy
	// Open means admitted and not yet settled.
	Open bool
	// Remote names a place that is held outside this process.
	Remote uint64

	shared uint8 // a bit for each rule that holds a shared counter
}

// Where is the attempt's address as the policy groups it.
func (a *Attempt) Where() Where { return WhereOf(a.Addr, a.Policy.IPv6Prefix) }

// CanTrust reports whether the attempt could be trusted, or earn trust.
func (a *Attempt) CanTrust() bool { return a.Policy.Trust > 0 && a.Name.ID != 0 }

// Vouches reports whether a success at that instant still confers trust.
func (a *Attempt) Vouches(at int64, s Standing, now int64) bool {
	if s.TrustAfter != 0 && at > now+clockSlack {
		return false // the clock has stepped back, so the success may well have come before the reset
	}
	return at > s.TrustAfter && now-at < a.Policy.Trust.Milliseconds()
}

// Key gives the count that rule i charges under a copy, if the rule applies.
func (a *Attempt) Key(i int, c Copy) (Key, bool) {
	by, scopes := a.Policy.Rules[i].By, &a.Policy.scopes[i]
	if by == ByPassword {
		return Key{}, false
	}
	if c == TrustedDevice {
		return Key{Scope: scopes[c], Who: a.Name.ID, Where: Where{a.Device.Slot % DeviceSlots}}, true
	}
	k := Key{Scope: scopes[Strangers]}
	switch {
	case by == ByUser && c == TrustedAddress:
		return Key{Scope: scopes[c], Who: a.Name.ID, Where: a.Where()}, true
	case by == ByUser:
		k.Who = a.Name.ID
	case by == ByIPUser:
		k.Who, k.Where = a.Name.ID, a.Where()
	case by == ByValue && a.Values[i] != "":
		k.Who = ValueID(a.Policy.Realm, a.Values[i])
	default:
		// Leaving a value out must neither dodge its rule nor share one count with everybody.
		k.Where = a.Where()
	}
	return k, k.Who != 0 || k.Where != Where{}
}

// Label is the readable form of Who in the key of rule i.
func (a *Attempt) Label(i int, c Copy) string {
	text, most := a.Name.Folded, 256
	switch by := a.Policy.Rules[i].By; {
	case c == TrustedDevice:
	case by == ByIP, by == ByPassword:
		return ""
	case by == ByValue:
		text, most = a.Values[i], 16 // it may be a token, so never keep a long one whole
	}
	if len(text) > most {
		return strings.ToValidUTF8(text[:most], "") + "…"
	}
	return strings.Clone(text)
}

// Reason says why an attempt is refused.
type Reason uint8

// Admitted is no refusal.
const (
	Admitted Reason = iota
	// Busy means that attempts in flight hold every free place.
	Busy
	Limited
	Delayed
	Locked
	Suspended
)

// String gives the word that the audit log uses.
func (r Reason) String() string {
	return [...]string{"admitted", "busy", "limited", "delayed", "locked", "suspended"}[r]
}

// Decision is the answer to Reserve.
type Decision struct {
	Reason Reason
	// Clean means that a success would change nothing, so a Probe need not settle one.
	Clean bool
	// Rule is the index of the rule with the longest wait, or -1 if the account is the cause.
	Rule int
	// Until is when the longest wait ends.
	Until int64
	// Quota is the tightest rule's, as it will be if this attempt counts.
	Quota Quota
	// Lock is the lock, if any, that a Spend started, or that a store's expired places did.
	Lock Lock
}

// Quota is how much of a rule is left. Remaining is -1 if no rule sets a bound.
type Quota struct {
	Limit, Remaining int
	// Reset is when Remaining next grows by itself.
	Reset int64
}

// Lock is a lock that has just begun. Until is zero if there is none.
type Lock struct {
	Rule  int
	Until int64
}

// Refusal is the decision that an account's standing forces, if it forces one.
func (a *Attempt) Refusal(s Standing, now int64) Decision {
	d := Decision{Rule: -1, Quota: Quota{Remaining: -1}}
	if s.SuspendedUntil > now {
		d.refuse(Suspended, -1, s.SuspendedUntil)
	} else if a.SharesLock && s.LockedUntil > now && s.LockedAt <= now+clockSlack {
		// A lock from the future is left to the gate, which moves it back with the clock.
		d.refuse(Locked, -1, s.LockedUntil)
	}
	return d
}

// refuse keeps the longest wait. A suspension stays the reason, since the audit log must show it.
func (d *Decision) refuse(reason Reason, rule int, until int64) {
	if until > d.Until {
		d.Until = until
		if d.Reason != Suspended {
			d.Reason, d.Rule = reason, rule
		}
	}
}

// Outcome is how an attempt ended.
type Outcome uint8

const (
	// Ignored neither counts nor clears.
	Ignored Outcome = iota
	Failure
	Success
)

// Settlement is what settling an attempt changed.
type Settlement struct {
	// Lock is the longest lock that a failure started.
	Lock Lock
	// Forgave means that a success cleared at least one failure.
	Forgave bool
}
