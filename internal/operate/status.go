package operate

import (
	"context"
	"errors"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// Status is the state of the store. Its numbers are zero if the store cannot be read.
type Status struct {
	Healthy bool     `json:"healthy"`
	Problem string   `json:"problem,omitempty"`
	Format  int      `json:"format"`
	Realms  []string `json:"realms"`

	Accounts int `json:"accounts"`
	Enrolled int `json:"enrolled"`
	Counts   int `json:"counts"`
	Locks    int `json:"locks"`

	// SecretID stands for the current secret, and does not give it away.
	SecretID string `json:"secret_id"`
	// OlderSecretNeeded is false only once the store is known to need no secret but the current one.
	OlderSecretNeeded bool `json:"older_secret_needed"`
}

// Status describes the store, also one that is failing.
func (o *Operator) Status(ctx context.Context) *Status {
	s := &Status{Format: store.Format, Realms: append([]string{}, o.Guards.Realms()...), SecretID: o.Ring.Current()}
	secrets, err := o.Store.Secrets(ctx)
	s.OlderSecretNeeded = err != nil || len(secrets.Older) > 0 || secrets.Current != s.SecretID
	if err == nil {
		err = o.survey(ctx, s)
	}
	if err == nil {
		err = o.Store.Health()
	}
	if err == nil && !o.Ring.Ready() {
		err = errors.New("the store is not under any secret that this instance has, so its gates are shut")
	}
	if s.Healthy = err == nil; !s.Healthy {
		s.Problem = err.Error()
	}
	return s
}

func (o *Operator) survey(ctx context.Context, s *Status) error {
	j, counts := o.newJudge(), 0
	err := o.Store.EachCount(ctx, limiter.Visitor{Count: func(r limiter.Record) {
		counts++
		j.count(r)
	}})
	if err != nil {
		return err
	}
	accounts, withFactor := 0, 0
	err = o.Store.EachAccount(ctx, func(a *account.Account) {
		if accounts++; o.enrolled(a) {
			withFactor++
		}
		j.account(a)
	})
	if err == nil {
		s.Accounts, s.Enrolled, s.Counts, s.Locks = accounts, withFactor, counts, len(j.locks)
	}
	return err
}

// StartAfresh opens the gates on a store that has lost its data. Whoever it has forgotten can enrol anew.
func (o *Operator) StartAfresh(ctx context.Context) (*Status, error) {
	switch err := o.Store.Health(); {
	case err == nil:
		return nil, refuse(Conflict, "the store has not lost its data, so there is nothing to start afresh from")
	case !errors.Is(err, store.ErrLost):
		return nil, err
	}
	if err := o.Store.Accept(ctx); err != nil {
		return nil, err
	}
	o.Log.Write(audit.Entry{Event: audit.AccountChanged, Reason: "started_afresh"})
	return o.Status(ctx), nil
}
