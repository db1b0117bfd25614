package rotation

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/keys"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
)

const (
	// batch is how many accounts one write holds. Logins wait behind it.
	batch = 250
	// watchEvery is how often the store's secrets are read during a long step.
	watchEvery = 500 * time.Millisecond
)

// survey is what is not yet under the current secret.
type survey struct {
	accounts []account.ID
	secrets  []string
	// unreadable counts the tokens that no configured secret opens. Waiting would not bring them back.
	unreadable int
}

func (k *Keeper) survey(ctx context.Context) (left survey, err error) {
	err = k.store.EachAccount(ctx, func(a *account.Account) {
		older := a.OlderSignInSecrets(k.ring)
		for _, t := range a.Tokens() {
			id := keys.SealedBy(t.Sealed)
			if id == k.ring.Current() {
				continue
			}
			if _, err := t.Secret(k.ring, a.ID); err != nil {
				left.unreadable++
				continue
			}
			older = append(older, id)
		}
		for _, id := range older {
			if !slices.Contains(left.secrets, id) {
				left.secrets = append(left.secrets, id)
			}
		}
		if len(older) > 0 {
			left.accounts = append(left.accounts, a.ID)
		}
	})
	return left, err
}

// move encrypts accounts anew until a whole pass finds none left, and then drops the older secrets.
func (k *Keeper) move(ctx context.Context) error {
	err := k.whileSecretsHold(ctx, func(ctx context.Context) error {
		for {
			left, err := k.survey(ctx)
			if err != nil || len(left.accounts) == 0 {
				return err
			}
			for ids := range slices.Chunk(left.accounts, batch) {
				if err := ctx.Err(); err != nil {
					return err
				}
				if err := k.store.Update(ctx, ids, k.reseal); err != nil {
					return fmt.Errorf("moving accounts over to the new secret: %w", err)
				}
			}
		}
	})
	if err != nil {
		return err
	}
	return k.swap(ctx, store.Secrets{Current: k.seen.Current})
}

func (k *Keeper) reseal(_ int, a *account.Account) error {
	result := account.ErrUnchanged
	for _, t := range a.Tokens() {
		if secret, err := t.Secret(k.ring, a.ID); err == nil && keys.SealedBy(t.Sealed) != k.ring.Current() {
			if result = t.Seal(k.ring, a.ID, secret); result != nil {
				return result
			}
		}
	}
	if len(a.OlderSignInSecrets(k.ring)) > 0 {
		return a.ResealSignIns(k.ring)
	}
	return result
}

// conclude looks once more before it tells the operator: a write that was
// sealed before the change, such as a large import, can land after the move.
func (k *Keeper) conclude(ctx context.Context) error {
	var left survey
	err := k.whileSecretsHold(ctx, func(ctx context.Context) (err error) {
		left, err = k.survey(ctx)
		return err
	})
	if err != nil {
		return err
	}
	if len(left.secrets) > 0 {
		return k.swap(ctx, store.Secrets{Current: k.seen.Current, Older: left.secrets})
	}
	k.moving = false
	if left.unreadable > 0 {
		k.logger.Warn("some tokens open under none of the configured secrets; their users need `caddy authguard reset`", zap.Int("count", left.unreadable))
	}
	k.logger.Info("all stored data is under the current secret; the older secret may now be removed", zap.String("secret_id", k.seen.Current))
	return nil
}

// whileSecretsHold runs long work while the ring goes on following the store. A change of secrets ends it with store.ErrConflict.
func (k *Keeper) whileSecretsHold(parent context.Context, work func(context.Context) error) error {
	ctx, cancel := context.WithCancelCause(parent)
	began := k.seen
	check := func() error {
		if err := k.follow(ctx); err != nil || k.seen.Equal(began) {
			return err
		}
		return store.ErrConflict
	}
	var watcher sync.WaitGroup
	watcher.Go(func() {
		for ctx.Err() == nil {
			select {
			case <-ctx.Done():
			case <-time.After(watchEvery):
				if err := check(); err != nil {
					cancel(err)
				}
			}
		}
	})
	err := work(ctx)
	done := errors.New("done")
	cancel(done)
	watcher.Wait()
	if cause := context.Cause(ctx); !errors.Is(cause, done) {
		return cause
	}
	return err
}
