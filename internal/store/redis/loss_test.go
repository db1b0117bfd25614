package redis

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// neverMissing reads an enrolled account without pause, from before a loss until the store reports it.
func neverMissing(t *testing.T, in *instance, id account.ID, lose func()) {
	t.Helper()
	done := make(chan struct{})
	go func() {
		defer close(done)
		for t.Context().Err() == nil {
			a, err := in.Account(t.Context(), id)
			if a == nil && err == nil && !in.Losses().Of(id.Realm).Lost {
				t.Error("an enrolled account was read as missing, with no loss to show for it")
			}
			if a == nil && !errors.Is(err, store.ErrUnavailable) {
				return
			}
		}
	}()
	lose()
	in.loses()
	<-done
}

func TestComingBackEmpty(t *testing.T) {
	for name, lose := range map[string]func(*redistest.Server){
		"restart": (*redistest.Server).RestartEmpty,
		"flush":   func(s *redistest.Server) { s.Do("FLUSHALL") },
	} {
		t.Run(name, func(t *testing.T) {
			server := redistest.Start(t)
			c, ctx := Config{URL: server.URL()}, t.Context()
			in, secrets := connect(t, c), store.Secrets{Current: "one"}
			must(t, in.SwapSecrets(ctx, store.Secrets{}, secrets))
			in.suspend("alice")
			neverMissing(t, in, id("alice"), func() { lose(server) })

			newcomer := start(t, c)
			for _, in := range []*instance{in, newcomer} {
				in.loses()
				same(t, "a realm never seen is lost", in.Losses().Of("blog").Lost, true)
			}
			must(t, in.SwapSecrets(ctx, store.Secrets{}, secrets))
			p := policy(limit("user", 1))
			in.fail(1, from(p, "bob", 1))
			same(t, "the shared count", newcomer.look(from(p, "bob", 1)).Reason, limiter.Limited)
			same(t, "a suspension last seen", in.look(from(p, "alice", 1)).Reason, limiter.Suspended)

			must(t, newcomer.enrol(store.Restoring(ctx), id("alice")))
			same(t, "lost when half restored", newcomer.Losses().Of(realm).Lost, true)

			newcomer.acceptAll()
			same(t, "restored", in.read(id("alice")).Email, "user@example.com")
			in.recovers()
			neverMissing(t, in, id("alice"), func() { lose(server) })
		})
	}
}

func TestComingBackEmptyLiftsNoLockAndRevivesNoDevice(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	in, p := connect(t, Config{URL: server.URL()}), policy(lockout(5, limiter.Forever))
	stolen := func(name string) limiter.Attempt {
		a := from(p, name, 2)
		a.Device = limiter.Device{Slot: 1, Issued: in.Now() - 1000}
		must(t, account.UpdateOne(t.Context(), in, id(name), func(a *account.Account) error {
			a.TrustAfter = in.Now()
			return nil
		}))
		return a
	}
	alice, bob := stolen("alice"), stolen("bob")
	in.fail(5, from(p, "alice", 1))
	in.fail(3, from(p, "bob", 1))
	server.RestartEmpty()
	in.loses()
	same(t, "guesses of a stranger", in.guesses(from(p, "alice", 1)), 0)
	same(t, "guesses with a revoked cookie", in.guesses(alice), 0)
	same(t, "the same at a name that is nearly locked", in.guesses(bob), 2)

	in.acceptAll()
	same(t, "after a fresh start", in.guesses(from(p, "alice", 1)), 5)
}

func TestAttemptsBeforeTheLossShowsLiftNoLock(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	in, a := connect(t, Config{URL: server.URL()}), from(policy(lockout(5, limiter.Forever)), "alice", 1)
	in.fail(5, a)
	server.Do("FLUSHALL")
	same(t, "more than one allowance at once", in.guesses(a) > 5, false)
	in.loses()
	same(t, "guesses once it has shown", in.guesses(a), 0)
}

func TestALargeRestoreNeedsNoLargeCommand(t *testing.T) {
	server := redistest.Start(t, "--client-query-buffer-limit", "1mb")
	in, ids := connect(t, Config{URL: server.URL()}), make([]account.ID, 5*batch+1)
	for i := range ids {
		ids[i] = id(fmt.Sprint(i))
	}
	server.Do("FLUSHALL")
	in.loses()
	restore := func(last error) (stored int, err error) {
		ctx := store.Restoring(t.Context())
		err = in.Update(ctx, ids, func(i int, a *account.Account) error {
			a.Email = strings.Repeat("x", 500)
			if i == len(ids)-1 {
				return last
			}
			return nil
		})
		must(t, in.EachAccount(ctx, func(*account.Account) { stored++ }))
		return stored, err
	}
	stored, err := restore(errDamaged)
	is(t, "a fault in the last account", err, errDamaged)
	same(t, "stored in spite of it", stored, 0)
	stored, err = restore(nil)
	must(t, err)
	same(t, "stored", stored, len(ids))
}

func TestMarkerFileOutlivesTheProcess(t *testing.T) {
	t.Parallel()
	server, dir := redistest.Start(t), t.TempDir()
	first := Config{URL: server.URL(), MarkerFile: filepath.Join(dir, "new", "first")}
	second := Config{URL: server.URL(), MarkerFile: filepath.Join(dir, "second")}
	for _, c := range []Config{first, second} {
		must(t, connect(t, c).Close())
	}
	server.RestartEmpty()
	must(t, connect(t, Config{URL: redistest.Start(t).URL(), MarkerFile: first.MarkerFile}).Close()) // another server is no loss

	newcomer := connect(t, Config{URL: server.URL()})
	restarted := start(t, first)
	restarted.loses()
	newcomer.loses()
	newcomer.acceptAll()
	restarted.recovers()
	same(t, "for an instance that slept through it all", connect(t, second).read(id("alice")), nil)
}

func TestCluster(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t)
	c, ctx := Config{URL: cluster.URL()}, t.Context()
	here, there := connect(t, c), connect(t, Config{URL: cluster.Nodes[2].URL()})
	works(t, here)
	oneTruth(t, here, there)

	metaNode, ids := cluster.NodeOf("authguard:meta"), []account.ID{}
	for i := range 12 {
		ids = append(ids, account.ID{Realm: fmt.Sprint("realm:{", i), Name: "alice"})
	}
	restore := func() {
		must(t, here.Update(store.Restoring(ctx), ids, func(int, *account.Account) error { return nil }))
		here.acceptAll()
	}
	restore()
	listed := 0
	must(t, there.EachAccount(ctx, func(a *account.Account) {
		if slices.Contains(ids, a.ID) {
			listed++
		}
	}))
	same(t, "accounts listed", listed, len(ids))

	counts, trust := here.dump()
	moved := connect(t, Config{URL: c.URL, Prefix: "moved:"})
	must(t, moved.enrol(ctx, id("owner")))
	must(t, moved.LoadCounts(ctx, counts, trust))
	same(t, "trust after a move", moved.admit(from(policy(), "owner", 1)).Place.Copy, limiter.TrustedAddress)
	must(t, moved.Close())

	nodeOf := func(id account.ID) *redistest.Server { return cluster.NodeOf(names{}.marker(id.Realm)) }
	apart := ids[slices.IndexFunc(ids, func(id account.ID) bool { return nodeOf(id) != metaNode })]
	neverMissing(t, there, apart, nodeOf(apart).RestartEmpty)
	here.loses()
	restore()
	same(t, "restored", there.read(apart) != nil, true)

	must(t, errors.Join(here.Close(), there.Close()))
	metaNode.RestartEmpty()
	cluster.Wait()
	start(t, c).loses() // from the markers on the other nodes alone
}
