package account

import (
	"context"
	"sync"
)

// Toucher collects when sessions were last used, so that no request waits for a write.
type Toucher struct {
	mu   sync.Mutex
	seen map[ID]map[string]int64
}

// Touch notes that the session with this hash was used.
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
		for i, session := range a.Sessions {
			if at := seen[a.ID][session.Hash]; at > session.Seen {
				a.Sessions[i].Seen, err = at, nil
			}
		}
		return err
	})
}
