package authguard

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/rotation"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
)

const (
	upkeepEvery = 250 * time.Millisecond
	// activePoll is short, since requests wait meanwhile.
	activePoll = 2 * time.Millisecond
)

// serveOnceActive polls, since Caddy does not tell an app that its configuration has become the running one.
func (a *App) serveOnceActive(ctx context.Context) {
	for activeApp() != a {
		select {
		case <-ctx.Done():
			return
		case <-time.After(activePoll):
		}
	}
	a.serve()
}

// keepUp does the app's background work until ctx ends.
func (a *App) keepUp(ctx context.Context, keeper *rotation.Keeper) {
	// Moving every account to a new secret takes a while, and sessions must not go idle meanwhile.
	a.upkeep.Go(func() {
		every(ctx, upkeepEvery, a.storeSessionUse)
		a.storeSessionUse()
	})
	active := false
	every(ctx, upkeepEvery, func() {
		// Until then the configuration may yet fail, and must leave no mark on what outlives it.
		if !active && activeApp() == a {
			active = true
			a.report.Store(a.log)
			a.store.Table().SetMaxKeys(cmp.Or(a.MaxKeys, defaultMaxKeys))
		}
		if err := keeper.Step(ctx, active); ctx.Err() == nil {
			a.storeFailed(err)
		}
	})
}

func (a *App) storeSessionUse() { a.storeFailed(a.toucher.Flush(context.Background(), a.store)) }

// storeFailed leaves out outages, which the store reports itself.
func (a *App) storeFailed(err error) {
	if err != nil && !errors.Is(err, store.ErrUnavailable) && !errors.Is(err, store.ErrLost) {
		a.log.Fold(audit.Entry{Event: audit.StoreFailed, Err: err})
	}
}

func every(ctx context.Context, period time.Duration, work func()) {
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			work()
		}
	}
}
