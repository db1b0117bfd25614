package state

import (
	"context"
	"slices"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/witness"
)

const (
	// activePoll is short, so that the witness sees each of several quick reloads.
	activePoll = 5 * time.Millisecond
	// remindEvery is how often the log repeats that a realm is shut. Said once, it could be folded into the outage that came before.
	remindEvery = 5 * time.Second
)

// beginWatch sets the witness to work on the store, unless that is meant to forget.
func (s *State) beginWatch(ctx context.Context, c witness.Config) {
	if s.config.Store.Type == Memory {
		return
	}
	c.Store, c.File, c.Warn = s.Store, s.config.Store.Path, func(message string) { s.logger.Warn(message) }
	c.IsActive = s.isActive
	s.Watch = s.witness.Watch(ctx, c)
	s.watch.CompareAndSwap(nil, s.Watch)
}

// keepWatch checks for lost accounts, and tells of them, until ctx ends.
func (s *State) keepWatch(ctx context.Context) {
	defer s.Watch.Close()
	var told []string
	var toldAt time.Time
	step := func() {
		err := s.Watch.Step(ctx)
		if ctx.Err() != nil {
			return
		}
		s.storeFailed(err)
		losses := s.Store.Losses()
		lost := losses.Among(s.Watch.Gated)
		if len(lost) > 0 && (!slices.Equal(lost, told) || time.Since(toldAt) >= remindEvery) {
			s.Log.Fold(audit.Entry{Event: audit.StoreFailed, Realm: lost[0], Err: losses.Of(lost[0]).Explain(lost[0])})
			toldAt = time.Now()
		}
		told = lost
	}
	for !s.isActive() {
		select {
		case <-ctx.Done():
			return
		case <-time.After(activePoll):
		}
	}
	s.watch.Store(s.Watch)
	step()
	every(ctx, upkeepEvery, step)
}
