package operate

import (
	"context"
	"slices"

	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
)

// recount has the witness look at the store now, so that the store's losses are up to date.
func (o *Operator) recount(ctx context.Context) error {
	if o.Witness == nil {
		return nil
	}
	return o.Witness.Check(ctx)
}

// losses gives the configured realms and patterns that lack accounts, after a recount.
func (o *Operator) losses(ctx context.Context) ([]string, error) {
	if err := o.recount(ctx); err != nil {
		return nil, err
	}
	return o.Store.Losses().Among(o.Guards.Realms()), nil
}

// accept stores that an operator has made good, or given up, some losses.
func (o *Operator) accept(ctx context.Context, change func(l *store.Losses, now int64)) error {
	if err := o.Store.ChangeLosses(ctx, func(l *store.Losses) { change(l, o.Store.Now()) }); err != nil {
		return err
	}
	return o.recount(ctx)
}

// acceptRestored opens the realms that a backup has accounts of. The others stay shut if they are known to lack any.
func (o *Operator) acceptRestored(ctx context.Context, accountsIn map[string]int) error {
	if err := o.recount(ctx); err != nil {
		return err
	}
	return o.accept(ctx, func(l *store.Losses, now int64) {
		for realm := range accountsIn {
			l.Accept(realm, now)
		}
		l.All = false
	})
}

// refuseIfLost keeps what is left of a store from passing for all of it.
func (o *Operator) refuseIfLost(ctx context.Context) error {
	if o.Store.Health() == nil { // a store that can only be read is the more in need of a backup
		if err := o.recount(ctx); err != nil {
			return err
		}
	}
	losses := o.Store.Losses()
	for _, realm := range losses.Among(o.Guards.Realms()) {
		if loss := losses.Of(realm); loss.HeldBy == "" {
			return loss.Explain(realm)
		}
	}
	return nil
}

// StartAfresh accepts the loss of accounts in one realm or pattern, or with none in all. Their users can then enrol anew.
func (o *Operator) StartAfresh(ctx context.Context, realm string) (_ *Status, err error) {
	if !slices.Contains(o.Guards.Realms(), realm) {
		if realm, err = o.checkRealm(realm); err != nil {
			return nil, err
		}
	}
	if err := o.recount(ctx); err != nil {
		return nil, err
	}
	switch losses := o.Store.Losses(); {
	case realm == "" && !losses.All && len(losses.Among(o.Guards.Realms())) == 0:
		return nil, refuse(Conflict, "the store has not lost its data, so there is nothing to start afresh from")
	case realm != "" && len(losses.Among([]string{realm})) == 0:
		return nil, refuse(Conflict, "realm %s has not lost its data, so there is nothing to start afresh from", realm)
	}
	err = o.accept(ctx, func(l *store.Losses, now int64) {
		if realm == "" {
			l.AcceptAll(now)
		} else {
			l.Accept(realm, now)
		}
	})
	if err != nil {
		return nil, err
	}
	o.Log.Write(audit.Entry{Event: audit.AccountChanged, Realm: realm, Reason: "started_afresh"})
	return o.Status(ctx), nil
}
