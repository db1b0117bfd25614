package redis

import (
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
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
		same(t, "rules kept for more keys than the cap allows", len(in.backlog.rules) > in.opts.MaxKeys*5/4+1, false)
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

func TestFailuresOfAnOutageCountAsOfWhenTheyWereMade(t *testing.T) {
	forgetful := lockout(5, limiter.Forever)
	forgetful.Max, forgetful.Window, forgetful.Forget = 100, time.Hour, time.Minute
	// Four failures, a pause, a fifth in an outage, and another pause before that ends.
	for name, c := range map[string]struct {
		rule          limiter.Rule
		before, after time.Duration
		guesses       int
	}{
		"the lock is still on":           {lockout(5, time.Minute), 0, 59 * time.Second, 0},
		"the lock has been served":       {lockout(5, time.Minute), 0, time.Minute, 5},
		"the four were forgotten":        {forgetful, time.Minute, 0, 4},
		"the lock outlasts the failures": {lockout(5, limiter.Forever), 0, 48 * time.Hour, 0},
		"all five are stale":             {limit("user", 5), 0, time.Hour, 5},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var now atomic.Int64
			now.Store(time.Now().UnixMilli())
			server, a := redistest.Start(t), from(policy(c.rule), "alice", 1)
			in := connect(t, Config{URL: server.URL()}, func(o *store.Options) { o.Clock = now.Load })
			in.fail(4, a)
			now.Add(c.before.Milliseconds() + 1)
			during(server, func() {
				in.fail(1, a)
				if now.Add(c.after.Milliseconds()); c.after >= c.rule.Forget { // the server drops keys by its own clock
					key, _ := a.Key(0, limiter.Strangers)
					server.Do("DEL", string(names{prefix: in.prefix}.count(nil, key)))
				}
			}, in)
			same(t, "guesses", in.guesses(a), c.guesses)
		})
	}
}

func TestFailuresAtTwoInstancesAddUpToALock(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	c, a := Config{URL: server.URL()}, from(policy(lockout(5, limiter.Forever)), "alice", 1)
	here, there := connect(t, c), connect(t, c)
	during(server, func() {
		here.fail(4, a)
		there.fail(4, a)
	}, here, there)
	there.repaid()
	same(t, "reason", here.look(a).Reason, limiter.Locked)
}

func TestALongDebtIsSentInPieces(t *testing.T) {
	for failures, credentials := range map[int]bool{2*repayEvents + 1: false, 300: true} {
		server := redistest.Start(t)
		url, trips := tap(t, server)
		in, a := connect(t, Config{URL: url}), from(policy(limit("ip", failures)), "", 1)
		during(server, func() {
			for i := range uint32(failures) {
				if credentials {
					a.Credential = i + 1
				}
				in.fail(1, a)
			}
		}, in)
		in.repaid()
		same(t, "sent in several pieces", trips.Load() > 1, true)
		same(t, "failures on the server", in.failuresOnServer(), failures)
		same(t, "reason", in.look(a).Reason, limiter.Limited)
	}
}
