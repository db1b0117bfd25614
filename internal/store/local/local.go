// Package local is the store of a single Caddy process. State lives in memory,
// and a bolt file, if there is one, makes it durable.
package local

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const (
	// tick leaves half of the second that a kill may lose for the write itself.
	tick = 500 * time.Millisecond
	// sweepTicks is how many ticks one sweep of the whole table takes.
	sweepTicks = 64
)

// Store implements store.Store.
type Store struct {
	opts  store.Options
	table *limiter.Table
	file  *file // nil for a store in memory alone

	// writing orders writers, who hold it through the disk's wait. Readers need only mu.
	writing  sync.Mutex
	mu       sync.RWMutex
	accounts map[account.ID]*account.Account
	census   map[string]store.Census
	secrets  store.Secrets
	losses   atomic.Pointer[store.Losses]

	closing    sync.Once
	stop, done chan struct{}
}

// Open opens or creates the bolt file at path. With no path, nothing is kept on disk.
func Open(path string, opts store.Options) (*Store, error) {
	s := &Store{
		opts:     opts,
		table:    limiter.NewTable(opts.MaxKeys, path != ""),
		accounts: map[account.ID]*account.Account{},
		census:   map[string]store.Census{},
		stop:     make(chan struct{}),
		done:     make(chan struct{}),
	}
	s.losses.Store(new(store.Losses))
	if path != "" {
		var err error
		if s.file, err = openFile(path, s); err != nil {
			return nil, err
		}
	}
	go s.maintain()
	return s, nil
}

func (s *Store) maintain() {
	defer close(s.done)
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for n := 0; ; n++ {
		select {
		case <-s.stop:
			return
		case <-ticker.C:
		}
		if err := s.flush(); err != nil && s.opts.Failed != nil {
			s.opts.Failed(err)
		}
		for part := n % sweepTicks; part < s.table.Parts(); part += sweepTicks {
			s.table.Sweep(part, s.Now())
		}
	}
}

func (s *Store) flush() error {
	if s.file == nil {
		return nil
	}
	return s.file.drain(s.table)
}

// Close writes the last counts and lets go of the file.
func (s *Store) Close() (err error) {
	s.closing.Do(func() {
		close(s.stop)
		<-s.done
		if s.file == nil {
			return
		}
		err = s.flush()
		if errors.Is(err, errRemoved) {
			err = s.rewriteRemoved()
		}
		err = errors.Join(err, s.file.close())
	})
	return err
}

// Now implements store.Store.
func (s *Store) Now() int64 {
	if s.opts.Clock != nil {
		return s.opts.Clock()
	}
	return time.Now().UnixMilli()
}

func (s *Store) lookup(id account.ID) *account.Account {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.accounts[id]
}

// Account implements store.Store.
func (s *Store) Account(_ context.Context, id account.ID) (*account.Account, error) {
	return s.lookup(id), nil
}

// Update implements store.Store. Readers see a change only once it is on disk.
func (s *Store) Update(_ context.Context, ids []account.ID, change func(int, *account.Account) error) error {
	created, err := s.update(ids, change)
	if s.opts.Created != nil {
		for _, id := range created {
			s.opts.Created(id)
		}
	}
	return err
}

func (s *Store) update(ids []account.ID, change func(int, *account.Account) error) (created []account.ID, err error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	changed := make([]*account.Account, 0, len(ids))
	for i, id := range ids {
		a := &account.Account{ID: id}
		if old := s.lookup(id); old != nil {
			a = old.Clone()
		}
		if err := change(i, a); err == nil {
			changed = append(changed, a)
		} else if !errors.Is(err, account.ErrUnchanged) {
			return nil, err
		}
	}
	if s.file != nil && len(changed) > 0 {
		if err := s.file.putAccounts(changed); err != nil {
			return nil, err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, a := range changed {
		if s.put(a) {
			created = append(created, a.ID)
		}
	}
	return created, nil
}

// EachAccount implements store.Store, with the accounts of one instant.
func (s *Store) EachAccount(_ context.Context, visit func(*account.Account)) error {
	s.mu.RLock()
	all := slices.Collect(maps.Values(s.accounts))
	s.mu.RUnlock()
	for _, a := range all {
		visit(a)
	}
	return nil
}

// Reserve implements store.Store.
func (s *Store) Reserve(_ context.Context, a *limiter.Attempt) limiter.Decision {
	var standing limiter.Standing
	if a.Name.ID != 0 {
		standing = s.lookup(account.ID{Realm: a.Policy.Realm, Name: a.Name.Folded}).Standing()
	}
	return s.table.Reserve(a, standing, s.Now())
}

// Settle implements store.Store.
func (s *Store) Settle(a *limiter.Attempt, outcome limiter.Outcome) limiter.Settlement {
	return s.table.Settle(a, outcome, s.Now())
}

// EachCount implements store.Store.
func (s *Store) EachCount(_ context.Context, v limiter.Visitor) error {
	for part := range s.table.Parts() {
		s.table.Each(part, v)
	}
	return nil
}

// LoadCounts implements store.Store.
func (s *Store) LoadCounts(_ context.Context, counts []limiter.Record, trust []limiter.Trust) error {
	// One record that cannot be read back would stop every later start.
	if err := readable(counts, trust); err != nil {
		return err
	}
	now := s.Now()
	for _, r := range counts {
		s.table.Load(r, false, now)
	}
	for _, t := range trust {
		s.table.LoadTrust(t, false, now)
	}
	return s.flush()
}

// Clear implements store.Store.
func (s *Store) Clear(_ context.Context, sel limiter.Selector) (int, error) {
	return s.table.Clear(sel), s.flush()
}

// Secrets implements store.Store.
func (s *Store) Secrets(context.Context) (store.Secrets, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.secrets, nil
}

// SwapSecrets implements store.Store.
func (s *Store) SwapSecrets(_ context.Context, old, next store.Secrets) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	if !s.secrets.Equal(old) {
		return store.ErrConflict
	}
	if s.file != nil {
		if err := s.file.putSecrets(next); err != nil {
			return err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.secrets = next
	return nil
}

// Health implements store.Store.
func (s *Store) Health() error {
	if s.file == nil {
		return nil
	}
	return s.file.health()
}

// Table implements store.Store.
func (s *Store) Table() *limiter.Table { return s.table }

var _ store.Store = (*Store)(nil)
