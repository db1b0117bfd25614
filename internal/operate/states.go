package operate

import (
	"context"
	"errors"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// InviteLife is how long an invitation lasts unless another time is asked for.
const InviteLife = 7 * 24 * time.Hour

// change updates one account and audits that, unless edit gives account.ErrUnchanged.
func (o *Operator) change(ctx context.Context, id account.ID, reason string, until int64, edit func(*account.Account) error) error {
	var changed bool
	err := account.UpdateOne(ctx, o.Store, id, func(a *account.Account) error {
		err := edit(a)
		changed = err == nil
		return err
	})
	if err == nil && changed {
		o.Log.Write(audit.Entry{Event: audit.AccountChanged, Realm: id.Realm, User: id.Name, Reason: reason, Until: audit.Instant(until)})
	}
	return err
}

// Suspend refuses a user for a time, which may be limiter.Forever, and ends their sessions.
func (o *Operator) Suspend(ctx context.Context, realm, user string, length time.Duration, mayBeNew bool) (*Detail, error) {
	id, err := o.identify(ctx, realm, user, mayBeNew)
	if err == nil && !mayBeNew {
		err = o.checkKnown(ctx, id)
	}
	if r, ok := errors.AsType[*Refusal](err); ok && r.Cause == Unknown && !mayBeNew && (realm == "" || id.Realm != "") {
		return nil, refuse(Unknown, "%s; to suspend it all the same, add --new", r.Message)
	} else if err != nil {
		return nil, err
	}
	until := limiter.Until(o.Store.Now(), length)
	err = o.change(ctx, id, "suspended", until, func(a *account.Account) error {
		a.SuspendedUntil, a.MailCode = until, account.Code{}
		a.SignOutEverywhere()
		return nil
	})
	if err != nil {
		return nil, err
	}
	return o.detail(ctx, id)
}

// Resume ends a suspension, if there is one.
func (o *Operator) Resume(ctx context.Context, realm, user string) (*Detail, error) {
	id, err := o.identifyKnown(ctx, realm, user)
	if err != nil {
		return nil, err
	}
	err = o.change(ctx, id, "resumed", 0, func(a *account.Account) error {
		if a.SuspendedUntil <= o.Store.Now() {
			return account.ErrUnchanged
		}
		a.SuspendedUntil = 0
		return nil
	})
	if err != nil {
		return nil, err
	}
	return o.detail(ctx, id)
}

// Reset removes a user's factors, sessions and trust, so that they enrol anew.
func (o *Operator) Reset(ctx context.Context, realm, user string) (*Detail, error) {
	id, err := o.identifyKnown(ctx, realm, user)
	if err != nil {
		return nil, err
	}
	err = o.change(ctx, id, "reset", 0, func(a *account.Account) error {
		a.Reset(o.Store.Now())
		return nil
	})
	if err != nil {
		return nil, err
	}
	return o.detail(ctx, id)
}

// Invitation is a code for one enrolment. The store keeps only its hash.
type Invitation struct {
	Realm   string    `json:"realm"`
	User    string    `json:"user"`
	Code    string    `json:"code"`
	Expires time.Time `json:"expires"`
}

// Invite makes a code with which a user may enrol, and voids any earlier one.
func (o *Operator) Invite(ctx context.Context, realm, user string, life time.Duration) (*Invitation, error) {
	id, err := o.identify(ctx, realm, user, true)
	if err != nil {
		return nil, err
	}
	code, expires := account.NewCode(), o.Store.Now()+life.Milliseconds()
	err = o.change(ctx, id, "invited", expires, func(a *account.Account) error {
		if o.enrolled(a) {
			return refuse(Conflict, "%q is already enrolled; to start over, reset the account and then invite", id.Name)
		}
		a.Invite = account.Code{Hash: id.InviteHash(code), Expires: expires}
		a.Revision++
		return nil
	})
	if err != nil {
		return nil, err
	}
	return &Invitation{id.Realm, id.Name, code, audit.Instant(expires)}, nil
}
