package operate

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
)

// Removed names the account that a removal took away.
type Removed struct {
	Realm string `json:"realm"`
	User  string `json:"user"`
}

// Remove takes an account out of the listings, and voids its invitation. It never opens one that was shut.
func (o *Operator) Remove(ctx context.Context, realm, user string) (*Removed, error) {
	id, err := o.identifyKnown(ctx, realm, user)
	if err != nil {
		return nil, err
	}
	switch a, err := o.Store.Account(ctx, id); {
	case err != nil:
		return nil, err
	case a == nil || a.IsRemoved():
		return nil, refuse(Unknown, "%q has no account in realm %s", id.Name, id.Realm)
	}
	err = o.change(ctx, id, "removed", 0, func(a *account.Account) error {
		switch now := o.Store.Now(); {
		case o.enrolled(a):
			return refuse(Conflict, "%q is enrolled; reset the account first, which lets the user enrol anew", id.Name)
		case a.SuspendedUntil > now:
			return refuse(Conflict, "%q is suspended, and removing the account would end that; resume it first", id.Name)
		default:
			a.Remove(now)
			return nil
		}
	})
	return &Removed{id.Realm, id.Name}, err
}

// Renamed says what a rename did.
type Renamed struct {
	From  string `json:"from"`
	To    string `json:"to"`
	Moved int    `json:"moved"`
	// Skipped names the users who were already enrolled under the new name. Both of their accounts stay.
	Skipped []string `json:"skipped"`
}

// RenameRealm moves the accounts of a realm that has no gate any more to one that has. It can be run again.
func (o *Operator) RenameRealm(ctx context.Context, from, to string) (*Renamed, error) {
	from = strings.ToLower(from)
	to, err := o.checkRealm(to)
	switch {
	case from == "" || to == "" && err == nil:
		return nil, refuse(Invalid, "give the realm's old name and its new one")
	case o.Guards.HasGate(from) || from == to:
		return nil, refuse(Conflict, "realm %s is still in use; change its name in the config and reload first", from)
	case err != nil:
		return nil, err
	}
	var accounts []*account.Account
	err = o.Store.EachAccount(ctx, func(a *account.Account) {
		if a.Realm == from && !a.IsRemoved() {
			accounts = append(accounts, a)
		}
	})
	switch loss := o.Store.Losses().Of(from); {
	case err != nil:
		return nil, err
	case len(accounts) == 0:
		return nil, refuse(Unknown, "the store has no account in realm %q", from)
	case loss.Lost && loss.HeldBy == "":
		return nil, refuse(Conflict, "realm %s has lost accounts; restore a backup first", from)
	}
	slices.SortFunc(accounts, byID)

	// Nothing is taken from the old name until the new one has it all, and the old one is shut.
	ctx = store.Restoring(ctx)
	if err := o.noteRenamed(ctx); err != nil {
		return nil, err
	}
	done := &Renamed{From: from, To: to}
	moved, err := o.copyAccounts(ctx, accounts, done)
	if err != nil {
		return nil, err
	}
	err = o.accept(ctx, func(l *store.Losses, now int64) {
		if l.Of(to).HeldBy != "" { // a loss of its own is not made good by this
			l.Accept(to, now)
		}
		l.Lose(from, to, now)
	})
	if err == nil {
		err = o.Store.Update(ctx, moved, func(_ int, a *account.Account) error {
			a.SuspendedUntil = 0
			a.Remove(o.Store.Now())
			return nil
		})
	}
	if err != nil {
		return nil, fmt.Errorf("the accounts were copied, but the rename did not finish; run it again: %w", err)
	}
	o.recordMany(to, "renamed", done.Moved)
	return done, nil
}

// noteRenamed raises the store's format, before it gets an account that needs that.
func (o *Operator) noteRenamed(ctx context.Context) error {
	return o.Store.ChangeLosses(ctx, func(l *store.Losses) { l.Renamed = true })
}

// copyAccounts gives the old IDs of those that it copied.
func (o *Operator) copyAccounts(ctx context.Context, accounts []*account.Account, done *Renamed) (copied []account.ID, err error) {
	ids, taken := make([]account.ID, len(accounts)), make([]bool, len(accounts))
	for i, a := range accounts {
		ids[i] = account.ID{Realm: done.To, Name: a.Name}
	}
	err = o.Store.Update(ctx, ids, func(i int, a *account.Account) error {
		taken[i] = o.enrolled(a)
		if taken[i] {
			return account.ErrUnchanged
		}
		moved, err := accounts[i].InRealm(done.To, o.Ring)
		if err != nil {
			return fmt.Errorf("the account of %q cannot be moved: %w", a.Name, err)
		}
		a.Restore(moved)
		return nil
	})
	done.Skipped = []string{}
	for i, a := range accounts {
		if taken[i] {
			done.Skipped = append(done.Skipped, a.Name)
		} else {
			copied = append(copied, a.ID)
		}
	}
	done.Moved = len(copied)
	return copied, err
}
