// Package store says what every kind of store must do. Each method is one
// atomic operation, so that the same promises hold in a process and on a server.
package store

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// A store or a backup has the lowest format that fits its data, so that an older release opens all that it can read.
const (
	FirstFormat = 1
	// Format is the newest. It adds shut and renamed realms.
	Format = 2
)

// Store holds counts, trust and accounts. It is safe for parallel use, and after Close.
type Store interface {
	account.Store
	// EachAccount visits every account once, in no order. Visit must not change or keep the store busy.
	EachAccount(ctx context.Context, visit func(*account.Account)) error

	// Reserve decides an attempt as limiter.Table does, under the standing of
	// its account. It cannot fail: the throttle goes on with this process's own counts.
	Reserve(ctx context.Context, a *limiter.Attempt) limiter.Decision
	// Settle ends an admitted attempt, once, even if the request's client has gone.
	Settle(a *limiter.Attempt, outcome limiter.Outcome) limiter.Settlement
	// EachCount visits every count and every trust once.
	EachCount(ctx context.Context, v limiter.Visitor) error
	// LoadCounts puts valid records in place of the ones with the same keys.
	LoadCounts(ctx context.Context, counts []limiter.Record, trust []limiter.Trust) error
	// Clear empties the counts that sel picks, and says how many there were.
	Clear(ctx context.Context, sel limiter.Selector) (int, error)

	// Secrets tells which secrets the stored data needs; none in a new store.
	Secrets(ctx context.Context) (Secrets, error)
	// SwapSecrets changes that, if it is still old, and otherwise gives ErrConflict.
	SwapSecrets(ctx context.Context, old, next Secrets) error

	// Census says what the store holds of each realm that has an account.
	Census(ctx context.Context) (map[string]Census, error)
	// Losses asks no server. The result is shared: do not change it.
	Losses() *Losses
	// ChangeLosses stores what change makes of a copy. Change may run more than once.
	ChangeLosses(ctx context.Context, change func(*Losses)) error

	// Health is nil while the store works.
	Health() error
	// Table is this process's own counts, for their cap and their metrics.
	Table() *limiter.Table
	Close() error
}

// Options are common to all stores.
type Options struct {
	MaxKeys int
	// Verify vets an existing store's secrets before anything is written to it. It may be nil.
	Verify func(Secrets) error
	// MustExist forbids creating the store.
	MustExist bool
	// Created is told of each account that this process has made, once it is stored. It may be nil, and may use the store.
	Created func(account.ID)
	// Failed is told of each fault that no caller gets as an error. It may be nil.
	Failed func(error)
	// Warn is told of what is set up unsafely. It may be nil.
	Warn func(message string)
	// Clock replaces the store's own clock. It may be nil.
	Clock func() int64
}

// Secrets names, by their IDs, the secrets that stored data may be sealed under.
type Secrets struct {
	// Current seals whatever is written now.
	Current string   `json:"current"`
	Older   []string `json:"older,omitempty"`
}

// Equal reports whether both name the same secrets in the same order.
func (s Secrets) Equal(other Secrets) bool {
	return s.Current == other.Current && slices.Equal(s.Older, other.Older)
}

var (
	// ErrConflict means that someone else changed the same thing first.
	ErrConflict = errors.New("changed by another instance")
	// ErrUnavailable means that the store cannot be reached for now.
	ErrUnavailable = errors.New("the store is unavailable")
	// ErrMissing means that there is no store, and that Options.MustExist forbids making one.
	ErrMissing = errors.New("there is no store, and require_store forbids creating one; put the store back, " +
		"or take that option out for one start and restore a backup")
)

// CheckFormat refuses data that this release cannot read.
func CheckFormat(found int) error {
	if found > Format {
		return fmt.Errorf("it has format %d, and this release reads up to format %d; use the newer release that wrote it", found, Format)
	}
	if found < 1 {
		return errors.New("it has no format version, so it is not an authguard store")
	}
	return nil
}

type restoringKey struct{}

// Restoring marks a context as that of a restore, which Redis writes in batches.
func Restoring(ctx context.Context) context.Context {
	return context.WithValue(ctx, restoringKey{}, true)
}

// IsRestoring reports whether a context has that mark.
func IsRestoring(ctx context.Context) bool { return ctx.Value(restoringKey{}) != nil }

type operatorKey struct{}

// ForOperator marks a context as that of an operator's command, which a full Redis still serves.
func ForOperator(ctx context.Context) context.Context {
	return context.WithValue(ctx, operatorKey{}, true)
}

// IsForOperator reports whether a context has that mark.
func IsForOperator(ctx context.Context) bool { return ctx.Value(operatorKey{}) != nil }
