// Package rotation keeps a ring of secrets and a store in step, and moves the
// stored data over when the operator puts a new secret in front.
//
// The store, not the configuration, says which secret seals. A configuration
// asks for its first secret once, when it becomes the running one, and follows
// the store from then on. So instances that list their secrets in different
// orders do not fight, and the one loaded last wins, which is also how to roll back.
package rotation

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"go.uber.org/zap"

	"github.com/caddyauthguard/caddy-authguard/internal/keys"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
)

// grace is how long every instance gets to notice a change of secrets, in milliseconds.
const grace = 2000

// Verify gives the check for store.Options.Verify: the ring must hold every secret that the store names.
func Verify(ring *keys.Ring) func(store.Secrets) error {
	return func(s store.Secrets) error {
		if s.Current != "" && !ring.Has(s.Current) {
			return fmt.Errorf("wrong secret: the store is encrypted under one (ID %s) that is not configured; "+
				"every instance needs the same, and to change it, put the old one after the new one: `secret <new> <old>`", s.Current)
		}
		for _, id := range s.Older {
			if !ring.Has(id) {
				return fmt.Errorf("wrong secret: part of the store is still encrypted under an older one (ID %s) that is not configured; "+
					"keep the old one after the new one, `secret <new> <old>`, until the log says that it may be removed", id)
			}
		}
		return nil
	}
}

// Keeper ties the ring of one configuration to its store.
type Keeper struct {
	store  store.Store
	ring   *keys.Ring
	logger *zap.Logger

	mu sync.Mutex
	// seen is what the store last named, and due is when all instances will have followed that.
	seen store.Secrets
	due  int64
	// granted is set once the store has sealed with the ring's current secret.
	granted bool
	// moving is set from the sight of an older secret until the operator is told that it may go.
	moving bool
}

// New touches neither the store nor the ring.
func New(s store.Store, ring *keys.Ring, logger *zap.Logger) *Keeper {
	return &Keeper{store: s, ring: ring, logger: logger}
}

// Begin checks the ring against the store and makes it ready. It writes only to a
// new store, since the configuration may yet fail to load. A store that is away is
// no error: the ring is then not ready until a Step succeeds.
func (k *Keeper) Begin(ctx context.Context) error { return k.Step(ctx, false) }

// Step follows the store and, if this configuration is the active one, takes a
// change of secret further. Call it about once a second. The step that encrypts
// the accounts anew lasts as long as that takes, or until ctx ends. A store that
// is away is no error, as it reports that itself; a missing secret is one every time.
func (k *Keeper) Step(ctx context.Context, active bool) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	err := k.follow(ctx)
	if err == nil && active {
		err = k.advance(ctx)
	}
	if errors.Is(err, store.ErrUnavailable) || errors.Is(err, store.ErrConflict) {
		return nil
	}
	return err
}

func (k *Keeper) follow(ctx context.Context) error {
	named, err := k.storedSecrets(ctx)
	if err != nil {
		if ctx.Err() == nil {
			// The others may finish a whole change of secret while this instance is cut off.
			k.ring.SealWith("")
		}
		return err
	}
	if !named.Equal(k.seen) {
		k.seen, k.due = named, k.store.Now()+grace
	}
	if err := Verify(k.ring)(named); err != nil {
		k.ring.SealWith("")
		return err
	}
	k.ring.SealWith(named.Current)
	k.granted = k.granted || named.Current == k.ring.Current()
	k.moving = k.moving || len(named.Older) > 0
	return nil
}

// storedSecrets reads the store's secrets. A store with none gets those that it last
// had, because a Cluster that has lost one node still holds accounts on the others.
func (k *Keeper) storedSecrets(ctx context.Context) (store.Secrets, error) {
	named, err := k.store.Secrets(ctx)
	if err != nil || named.Current != "" {
		return named, err
	}
	first := k.seen
	if first.Current == "" {
		first.Current = k.ring.Current()
	}
	if err = k.store.SwapSecrets(ctx, named, first); errors.Is(err, store.ErrConflict) {
		return k.store.Secrets(ctx)
	}
	return first, err
}

func (k *Keeper) swap(ctx context.Context, next store.Secrets) error {
	if err := k.store.SwapSecrets(ctx, k.seen, next); err != nil {
		return err
	}
	k.granted = true
	return k.follow(ctx)
}

func (k *Keeper) advance(ctx context.Context) error {
	own := k.ring.Current()
	switch {
	case !k.granted:
		older := slices.DeleteFunc(append([]string{k.seen.Current}, k.seen.Older...), func(id string) bool { return id == own })
		if err := k.swap(ctx, store.Secrets{Current: own, Older: older}); err != nil {
			return err
		}
		k.logger.Info("moving the stored data over to the new secret; keep the older one for now", zap.String("secret_id", own))
		return nil
	case !k.moving || k.seen.Current != own || k.store.Now() < k.due:
		return nil
	}
	defer func() { k.due = k.store.Now() + grace }() // also spaces out the tries after a fault
	if len(k.seen.Older) > 0 {
		return k.move(ctx)
	}
	return k.conclude(ctx)
}
