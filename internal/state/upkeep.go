package state

import (
	"context"
	"errors"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
)

const upkeepEvery = 250 * time.Millisecond

// KeepUp does the background work until Close.
func (s *State) KeepUp() {
	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	// Moving every account to a new secret takes a while, and sessions must not go idle meanwhile.
	s.upkeep.Go(func() {
		every(ctx, upkeepEvery, s.storeSessionUse)
		s.storeSessionUse()
	})
	if s.Watch != nil {
		s.upkeep.Go(func() { s.keepWatch(ctx) })
	}
	active := false
	step := func() {
		// Until then the configuration may yet fail, and must leave no mark on what outlives it.
		if !active && s.isActive() {
			active = true
			s.report.Store(s.Log)
			s.Store.Table().SetMaxKeys(s.config.MaxKeys)
		}
		err := s.keeper.Step(ctx, active)
		if ctx.Err() == nil {
			s.storeFailed(err)
		}
	}
	s.upkeep.Go(func() { every(ctx, upkeepEvery, step) })
}

func (s *State) storeSessionUse() { s.storeFailed(s.Toucher.Flush(context.Background(), s.Store)) }

// storeFailed leaves out outages, which the store reports itself.
func (s *State) storeFailed(err error) {
	if err != nil && !errors.Is(err, store.ErrUnavailable) {
		s.Log.Fold(audit.Entry{Event: audit.StoreFailed, Err: err})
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
