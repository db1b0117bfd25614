package operate

import (
	"context"
	"errors"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// Status is the state of the store. Its numbers are zero if the store cannot be read.
type Status struct {
	Healthy bool     `json:"healthy"`
	Problem string   `json:"problem,omitempty"`
	Format  int      `json:"format"`
	Realms  []string `json:"realms"`
	// Lost names the realms that are shut because the store lacks accounts of theirs.
	Lost []string `json:"lost,omitempty"`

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
	s := &Status{Realms: append([]string{}, o.Guards.Realms()...), SecretID: o.Ring.Current()}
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
	if err == nil {
		s.Lost, err = o.losses(ctx)
	}
	if len(s.Lost) > 0 {
		err = o.Store.Losses().Of(s.Lost[0]).Explain(s.Lost[0])
	}
	s.Format, s.Healthy = o.Store.Losses().Format(), err == nil
	if err != nil {
		s.Problem = err.Error()
	}
	return s
}

func (o *Operator) survey(ctx context.Context, s *Status) error {
	finder, counts := o.newLockFinder(), 0
	err := o.Store.EachCount(ctx, limiter.Visitor{Count: func(r limiter.Record) {
		counts++
		finder.count(r)
	}})
	if err != nil {
		return err
	}
	accounts, withFactor := 0, 0
	err = o.Store.EachAccount(ctx, func(a *account.Account) {
		if a.IsRemoved() {
			return
		}
		accounts++
		if o.enrolled(a) {
			withFactor++
		}
		finder.account(a)
	})
	if err == nil {
		s.Accounts, s.Enrolled, s.Counts, s.Locks = accounts, withFactor, counts, len(finder.locks)
	}
	return err
}
