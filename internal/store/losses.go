package store

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Losses says which realms have accounts that the store lacks. It is kept in the store, so all instances agree on it.
type Losses struct {
	// All means that the whole store has turned up empty.
	All bool `json:"-"`
	// AcceptedAt is when an operator last accepted every loss.
	AcceptedAt int64 `json:"accepted_at,omitempty"`
	// Realms is by name or pattern. What it says of a realm comes before the fields above.
	Realms map[string]Loss `json:"realms,omitempty"`
	// Renamed means that the store has accounts from a renamed realm.
	Renamed bool `json:"renamed,omitempty"`
}

// Format gives the store's format. A release of the first would open a shut realm, and void a renamed one's recovery codes.
func (l *Losses) Format() int {
	if l.Renamed || slices.ContainsFunc(slices.Collect(maps.Values(l.Realms)), func(loss Loss) bool { return loss.Lost }) {
		return Format
	}
	return FirstFormat
}

// Loss is how things stand with one realm.
type Loss struct {
	Lost bool `json:"lost,omitempty"`
	// At is when the loss was found or, if Lost is false, when an operator accepted it.
	At int64 `json:"at,omitempty"`
	// HeldBy, unless empty, is the realm under whose name the accounts are still stored.
	HeldBy string `json:"held_by,omitempty"`
}

// Census is what a store holds of one realm. Accounts are never deleted, so only a loss makes their number fall.
type Census struct {
	Accounts int `json:"accounts"`
	// Sample is the name of one of them.
	Sample string `json:"sample"`
}

// Covers reports whether a realm's name, or a pattern such as *.example.com, stands for a realm.
func Covers(name, realm string) bool {
	parent, isPattern := strings.CutPrefix(name, "*.")
	_, realmParent, _ := strings.Cut(realm, ".")
	return name == realm || isPattern && parent == realmParent
}

// Of gives the loss of a realm, or of a pattern.
func (l *Losses) Of(realm string) Loss {
	if loss, ok := l.Realms[realm]; ok {
		return loss
	}
	if _, parent, ok := strings.Cut(realm, "."); ok && len(l.Realms) > 0 {
		var room [256]byte // keeps the look-up off the heap
		if loss, ok := l.Realms[string(append(append(room[:0], "*."...), parent...))]; ok {
			return loss
		}
	}
	return Loss{Lost: l.All, At: l.AcceptedAt}
}

// Clone gives a copy that can be changed.
func (l *Losses) Clone() *Losses {
	c := *l
	c.Realms = map[string]Loss{}
	maps.Copy(c.Realms, l.Realms)
	return &c
}

// Lose notes the loss of a realm, or of all that a pattern covers.
func (l *Losses) Lose(name, heldBy string, now int64) {
	maps.DeleteFunc(l.Realms, func(realm string, loss Loss) bool { return !loss.Lost && Covers(name, realm) })
	l.Realms[name] = Loss{Lost: true, At: now, HeldBy: heldBy}
}

// LoseAll notes the loss of the whole store.
func (l *Losses) LoseAll() {
	maps.DeleteFunc(l.Realms, func(_ string, loss Loss) bool { return !loss.Lost })
	l.All = true
}

// Accept ends the loss of a realm, or of all that a pattern covers. It is dated after the loss, whatever the clock has done.
func (l *Losses) Accept(name string, now int64) {
	l.Realms[name] = l.Of(name)
	for realm, loss := range l.Realms {
		if Covers(name, realm) {
			l.Realms[realm] = Loss{At: max(now, loss.At) + 1}
		}
	}
}

// AcceptAll ends every loss.
func (l *Losses) AcceptAll(now int64) {
	l.All, l.AcceptedAt = false, now+1
	for realm, loss := range l.Realms {
		l.Realms[realm] = Loss{At: max(now, loss.At) + 1}
	}
}

// Explain gives nil unless the realm is lost, and otherwise tells the operator what to do.
func (l Loss) Explain(realm string) error {
	const shut = "so no one enrols or passes there with a password alone"
	switch {
	case !l.Lost:
		return nil
	case l.HeldBy != "":
		return fmt.Errorf("realm %[1]s lacks the accounts of realm %[2]s, whose gate it may have taken over, %[3]s; run `caddy authguard rename-realm %[2]s %[1]s`, "+
			"or `caddy authguard start-afresh --realm %[1]s` to let everyone enrol anew", realm, l.HeldBy, shut)
	}
	return fmt.Errorf("the store has lost its data for realm %s, or has yet to get it, %s; run `caddy authguard restore <file>`, "+
		"or `caddy authguard start-afresh` to let everyone enrol anew", realm, shut)
}

// Among gives, sorted, the lost realms that some names and patterns stand for.
func (l *Losses) Among(names []string) []string {
	lost := slices.DeleteFunc(slices.AppendSeq(slices.Clone(names), maps.Keys(l.Realms)), func(realm string) bool {
		return !l.Of(realm).Lost || !slices.ContainsFunc(names, func(name string) bool { return Covers(name, realm) })
	})
	slices.Sort(lost)
	return slices.Compact(lost)
}
