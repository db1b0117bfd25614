package rotation

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/keys"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/internal/store/local"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
)

const (
	older = "the secret that came first"
	newer = "the secret that replaces it"
	seed  = "12345678901234567890"
)

// world is one body of stored data, and the clock that all its instances share.
type world struct {
	*testing.T
	now atomic.Int64
	// connect gives an instance its store; own is the test's.
	connect func() store.Store
	own     store.Store
}

func (w *world) must(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func (w *world) keep(s store.Store, err error) store.Store {
	w.must(err)
	w.Cleanup(func() { w.must(s.Close()) })
	return s
}

func onRedis(t *testing.T) (*world, *redistest.Server) {
	w, server := &world{T: t}, redistest.Start(t)
	w.connect = func() store.Store {
		return w.keep(redis.Open(redis.Config{URL: server.URL()}, store.Options{MaxKeys: 100, Clock: w.now.Load}))
	}
	w.own = w.connect()
	return w, server
}

func onEachStore(t *testing.T, test func(*world)) {
	t.Run("bolt", func(t *testing.T) {
		w := &world{T: t}
		w.own = w.keep(local.Open(filepath.Join(t.TempDir(), "state.db"), store.Options{MaxKeys: 100, Clock: w.now.Load}))
		w.connect = func() store.Store { return w.own }
		test(w)
	})
	t.Run("redis", func(t *testing.T) {
		w, _ := onRedis(t)
		test(w)
	})
}

type instance struct {
	*Keeper
	logs *observer.ObservedLogs
}

func (w *world) configure(s store.Store, secrets ...string) instance {
	ring, err := keys.New(secrets...)
	w.must(err)
	core, logs := observer.New(zap.InfoLevel)
	return instance{New(s, ring, zap.New(core)), logs}
}

func (w *world) start(secrets ...string) instance {
	w.Helper()
	in := w.configure(w.connect(), secrets...)
	w.must(in.Begin(w.Context()))
	return in
}

func (in instance) told() int { return in.logs.FilterMessageSnippet("may now be removed").Len() }

// run lets some seconds pass, and checks after each step that the store names every secret in use.
func (w *world) run(seconds int, instances ...instance) {
	w.Helper()
	for range seconds {
		w.now.Add(1000)
		for _, in := range instances {
			w.must(in.Step(w.Context(), true))
			named := w.storedSecrets()
			for id := range w.inUse() {
				if id != named.Current && !slices.Contains(named.Older, id) {
					w.Fatalf("data is sealed under %s, and the store names %+v", id, named)
				}
			}
		}
	}
}

func (w *world) storedSecrets() store.Secrets {
	named, err := w.own.Secrets(w.Context())
	w.must(err)
	return named
}

func (w *world) inUse() map[string]int {
	tokens := map[string]int{}
	w.must(w.own.EachAccount(w.Context(), func(a *account.Account) {
		for _, t := range a.Tokens() {
			tokens[keys.SealedBy(t.Sealed)]++
		}
	}))
	return tokens
}

func (w *world) enrol(ring *keys.Ring, prefix string, n int) {
	w.Helper()
	ids := make([]account.ID, n)
	for i := range ids {
		ids[i] = account.ID{Realm: fmt.Sprint("realm", i%2), Name: fmt.Sprint(prefix, i)}
	}
	w.must(w.own.Update(w.Context(), ids, func(_ int, a *account.Account) error {
		a.TOTP = &account.Token{Digits: 6, Algorithm: "SHA1", Period: 30, Next: 7}
		return a.TOTP.Seal(ring, a.ID, []byte(seed))
	}))
}

// wantOnly checks that one secret by itself starts, and opens so many tokens with their codes still spent.
func (w *world) wantOnly(secret string, tokens int) {
	w.Helper()
	ring, opened := w.start(secret).ring, 0
	w.must(w.own.EachAccount(w.Context(), func(a *account.Account) {
		if got, err := a.TOTP.Secret(ring, a.ID); err == nil && string(got) == seed && a.TOTP.Next == 7 {
			opened++
		}
	}))
	if opened != tokens {
		w.Fatalf("%d tokens open, want %d", opened, tokens)
	}
}

func (w *world) wantRefused(cause string, secrets ...string) {
	w.Helper()
	in := w.configure(w.connect(), secrets...)
	if err := in.Begin(w.Context()); err == nil || !strings.Contains(err.Error(), cause) || in.ring.Ready() {
		w.Fatalf("Begin: %v, ready %v; want an error with %q", err, in.ring.Ready(), cause)
	}
}

func TestOnlyTheActiveConfigurationChangesTheStore(t *testing.T) {
	onEachStore(t, func(w *world) {
		first := w.start(older)
		w.wantRefused("secret <new> <old>", newer)
		next := w.start(newer, older)
		w.now.Add(10 * grace)
		w.must(next.Step(w.Context(), false))
		w.enrol(next.ring, "user", 1)
		if got := w.storedSecrets(); !got.Equal(store.Secrets{Current: first.ring.Current()}) {
			w.Fatalf("the store names %+v", got)
		}
		w.wantOnly(older, 1)
	})
}

func TestRollingChangeAndRollBack(t *testing.T) {
	onEachStore(t, func(w *world) {
		const users = 2*batch + 1
		w.enrol(w.start(older).ring, "user", users)
		behind, ahead := w.start(older, newer), w.start(newer, older)
		w.run(1, behind, ahead)
		w.enrol(behind.ring, "late", 1) // it has not seen the change yet
		w.wantRefused("until the log says", newer)
		w.run(8, behind, ahead)
		w.enrol(behind.ring, "later", 1)
		if ahead.told() != 1 || behind.logs.Len() != 0 {
			w.Fatalf("logs: %v and %v", ahead.logs.All(), behind.logs.All())
		}
		w.wantOnly(newer, users+2)

		back := w.start(older, newer)
		w.run(6, back, ahead)
		if back.told() != 1 || ahead.told() != 1 {
			w.Fatalf("logs: %v and %v", back.logs.All(), ahead.logs.All())
		}
		w.wantOnly(older, users+2)
	})
}

func TestRollBackHalfway(t *testing.T) {
	onEachStore(t, func(w *world) {
		w.enrol(w.start(older).ring, "user", 2)
		ahead := w.start(newer, older)
		w.run(1, ahead)
		w.enrol(ahead.ring, "late", 2)
		w.run(7, w.start(older, newer), ahead)
		w.wantOnly(older, 4)
		if ahead.told() != 0 {
			w.Fatal("told that the secret in use may be removed")
		}
	})
}

func TestInstanceWithoutTheNewSecretStops(t *testing.T) {
	onEachStore(t, func(w *world) {
		left := w.start(older)
		w.run(1, w.start(newer, older))
		if err := left.Step(w.Context(), true); err == nil || left.ring.Ready() {
			w.Fatalf("Step: %v, ready %v", err, left.ring.Ready())
		}
	})
}

// dying is a store whose process ends after so many writes of accounts.
type dying struct {
	store.Store
	writes int
}

var errDied = errors.New("died")

func (d *dying) Update(ctx context.Context, ids []account.ID, change func(int, *account.Account) error) error {
	d.writes--
	if d.writes < 0 {
		return errDied
	}
	return d.Store.Update(ctx, ids, change)
}

func TestResumesAfterACrash(t *testing.T) {
	onEachStore(t, func(w *world) {
		w.enrol(w.start(older).ring, "user", batch+1)
		crashed := w.configure(&dying{w.connect(), 1}, newer, older)
		w.run(2, crashed)
		w.now.Add(1000)
		if err := crashed.Step(w.Context(), true); !errors.Is(err, errDied) || len(w.inUse()) != 2 {
			w.Fatalf("Step: %v, with tokens %v", err, w.inUse())
		}
		again := w.start(newer, older)
		w.run(4, again)
		w.wantOnly(newer, batch+1)
		if again.told() != 1 {
			w.Fatalf("logs: %v", again.logs.All())
		}
	})
}

func TestLateWriteIsMovedBeforeTheOperatorIsTold(t *testing.T) {
	onEachStore(t, func(w *world) {
		stalled, ahead := w.start(older, newer), w.start(newer, older)
		w.run(3, ahead)
		w.enrol(stalled.ring, "late", 1)
		w.now.Add(grace)
		w.run(1, ahead)
		if ahead.told() != 0 {
			w.Fatal("told while a token needs the older secret")
		}
		w.run(4, ahead)
		w.wantOnly(newer, 1)
	})
}

func TestDamagedTokenDoesNotHoldUpTheRest(t *testing.T) {
	onEachStore(t, func(w *world) {
		w.enrol(w.start(older).ring, "user", 2)
		w.must(account.UpdateOne(w.Context(), w.own, account.ID{Realm: "realm0", Name: "user0"}, func(a *account.Account) error {
			a.HOTP = &account.Token{Digits: 6, Algorithm: "SHA1", Sealed: a.TOTP.Sealed[:20]}
			return nil
		}))
		ahead := w.start(newer, older)
		for range 3 {
			w.must(ahead.Step(w.Context(), true))
			w.now.Add(grace)
		}
		w.wantOnly(newer, 2)
		if ahead.told() != 1 || ahead.logs.FilterField(zap.Int("count", 1)).Len() != 1 {
			w.Fatalf("logs: %v", ahead.logs.All())
		}
	})
}

func TestLongWorkEndsWhenTheSecretsChange(t *testing.T) {
	onEachStore(t, func(w *world) {
		busy := w.start(older, newer)
		err := busy.whileSecretsHold(w.Context(), func(ctx context.Context) error {
			w.run(1, w.start(newer, older))
			<-ctx.Done()
			return nil
		})
		w.enrol(busy.ring, "user", 1)
		if !errors.Is(err, store.ErrConflict) || w.inUse()[w.storedSecrets().Current] != 1 {
			w.Fatalf("got %v, with tokens %v", err, w.inUse())
		}
	})
}

func TestRedisAwayAndBackEmpty(t *testing.T) {
	w, server := onRedis(t)
	behind := w.start(older, newer)
	w.run(6, w.start(newer, older), behind)
	want := w.storedSecrets()

	server.Kill()
	late := w.start(newer)
	w.must(behind.Step(w.Context(), true))
	if late.ring.Ready() || behind.ring.Ready() {
		t.Fatal("ready to seal with no store to follow")
	}
	server.RestartEmpty()
	for _, in := range []instance{behind, late} {
		for end := time.Now().Add(time.Minute); !in.ring.Ready(); time.Sleep(10 * time.Millisecond) {
			w.must(in.Step(w.Context(), true))
			if time.Now().After(end) {
				t.Fatal("the ring does not become ready")
			}
		}
		if !in.seen.Equal(want) {
			t.Fatalf("the store names %+v, want %+v", in.seen, want)
		}
	}
}
