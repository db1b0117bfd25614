// Package witness notices accounts that a store has lost. It keeps a small record outside the store, in Caddy's
// data folder and in its storage, of how many accounts each realm has had. A store that has fewer has lost some.
// The finding goes into the store's Losses, where it stays until an operator accepts it.
package witness

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
)

const (
	// patience bounds what a load or a request waits for.
	patience = 3 * time.Second
	// checkEvery, in milliseconds, is how soon a witness learns of the accounts that other instances make.
	checkEvery = 60_000
)

var errUnchecked = errors.New("the store has yet to be checked for lost accounts")

// Witness holds the record of one Caddy, over all its configurations. The zero value is ready.
type Witness struct {
	mu     sync.Mutex
	record *record
	// running is the only Watch that may write.
	running *Watch
}

// Config is what one configuration tells the witness.
type Config struct {
	Store store.Store
	// File is the path of the bolt file, or empty.
	File string
	// Sites is those that have a gate, each as "host at address", and Gated the realms and patterns.
	Sites, Gated []string
	// Local is the data folder. Shared is Caddy's storage, which may outlive it.
	Local, Shared Storage
	// IsActive reports whether the configuration has become the running one. Until then it may fail, and must leave no mark.
	IsActive func() bool
	Warn     func(message string)
}

// Watch is a Witness at work for one configuration.
type Watch struct {
	Config
	witness *Witness

	// unstored is the losses that were found and are not in the store.
	unstored  atomic.Pointer[store.Losses]
	unchecked atomic.Bool
	// grown is set when an account has been made since the last check, and met holds the realms of those.
	grown atomic.Bool
	met   sync.Map

	// The rest needs the witness's lock.
	checkedAt int64
	losses    *store.Losses // as of the last check
	saved     bool
	warned    bool
}

// Watch reads the record and makes a first check. A store or a storage that fails is no error: Step tries again.
func (w *Witness) Watch(ctx context.Context, c Config) *Watch {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	watch := &Watch{Config: c, witness: w}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.running == nil {
		w.running, w.record = watch, cmp.Or(watch.read(ctx, c.File), &record{key: newKey()})
	} else {
		if w.running.grown.Load() {
			_ = w.running.check(ctx) // it reports its own faults, at its next Step
		}
		if len(w.record.Sites) == 0 && len(c.Sites) > 0 { // until now there was no site to find it by
			w.record = cmp.Or(watch.read(ctx, ""), w.record)
		}
	}
	watch.unchecked.Store(len(w.record.Realms) > 0)
	_ = watch.check(ctx)
	return watch
}

// read gives this Caddy's record, or nil.
func (w *Watch) read(ctx context.Context, file string) *record {
	r, err := find(ctx, w.Local, file, w.Sites, w.Gated)
	if r == nil {
		var sharedErr error
		if r, sharedErr = find(ctx, w.Shared, "", w.Sites, w.Gated); r != nil { // a path means nothing on another machine
			r.borrow(w.Sites, w.Gated)
		}
		err = cmp.Or(err, sharedErr)
	}
	if err != nil {
		w.Warn("accounts that the store has lost may go unnoticed, because a record of them cannot be read: " + err.Error())
	}
	return r
}

// Lost says why a password alone must not be enough in a realm, or gives nil. It asks no server, and allocates nothing if it gives nil.
// A nil Watch, which is that of a store in memory, knows of no loss.
func (w *Watch) Lost(realm string) error {
	if w == nil {
		return nil
	}
	if w.unchecked.Load() {
		return errUnchecked
	}
	if unstored := w.unstored.Load(); unstored != nil && unstored.Of(realm).Lost {
		return unstored.Of(realm).Explain(realm)
	}
	return w.Store.Losses().Of(realm).Explain(realm)
}

// Created notes a new account. The first of a realm is written down at once, so that no crash can hide it.
func (w *Watch) Created(id account.ID) {
	w.grown.Store(true)
	if _, met := w.met.LoadOrStore(id.Realm, true); !met {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		_ = w.Check(ctx) // the next Step tries again, and reports
	}
}

// Step checks the store if that is due. Call it several times a second.
func (w *Watch) Step(ctx context.Context) error {
	w.witness.mu.Lock()
	defer w.witness.mu.Unlock()
	since := w.Store.Now() - w.checkedAt
	if w.losses == w.Store.Losses() && !w.grown.Load() && since >= 0 && since < checkEvery {
		return nil
	}
	return w.check(ctx)
}

// Check compares the store with the record now, and stores what it finds.
func (w *Watch) Check(ctx context.Context) error {
	w.witness.mu.Lock()
	defer w.witness.mu.Unlock()
	return w.check(ctx)
}

// Close writes the record a last time, unless another configuration has taken over.
func (w *Watch) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	w.witness.mu.Lock()
	defer w.witness.mu.Unlock()
	if w.witness.running == w {
		w.saved = false
		_ = w.check(ctx) // the record stays as it was
	}
}

func (w *Watch) check(ctx context.Context) error {
	if w.IsActive() {
		w.witness.running = w
	}
	w.losses = nil // so that Step comes back if this ends early
	w.grown.Store(false)
	r, now, losses := w.witness.record, w.Store.Now(), w.Store.Losses()
	census, err := w.Store.Census(ctx)
	if err != nil {
		return err
	}
	if r.borrowed && len(census) > 0 {
		r.Realms = nil
	}
	r.borrowed = false
	lacking, err := w.lacking(ctx, r, census)
	if err != nil {
		return err
	}

	found := w.Store.Losses().Clone()
	isNews := w.judge(found, r, census, lacking, now)
	if isNews {
		w.unstored.Store(found)
	}
	w.unchecked.Store(false)
	if w.witness.running != w {
		return nil
	}
	if isNews {
		if err := w.Store.ChangeLosses(ctx, func(l *store.Losses) { w.judge(l, r, census, lacking, now) }); err != nil {
			return err
		}
	}
	w.unstored.Store(nil)
	w.checkedAt, w.losses = now, losses
	w.update(ctx, r, census, lacking, now)
	return nil
}

func (w *Watch) save(ctx context.Context, r *record) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), patience)
	defer cancel()
	text, err := json.Marshal(r)
	if err == nil {
		err = errors.Join(w.Local.Store(ctx, r.key, text), w.Shared.Store(ctx, r.key, text))
	}
	if err != nil && !w.warned {
		w.Warn(fmt.Sprintf("accounts that the store loses may go unnoticed, because the record of them cannot be written: %v", err))
	}
	w.saved, w.warned = err == nil, err != nil
}
