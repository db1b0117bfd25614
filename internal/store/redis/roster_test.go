package redis

import (
	"fmt"
	"sync"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
	"github.com/caddyauthguard/caddy-authguard/internal/testproc"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

func (in *instance) accounts() int {
	in.t.Helper()
	census, err := in.Census(in.t.Context())
	must(in.t, err)
	return census[realm].Accounts
}

func TestAnEvictedAccountIsALoss(t *testing.T) {
	const alice, roster = "authguard:{shop}:a:alice", "authguard:{shop}:roster"
	for name, c := range map[string]struct {
		evict []string
		meet  func(*instance) error
	}{
		"read":            {[]string{alice}, func(in *instance) error { return in.readError(id("alice")) }},
		"written":         {[]string{alice}, func(in *instance) error { return in.enrol(in.t.Context(), id("alice")) }},
		"listed":          {[]string{alice}, func(in *instance) error { return in.EachAccount(in.t.Context(), func(*account.Account) {}) }},
		"with its roster": {[]string{alice, roster}, func(in *instance) error { return in.readError(id("alice")) }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := redistest.Start(t)
			here, there := connect(t, Config{URL: server.URL()}), connect(t, Config{URL: server.URL()})
			must(t, here.enrol(t.Context(), id("alice")))
			must(t, here.enrol(t.Context(), id("bob")))
			same(t, "a name never seen", there.read(id("carol")), nil)
			same(t, "lost before", there.Losses().Of(realm).Lost, false)

			server.Do(append([]string{"DEL"}, c.evict...)...)
			must(t, c.meet(there))
			same(t, "lost", there.Losses().Of(realm).Lost, true)
			same(t, "another realm lost", there.Losses().Of("blog").Lost, false)
			eventually(t, "the other instance to know", func() bool { return here.Losses().Of(realm).Lost })
			same(t, "bob's account is there", here.read(id("bob")) != nil, true)

			here.acceptAll()
			left := 0
			must(t, here.EachAccount(t.Context(), func(*account.Account) { left++ }))
			same(t, "accounts on the new roster", here.accounts(), left)
			again := connect(t, Config{URL: server.URL()})
			again.read(id("alice"))
			same(t, "lost once accepted", again.Losses().Of(realm).Lost, false)

			server.Do("DEL", "authguard:{shop}:a:bob")
			again.read(id("bob"))
			same(t, "lost a second time", again.Losses().Of(realm).Lost, true)
		})
	}
}

func TestAListingPutsAnOlderReleasesAccountsOnTheRoster(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	c := Config{URL: server.URL()}
	in := connect(t, c)
	must(t, in.enrol(t.Context(), id("alice")))
	server.Do("SREM", "authguard:{shop}:roster", "alice")
	must(t, in.EachAccount(t.Context(), func(*account.Account) {}))
	same(t, "lost before", in.Losses().Of(realm).Lost, false)

	server.Do("DEL", "authguard:{shop}:a:alice")
	again := connect(t, c)
	again.read(id("alice"))
	same(t, "lost", again.Losses().Of(realm).Lost, true)
}

func TestAccountsMadeSideBySideAreNoLoss(t *testing.T) {
	t.Parallel()
	c := Config{URL: redistest.Start(t).URL() + "?client_cache=0"}
	here, there := connect(t, c), connect(t, c)
	var all sync.WaitGroup
	for _, in := range []*instance{here, there} {
		all.Go(func() {
			for i := range 200 {
				if err := in.enrol(t.Context(), id(fmt.Sprint(i))); err != nil {
					t.Error(err)
				}
			}
		})
	}
	all.Wait()
	same(t, "accounts", here.accounts(), 200)
	same(t, "lost", here.Losses().Of(realm).Lost, false)
}

func TestAFullServerStillServesTheOperator(t *testing.T) {
	t.Parallel()
	server, a := redistest.Start(t), from(policy(lockout(2, limiter.Forever)), "alice", 1)
	in, ctx := connect(t, Config{URL: server.URL()}), store.ForOperator(t.Context())
	in.fail(2, a)
	in.suspend("bob")
	during(server, func() {
		is(t, "a visitor's read", in.readError(id("bob")), store.ErrUnavailable)
		listed := 0
		must(t, in.EachAccount(ctx, func(*account.Account) { listed++ }))
		must(t, in.EachCount(ctx, limiter.Visitor{Count: func(limiter.Record) { listed++ }}))
		same(t, "records listed", listed, 2)
		cleared, err := in.Clear(ctx, limiter.Selector{Realm: realm, Who: a.Name.ID})
		must(t, err)
		same(t, "cleared", cleared, 1)
		must(t, in.enrol(ctx, id("bob")))
	}, in)
	same(t, "guesses", in.guesses(a), 2)
	same(t, "the account", in.read(id("bob")).Email, "user@example.com")
}

func TestShardsBehindOneAddressStopTheStart(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "--cluster-enabled", "yes", "--cluster-port", fmt.Sprint(testproc.Port(t)), "--rename-command", "CLUSTER", "SHARDING")
	server.Do("SHARDING", "ADDSLOTSRANGE", "0", "16383")
	refused(t, Config{URL: server.URL()}, "shards behind one address")
}

func TestMustExist(t *testing.T) {
	t.Parallel()
	server, require := redistest.Start(t), func(o *store.Options) { o.MustExist = true }
	c := Config{URL: server.URL()}
	_, err := Open(c, store.Options{MustExist: true})
	is(t, "opening", err, store.ErrMissing)
	same(t, "keys written", server.Do("DBSIZE"), "0")
	must(t, connect(t, c).Close())
	must(t, connect(t, c, require).Close())

	server.Kill()
	in := start(t, c, require)
	server.RestartEmpty()
	in.loses()
}
