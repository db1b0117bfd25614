// Package operate does what an operator asks of a running guard: it lists and
// lifts locks, changes accounts, imports tokens, and makes and restores backups.
package operate

import (
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/keys"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/internal/witness"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// Guards describes the handlers of the running config. A store holds counts
// but no rules, so only the handlers can say what is locked.
type Guards interface {
	// Realms returns the configured realm names and patterns (such as *.b.example), sorted.
	Realms() []string
	// HasRealm reports whether some handler can be in this realm.
	HasRealm(realm string) bool
	// Policies returns every policy that a handler applies in the realm to this
	// folded name ("" for none). Several may share an Action.
	Policies(realm, name string) []*limiter.Policy
	// AccountRules returns each gate's rule for [account.Account.Failures].
	AccountRules(realm, name string) []limiter.Rule
	// Mails reports whether some gate of the realm takes mailed codes from this folded name.
	Mails(realm, name string) bool
	// TakesTrustCodes reports whether some throttle of the realm lets a code make a browser trusted.
	TakesTrustCodes(realm string) bool
	// HasGate reports whether a gate that is on can be in this realm.
	HasGate(realm string) bool
	// Claimable reports whether, with no factor stored, this folded name's password is enough to enrol in the realm.
	Claimable(realm, name string) bool
	// CountsFailures reports whether an action of the realm counts failed logins or codes, and not every request.
	CountsFailures(realm, action string) bool
}

// Operator acts on one store.
type Operator struct {
	Store  store.Store
	Ring   *keys.Ring
	Log    *audit.Log
	Guards Guards
	// Witness is nil for a store in memory.
	Witness *witness.Watch
}
