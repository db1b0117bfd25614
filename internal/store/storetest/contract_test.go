package storetest

import (
	"context"
	"fmt"
	"net/netip"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/internal/store/local"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

type kind struct {
	name string
	open func(*testing.T, store.Options) (store.Store, error)
}

func kinds() []kind {
	return []kind{
		{"memory", func(_ *testing.T, o store.Options) (store.Store, error) { return local.Open("", o) }},
		{"bolt", func(t *testing.T, o store.Options) (store.Store, error) {
			return local.Open(filepath.Join(t.TempDir(), "state.db"), o)
		}},
		{"redis", func(t *testing.T, o store.Options) (store.Store, error) {
			return redis.Open(redis.Config{URL: redistest.Start(t).URL(), Prefix: "contract"}, o)
		}},
	}
}

const (
	realm = "shop"
	day   = 24 * time.Hour
	// epoch is not a whole second, so that rounding shows.
	epoch = 2_000_000_000_123
)

// world is one empty store and the clock that it runs by.
type world struct {
	*testing.T
	store.Store
	clock *atomic.Int64
	ctx   context.Context
}

func newWorld(t *testing.T, k kind) *world {
	t.Helper()
	w := &world{T: t, clock: new(atomic.Int64), ctx: t.Context()}
	w.clock.Store(epoch)
	var err error
	w.Store, err = k.open(t, store.Options{
		MaxKeys: 100_000,
		Clock:   w.clock.Load,
		// Or a store that fell back on this process's counts would pass.
		Failed: func(err error) { t.Errorf("the store failed: %v", err) },
	})
	w.must(err)
	t.Cleanup(func() { w.must(w.Close()) })
	return w
}

// contract runs a test against each kind of store.
func contract(t *testing.T, test func(*world)) {
	for _, k := range kinds() {
		t.Run(k.name, func(t *testing.T) { test(newWorld(t, k)) })
	}
}

func (w *world) must(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func same[T comparable](w *world, what string, got, want T) {
	w.Helper()
	if got != want {
		w.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

func (w *world) pass(d time.Duration) { w.clock.Add(d.Milliseconds()) }

func (w *world) in(d time.Duration) int64 { return limiter.Until(w.clock.Load(), d) }

func limit(key string, most int, window time.Duration) limiter.Rule {
	return limiter.Rule{By: limiter.KindOf(key), Key: key, Max: most, Window: window, Forget: day}
}

func delay(key string, after int, first, longest time.Duration) limiter.Rule {
	return limiter.Rule{By: limiter.KindOf(key), Key: key, After: after, First: first, Longest: longest, Forget: day}
}

func lockout(key string, failures int, lock time.Duration) limiter.Rule {
	return limiter.Rule{By: limiter.KindOf(key), Key: key, Failures: failures, Lock: lock, Forget: day}
}

func trusting(trust time.Duration, rules ...limiter.Rule) *limiter.Policy {
	return limiter.NewPolicy(limiter.Policy{Realm: realm, Action: "login", Rules: rules, Trust: trust, IPv6Prefix: 64})
}

func policy(rules ...limiter.Rule) *limiter.Policy { return trusting(0, rules...) }

// from is an attempt under a name from address number host; host 0 has no address.
func from(p *limiter.Policy, name string, host int) limiter.Attempt {
	a := limiter.Attempt{Policy: p, Name: limiter.NameOf(p.Realm, name)}
	if host != 0 {
		a.Addr = netip.MustParseAddr(fmt.Sprint("192.0.2.", host))
	}
	return a
}

func as(mode limiter.Mode, a limiter.Attempt) limiter.Attempt {
	a.Mode = mode
	return a
}

func (w *world) admit(a *limiter.Attempt) limiter.Decision {
	w.Helper()
	d := w.Reserve(w.ctx, a)
	same(w, "reason", d.Reason, limiter.Admitted)
	return d
}

func (w *world) try(a limiter.Attempt, outcome limiter.Outcome) limiter.Settlement {
	w.Helper()
	w.admit(&a)
	return w.Settle(&a, outcome)
}

func (w *world) fail(times int, a limiter.Attempt) (last limiter.Settlement) {
	w.Helper()
	for range times {
		last = w.try(a, limiter.Failure)
	}
	return last
}

func (w *world) succeed(a limiter.Attempt) limiter.Settlement {
	w.Helper()
	return w.try(a, limiter.Success)
}

// left checks how many more attempts the tightest rule would admit.
func (w *world) left(a limiter.Attempt, want int) {
	w.Helper()
	d := w.admit(&a)
	w.Settle(&a, limiter.Ignored)
	same(w, "attempts left", d.Quota.Remaining+1, want)
}

func (w *world) refused(a limiter.Attempt, reason limiter.Reason, wait time.Duration) limiter.Decision {
	w.Helper()
	d := w.Reserve(w.ctx, &a)
	same(w, "reason", d.Reason, reason)
	same(w, "wait", limiter.Wait(w.clock.Load(), d.Until), wait)
	same(w, "settling a refused attempt", w.Settle(&a, limiter.Failure), limiter.Settlement{})
	return d
}

func (w *world) busy(a limiter.Attempt) {
	w.Helper()
	same(w, "reason", w.Reserve(w.ctx, &a).Reason, limiter.Busy)
}

func id(name string) account.ID { return account.ID{Realm: realm, Name: name} }

func (w *world) edit(name string, change func(*account.Account)) {
	w.Helper()
	w.must(account.UpdateOne(w.ctx, w.Store, id(name), func(a *account.Account) error {
		change(a)
		return nil
	}))
}
