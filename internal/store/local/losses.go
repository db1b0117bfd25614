package local

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"strconv"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
)

// put stores an account in memory, and reports whether it is new. It needs mu.
func (s *Store) put(a *account.Account) (created bool) {
	created = s.accounts[a.ID] == nil
	s.accounts[a.ID] = a
	if created {
		s.census[a.Realm] = store.Census{Accounts: s.census[a.Realm].Accounts + 1, Sample: a.Name}
	}
	return created
}

// Census implements store.Store.
func (s *Store) Census(context.Context) (map[string]store.Census, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return maps.Clone(s.census), nil
}

// Losses implements store.Store.
func (s *Store) Losses() *store.Losses { return s.losses.Load() }

// ChangeLosses implements store.Store.
func (s *Store) ChangeLosses(_ context.Context, change func(*store.Losses)) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	next := s.Losses().Clone()
	change(next)
	if s.file != nil {
		if err := s.file.putLosses(next); err != nil {
			return err
		}
	}
	s.losses.Store(next)
	return nil
}

func (f *file) putLosses(losses *store.Losses) error {
	value, err := json.Marshal(losses)
	if err != nil {
		return err
	}
	return f.write(func(l *ledger) error {
		return errors.Join(l.put(metaBucket, []byte(lossesKey), value), l.put(metaBucket, []byte(formatKey), []byte(strconv.Itoa(losses.Format()))))
	})
}
