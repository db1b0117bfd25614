package account

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// Toucher collects when sessions were last used, so that no request waits for a write.
type Toucher struct {
	mu   sync.Mutex
	seen map[ID]map[string]int64

	start atomic.Pointer[time.Time]
	// offset is the steady time at start.
	offset atomic.Int64
}

// Steady is the time by which sessions are judged. It follows the store's
// clock forwards but never back, so that no step of that clock revives one.
func (t *Toucher) Steady(now int64) int64 {
	if t.start.Load() == nil {
		t.start.CompareAndSwap(nil, new(time.Now()))
	}
	elapsed := time.Since(*t.start.Load()).Milliseconds()
	for {
		offset := t.offset.Load()
		if elapsed+offset >= now || t.offset.CompareAndSwap(offset, now-elapsed) {
			return max(elapsed+offset, now)
		}
	}
}

// Touch notes that the session or sign-in with this hash was used.
func (t *Toucher) Touch(id ID, hash string, now int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.seen == nil {
		t.seen = map[ID]map[string]int64{}
	}
	if t.seen[id] == nil {
		t.seen[id] = map[string]int64{}
	}
	t.seen[id][hash] = now
}

// Flush stores what has been noted. If that fails, a session's next request notes it again.
func (t *Toucher) Flush(ctx context.Context, s Store) error {
	t.mu.Lock()
	seen := t.seen
	t.seen = nil
	t.mu.Unlock()
	if len(seen) == 0 {
		return nil
	}
	ids := make([]ID, 0, len(seen))
	for id := range seen {
		ids = append(ids, id)
	}
	return s.Update(ctx, ids, func(_ int, a *Account) error {
		err := ErrUnchanged
		touch := func(hash string, last, pause *int64) {
			if at := seen[a.ID][hash]; at > *last {
				*last, *pause, err = at, max(*pause, at-*last), nil
			}
		}
		for i, s := range a.Sessions {
			touch(s.Hash, &a.Sessions[i].Seen, &a.Sessions[i].Pause)
		}
		for i, s := range a.SignIns {
			touch(s.Hash, &a.SignIns[i].Seen, &a.SignIns[i].Pause)
		}
		return err
	})
}
