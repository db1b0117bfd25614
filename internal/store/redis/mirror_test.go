package redis

import (
	"fmt"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

func TestMirrorFollowsOtherInstances(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	here, there := connect(t, Config{URL: server.URL()}), connect(t, Config{URL: server.URL()})
	p := policy(lockout(3, limiter.Forever))
	alice, owner, stranger := from(p, "alice", 1), from(p, "bob", 1), from(p, "bob", 2)

	here.fail(3, alice)
	_, err := there.Clear(t.Context(), limiter.Selector{Realm: realm, Who: alice.Name.ID})
	must(t, err)
	there.fail(1, alice)
	same(t, "after the unlock", here.look(alice).Reason, limiter.Admitted)
	there.Settle(there.admit(owner), limiter.Success)
	here.fail(3, stranger)
	here.look(probe(owner))

	server.Kill()
	here.fail(2, alice)
	same(t, "with the other instance's failure", here.look(alice).Reason, limiter.Locked)
	same(t, "the stranger", here.look(stranger).Reason, limiter.Locked)
	same(t, "the owner", here.look(owner).Reason, limiter.Admitted)
}

func TestARefusalOnceSeenHoldsInAnOutage(t *testing.T) {
	for name, rule := range map[string]limiter.Rule{"lock": lockout(10, limiter.Forever), "limit": limit("user", 10)} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := redistest.Start(t)
			c, a := Config{URL: server.URL()}, from(policy(rule), "alice", 1)
			here, there, idle := connect(t, c), connect(t, c), connect(t, c)
			here.fail(5, a)
			there.fail(5, a)
			guesses := func() string { return fmt.Sprint(here.guesses(a), there.guesses(a), idle.guesses(a)) }
			same(t, "guesses before", guesses(), "0 0 0")
			server.Kill()
			same(t, "guesses in the outage", guesses(), "0 0 0")
		})
	}
}

func TestARefusalIsCopiedOnce(t *testing.T) {
	server := redistest.Start(t)
	url, trips := tap(t, server)
	here, there := connect(t, Config{URL: url}), connect(t, Config{URL: server.URL()})
	for _, most := range []int{0, 5, copiedEvents, copiedEvents + 50} {
		a := from(policy(limit("user", most)), fmt.Sprint("user", most), 1)
		there.fail(most, a)
		here.look(a)
		trips.Store(0)
		for range 10 {
			same(t, "reason", here.look(a).Reason, limiter.Limited)
		}
		same(t, fmt.Sprint("trips for ten refusals under a limit of ", most), trips.Load(), 10)
	}
}

func TestACountTooLongToCopyIsKept(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	here, there := connect(t, Config{URL: server.URL()}), connect(t, Config{URL: server.URL()})
	a := from(policy(limit("ip", 1000)), "", 1)
	a.Mode = limiter.Spend
	for range 1000 {
		here.admit(a)
	}
	counts, _ := there.dump()
	// The server has room for one, a moment before this instance has.
	counts[0].Tally.Events, counts[0].Tally.Run = counts[0].Tally.Events[1:], 0
	must(t, there.LoadCounts(t.Context(), counts, nil))
	here.admit(a)
	server.Kill()
	same(t, "in the outage", here.look(a).Reason, limiter.Limited)
}
