package operate

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// User is an account as an operator sees it: with no secret and no hash.
type User struct {
	Realm string `json:"realm"`
	User  string `json:"user"`
	// State is active, pending or suspended.
	State string `json:"state"`
	// Locked means that something in Locks refuses the name, and Claimable that its password alone can enrol a factor.
	Locked    bool `json:"locked"`
	Claimable bool `json:"claimable"`
	// SuspendedUntil is zero if the suspension has no end, or there is none.
	SuspendedUntil time.Time `json:"suspended_until,omitzero"`
	InviteExpires  time.Time `json:"invite_expires,omitzero"`

	Factors           []string `json:"factors"`
	Passkeys          []string `json:"passkeys,omitempty"`
	Email             string   `json:"email,omitempty"`
	RecoveryCodesLeft int      `json:"recovery_codes_left"`
	// Failures is the failures at the second step since the last pass.
	Failures int `json:"failures"`
	// LastSeen is when the latest of the stored sessions was used.
	LastSeen time.Time `json:"last_seen,omitzero"`
}

// userOf describes an account, after the finder has seen it and its counts.
func (finder *lockFinder) userOf(a *account.Account) User {
	now := finder.now
	u := User{
		Realm: a.Realm, User: a.Name, State: a.State(now), Locked: finder.locked[a.ID], Claimable: finder.claimable(a),
		Factors: a.Factors(), Email: a.Email, RecoveryCodesLeft: len(a.Recovery), Failures: a.Streak,
	}
	if a.SuspendedUntil > now {
		u.SuspendedUntil = audit.Instant(a.SuspendedUntil)
	}
	if a.Invite.Expires > now {
		u.InviteExpires = audit.Instant(a.Invite.Expires)
	}
	for _, key := range a.Passkeys {
		u.Passkeys = append(u.Passkeys, key.Name)
	}
	var seen int64
	for _, s := range a.Sessions {
		seen = max(seen, s.Seen)
	}
	u.LastSeen = audit.Instant(seen)
	return u
}

func (finder *lockFinder) claimable(a *account.Account) bool {
	return !finder.enrolled(a) && a.SuspendedUntil <= finder.now && finder.Guards.Claimable(a.Realm, a.Name) && finder.Witness.Lost(a.Realm) == nil
}

// isIn reports whether a listing of one state shows the account.
func (finder *lockFinder) isIn(state string, a *account.Account) bool {
	switch state {
	case "locked":
		return finder.locked[a.ID]
	case "claimable":
		return finder.claimable(a)
	}
	return state == "" || state == a.State(finder.now)
}

// enrolled agrees with the gates, to which an address is no factor unless one of them mails codes.
func (o *Operator) enrolled(a *account.Account) bool {
	return a.TOTP != nil || a.HOTP != nil || len(a.Passkeys) > 0 || len(a.Recovery) > 0 || a.Email != "" && o.Guards.Mails(a.Realm, a.Name)
}

func byID(a, b *account.Account) int {
	return cmp.Or(cmp.Compare(a.Realm, b.Realm), cmp.Compare(a.Name, b.Name))
}

// Users is one page of accounts.
type Users struct {
	Paging
	Users []User `json:"users"`
}

// Users lists accounts by realm and name.
func (o *Operator) Users(ctx context.Context, q Query) (*Users, error) {
	if err := o.checkQuery(&q); err != nil {
		return nil, err
	}
	if !slices.Contains([]string{"", "active", "pending", "suspended", "locked", "claimable"}, q.State) {
		return nil, refuse(Invalid, "unknown state %q; the states are active, pending, suspended, locked and claimable", q.State)
	}
	finder := o.newLockFinder()
	err := o.Store.EachCount(ctx, limiter.Visitor{Count: func(r limiter.Record) {
		if r.Key.Who != 0 && q.covers(r.Key.Scope.Value().Realm) {
			finder.count(r)
		}
	}})
	if err != nil {
		return nil, err
	}
	var all []*account.Account
	err = o.Store.EachAccount(ctx, func(a *account.Account) {
		finder.account(a)
		if q.covers(a.Realm) && !a.IsRemoved() && finder.isIn(q.State, a) {
			all = append(all, a)
		}
	})
	if err != nil {
		return nil, err
	}
	slices.SortFunc(all, byID)
	accounts, paging := pageOf(all, q)
	users := make([]User, len(accounts))
	for i, a := range accounts {
		users[i] = finder.userOf(a)
	}
	return &Users{paging, users}, nil
}

// Detail is one user, with whatever refuses them by name.
type Detail struct {
	User
	Locks []Lock `json:"locks"`
}

// User describes one user, who need not have an account if the throttle has seen the name.
func (o *Operator) User(ctx context.Context, realm, user string) (*Detail, error) {
	id, err := o.identifyKnown(ctx, realm, user)
	if err != nil {
		return nil, err
	}
	return o.detail(ctx, id)
}

func (o *Operator) detail(ctx context.Context, id account.ID) (*Detail, error) {
	a, err := o.Store.Account(ctx, id)
	if err != nil {
		return nil, err
	}
	if a == nil {
		a = &account.Account{ID: id}
	}
	finder, who := o.newLockFinder(), nameID(id)
	err = o.Store.EachCount(ctx, limiter.Visitor{Count: func(r limiter.Record) {
		if r.Key.Who == who {
			r.Label = id.Name
			finder.count(r)
		}
	}})
	if err != nil {
		return nil, err
	}
	finder.account(a)
	return &Detail{finder.userOf(a), finder.sorted()}, nil
}
