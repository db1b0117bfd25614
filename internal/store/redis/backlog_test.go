package redis

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

func TestOutagesGiveNoFreshAllowance(t *testing.T) {
	for name, c := range map[string]struct {
		rule limiter.Rule
		mode limiter.Mode
	}{
		"lock":         {lockout(5, limiter.Forever), limiter.Hold},
		"limit":        {limit("ip+user", 5), limiter.Hold},
		"count all":    {limit("ip", 5), limiter.Spend},
		"known before": {limit("user", 5), limiter.Probe},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := redistest.Start(t)
			in, a := connect(t, Config{URL: server.URL()}), from(policy(c.rule), "alice", 1)
			a.Mode = c.mode
			in.fail(2, a)
			var guesses []int
			for range 3 {
				during(server, func() { guesses = append(guesses, in.guesses(a)) }, in)
				guesses = append(guesses, in.guesses(a))
			}
			same(t, "guesses in and after each outage", fmt.Sprint(guesses), "[3 0 0 0 0 0]")
			same(t, "failures on the server", in.failuresOnServer(), 5)
			same(t, "guesses at another instance", connect(t, Config{URL: server.URL()}).guesses(a), 0)
		})
	}
}

func TestAFloodInAnOutageHidesNoFailure(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	in, p := connect(t, Config{URL: server.URL()}), policy(lockout(5, time.Hour))
	a := from(p, "alice", 1)
	during(server, func() {
		in.fail(4, a)
		for i := range 3 * in.opts.MaxKeys {
			in.fail(1, from(p, fmt.Sprint("junk", i), 2))
		}
	}, in)
	var attempts sync.WaitGroup
	for range 20 { // beside the health loop, which is sending the same count
		attempts.Go(func() { in.look(probe(a)) })
	}
	attempts.Wait()
	same(t, "guesses left", in.guesses(a), 1)
	in.repaid()
}

func TestWhatIsForgivenOrUnlockedInAnOutageIsNotOwed(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	in, p := connect(t, Config{URL: server.URL()}), policy(lockout(3, limiter.Forever))
	alice, bob := from(p, "alice", 1), from(p, "bob", 1)
	during(server, func() {
		in.fail(2, alice)
		in.Settle(in.admit(alice), limiter.Success)
		in.fail(3, bob)
		_, err := in.Clear(t.Context(), limiter.Selector{Realm: realm, Who: bob.Name.ID})
		same(t, "the unlock reached the server", err == nil, false)
	}, in)
	in.repaid()
	same(t, "failures on the server", in.failuresOnServer(), 0)
}

func TestALockOnStaleFailuresEndsWithTheOutage(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	here, there := connect(t, Config{URL: server.URL()}), connect(t, Config{URL: server.URL()})
	p := policy(lockout(5, limiter.Forever))
	here.fail(4, from(p, "alice", 1))
	there.Settle(there.admit(from(p, "alice", 1)), limiter.Success)
	a := from(p, "alice", 2)
	during(server, func() { same(t, "guesses in the outage", here.guesses(a), 1) }, here)
	same(t, "guesses after it", here.guesses(a), 4)
}

func TestARepeatedCredentialIsOwedOnce(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	in, a := connect(t, Config{URL: server.URL()}), from(policy(limit("user", 5)), "alice", 1)
	a.Credential = 7
	in.fail(1, a)
	during(server, func() { in.fail(3, a) }, in)
	in.repaid()
	same(t, "failures on the server", in.failuresOnServer(), 1)
}

func TestASuccessThatCameLateForgivesAndEarnsNothing(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	here, there := connect(t, Config{URL: server.URL()}), connect(t, Config{URL: server.URL()})
	p := policy(lockout(10, time.Hour))
	thief, stranger := from(p, "alice", 1), from(p, "alice", 2)
	held := here.admit(thief)
	must(t, account.UpdateOne(t.Context(), there, id("alice"), func(a *account.Account) error {
		a.TrustAfter = there.Now()
		return nil
	}))
	there.fail(8, stranger)
	during(server, func() { here.Settle(held, limiter.Success) }, here, there)
	eventually(t, "its place to come back", func() bool { return there.look(stranger).Quota.Remaining > 0 })
	_, trust := there.dump()
	same(t, "names with trust", len(trust), 0)
	same(t, "guesses", there.guesses(stranger), 2)
}
