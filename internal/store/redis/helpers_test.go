package redis

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const realm = "shop"

// instance is one Caddy's store, and what it has been told.
type instance struct {
	*Store
	t testing.TB

	mu       sync.Mutex
	faults   []error
	warnings []string
}

func start(t testing.TB, c Config, changes ...func(*store.Options)) *instance {
	t.Helper()
	in := &instance{t: t}
	opts := store.Options{
		MaxKeys: 10_000,
		Failed: func(err error) {
			in.mu.Lock()
			defer in.mu.Unlock()
			in.faults = append(in.faults, err)
		},
		Warn: func(message string) {
			in.mu.Lock()
			defer in.mu.Unlock()
			in.warnings = append(in.warnings, message)
		},
	}
	for _, change := range changes {
		change(&opts)
	}
	var err error
	in.Store, err = Open(c, opts)
	must(t, err)
	t.Cleanup(func() { must(t, in.Close()) })
	return in
}

func connect(t testing.TB, c Config, changes ...func(*store.Options)) *instance {
	t.Helper()
	in := start(t, c, changes...)
	in.becomes(nil)
	return in
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func same[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

func is(t testing.TB, what string, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("%s: got %v, want %v", what, err, want)
	}
}

func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for end := time.Now().Add(30 * time.Second); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(end) {
			t.Fatalf("waited in vain for %s", what)
		}
	}
}

func (in *instance) becomes(health error) {
	in.t.Helper()
	eventually(in.t, "a change of health", func() bool { return errors.Is(in.Health(), health) })
}

// loses waits until the instance knows that the whole store has gone.
func (in *instance) loses() {
	in.t.Helper()
	eventually(in.t, "the loss to show", func() bool { return in.Health() == nil && in.Losses().All })
}

func (in *instance) recovers() {
	in.t.Helper()
	eventually(in.t, "the loss to end", func() bool { return in.Health() == nil && !in.Losses().All })
}

func (in *instance) acceptAll() {
	in.t.Helper()
	must(in.t, in.ChangeLosses(context.Background(), func(l *store.Losses) { l.AcceptAll(in.Now()) }))
}

func (in *instance) toldOf(want error) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	return slices.ContainsFunc(in.faults, func(err error) bool { return errors.Is(err, want) })
}

func (in *instance) warnedOf(text string) (times int) {
	in.mu.Lock()
	defer in.mu.Unlock()
	return strings.Count(strings.Join(in.warnings, "\n"), text)
}

func limit(key string, most int) limiter.Rule {
	return limiter.Rule{By: limiter.KindOf(key), Key: key, Max: most, Window: time.Hour, Forget: time.Hour}
}

func lockout(failures int, lock time.Duration) limiter.Rule {
	return limiter.Rule{By: limiter.ByUser, Key: "user", Failures: failures, Lock: lock, Forget: time.Hour}
}

func policy(rules ...limiter.Rule) *limiter.Policy {
	return limiter.NewPolicy(limiter.Policy{Realm: realm, Action: "login", Rules: rules, Trust: 24 * time.Hour, IPv6Prefix: 64})
}

func loginPolicy() *limiter.Policy {
	preset, _ := limiter.PresetNamed("login")
	for i := range preset.Rules {
		preset.Rules[i].Forget = 24 * time.Hour
	}
	return policy(preset.Rules...)
}

func from(p *limiter.Policy, name string, host byte) limiter.Attempt {
	return limiter.Attempt{Policy: p, Name: limiter.NameOf(p.Realm, name), Addr: netip.AddrFrom4([4]byte{192, 0, 2, host})}
}

func probe(a limiter.Attempt) limiter.Attempt {
	a.Mode = limiter.Probe
	return a
}

func (in *instance) admit(a limiter.Attempt) *limiter.Attempt {
	in.t.Helper()
	same(in.t, "reason", in.Reserve(context.Background(), &a).Reason, limiter.Admitted)
	return &a
}

func (in *instance) fail(times int, a limiter.Attempt) {
	in.t.Helper()
	for range times {
		in.Settle(in.admit(a), limiter.Failure)
	}
}

// guesses fails until it is refused, and says how many tries were admitted.
func (in *instance) guesses(attempt limiter.Attempt) (admitted int) {
	for ; admitted < 100; admitted++ {
		a := attempt
		if in.Reserve(context.Background(), &a).Reason != limiter.Admitted {
			break
		}
		in.Settle(&a, limiter.Failure)
	}
	return admitted
}

// look decides an attempt and counts nothing.
func (in *instance) look(a limiter.Attempt) limiter.Decision {
	d := in.Reserve(context.Background(), &a)
	in.Settle(&a, limiter.Ignored)
	return d
}

func id(name string) account.ID { return account.ID{Realm: realm, Name: name} }

func (in *instance) enrol(ctx context.Context, id account.ID) error {
	return account.UpdateOne(ctx, in, id, func(a *account.Account) error {
		a.Email = "user@example.com"
		return nil
	})
}

func (in *instance) suspend(name string) {
	in.t.Helper()
	must(in.t, account.UpdateOne(context.Background(), in, id(name), func(a *account.Account) error {
		a.SuspendedUntil = limiter.Never
		return nil
	}))
}

func (in *instance) read(id account.ID) *account.Account {
	in.t.Helper()
	a, err := in.Account(context.Background(), id)
	must(in.t, err)
	return a
}

func (in *instance) readError(id account.ID) error {
	_, err := in.Account(context.Background(), id)
	return err
}

func (in *instance) dump() (counts []limiter.Record, trust []limiter.Trust) {
	in.t.Helper()
	must(in.t, in.EachCount(context.Background(), limiter.Visitor{
		Count: func(r limiter.Record) { counts = append(counts, r) },
		Trust: func(t limiter.Trust) { trust = append(trust, t) },
	}))
	return counts, trust
}

func (in *instance) failuresOnServer() (events int) {
	in.t.Helper()
	counts, _ := in.dump()
	for _, count := range counts {
		events += len(count.Tally.Events)
	}
	return events
}

// during runs something while the server is full, and returns once the instances are back.
func during(server *redistest.Server, outage func(), instances ...*instance) {
	server.Do("CONFIG", "SET", "maxmemory", "1")
	for _, in := range instances {
		in.checkSoon()
		in.becomes(store.ErrUnavailable)
	}
	outage()
	server.Do("CONFIG", "SET", "maxmemory", "0")
	for _, in := range instances {
		in.checkSoon()
		in.becomes(nil)
	}
}

// warmed returns once the cache alone admits a Probe.
func (in *instance) warmed(a limiter.Attempt) {
	in.t.Helper()
	eventually(in.t, "the cache to fill", func() bool {
		a := probe(a)
		in.look(a)
		l, err := in.current()
		must(in.t, err)
		_, answer := in.probeCache(l, &a)
		return answer == admitted
	})
}
