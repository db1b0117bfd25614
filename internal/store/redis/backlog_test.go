package redis

import (
	"fmt"
	"math/rand/v2"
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
		same(t, "debts kept for more keys than the cap allows", len(in.backlog.debts) > in.opts.MaxKeys*5/4+1, false)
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
			server, a := redistest.Start(t), from(policy(c.rule), "alice", 1)
			in, now := clocked(t, server)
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

// clocked connects an instance whose time moves only with now.
func clocked(t *testing.T, server *redistest.Server) (in *instance, now *atomic.Int64) {
	now = new(atomic.Int64)
	now.Store(time.Now().UnixMilli())
	return connect(t, Config{URL: server.URL()}, func(o *store.Options) { o.Clock = now.Load }), now
}

func TestEachFailureIsOwedUnderItsOwnRule(t *testing.T) {
	lax, locking := limit("ip", 1000), limit("ip", 50)
	lax.Window = time.Minute
	locking.Failures, locking.Lock = 3, limiter.Forever
	// Three failures under one rule, an attempt from their address under another, and a pause on either side of it.
	for name, c := range map[string]struct {
		first, second limiter.Rule
		outcome       limiter.Outcome
		pause         time.Duration
		want          limiter.Reason
	}{
		"a lax success":      {limit("ip", 3), lax, limiter.Success, 2 * time.Minute, limiter.Limited},
		"a lax failure":      {locking, lax, limiter.Failure, time.Minute, limiter.Locked},
		"a late lax failure": {locking, lax, limiter.Failure, 2 * time.Hour, limiter.Locked},
		"a strict success":   {limit("ip", 50), locking, limiter.Success, 0, limiter.Admitted},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server, a, b := redistest.Start(t), from(policy(c.first), "alice", 1), from(policy(c.second), "bob", 1)
			in, now := clocked(t, server)
			during(server, func() {
				in.fail(3, a)
				now.Add(c.pause.Milliseconds())
				in.Settle(in.admit(b), c.outcome)
				now.Add(c.pause.Milliseconds())
			}, in)
			in.repaid()
			same(t, "reason under the first rule", in.look(a).Reason, c.want)
			same(t, "reason under the second", in.look(b).Reason, limiter.Admitted)
		})
	}
}

func TestAFailureInFlightCountsOnceIfItsPlaceIsNeverSettled(t *testing.T) {
	t.Parallel()
	server, a := redistest.Start(t), from(policy(lockout(5, time.Hour)), "alice", 1)
	in, now := clocked(t, server)
	in.lease = time.Millisecond
	held := in.admit(a)
	during(server, func() {
		in.Settle(held, limiter.Failure)
		<-in.unsettled // as if the queue had been full
		in.fail(3, a)
		now.Add(time.Minute.Milliseconds())
	}, in)
	in.repaid()
	same(t, "guesses", in.guesses(a), 1)
}

func TestALockFromAnOutageKeepsItsLengthWhenTheClockStepsBack(t *testing.T) {
	t.Parallel()
	server, a := redistest.Start(t), from(policy(lockout(5, time.Hour)), "alice", 1)
	in, now := clocked(t, server)
	during(server, func() {
		in.fail(5, a)
		now.Add(-(24 * time.Hour).Milliseconds())
	}, in)
	in.repaid()
	same(t, "wait", limiter.Wait(now.Load(), in.look(a).Until), time.Hour)
}

// No failure behind a lock is dropped here: the outage is shorter than Forget, a name has
// one spelling, and it does not log in while locked. For the rest, see docs/redis.md.
func TestTheServerDecidesAsIfThereHadBeenNoOutage(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			random, server, model := rand.New(rand.NewPCG(seed, 0)), redistest.Start(t), limiter.NewTable(10_000, false)
			in, now := clocked(t, server)
			brief := limit("user", 4)
			brief.Window = 10 * time.Minute
			var attempts []limiter.Attempt
			for _, rule := range []limiter.Rule{brief, limit("user", 6), lockout(4, 20*time.Minute), lockout(7, limiter.Forever)} {
				p := limiter.NewPolicy(limiter.Policy{Realm: realm, Action: "login", Rules: []limiter.Rule{rule}, IPv6Prefix: 64})
				for i := range 100 {
					attempts = append(attempts, from(p, fmt.Sprint("user", i), 1))
				}
			}
			during(server, func() {
				for range 1500 {
					a, outcome := attempts[random.IntN(len(attempts))], limiter.Failure
					now.Add(random.Int64N(4000))
					key, _ := a.Key(0, limiter.Strangers)
					locked := false
					model.Read(key, func(r limiter.Record) { locked = r.Tally.LockedUntil > now.Load() })
					if a.Credential = random.Uint32N(6); random.IntN(8) == 0 && !locked {
						outcome = limiter.Success
					}
					twin := a
					in.Reserve(t.Context(), &a)
					in.Settle(&a, outcome)
					model.Reserve(&twin, limiter.Standing{}, now.Load())
					model.Settle(&twin, outcome, now.Load())
				}
			}, in)
			in.repaid()
			for _, a := range attempts {
				twin := probe(a)
				got, want := in.look(a), model.Reserve(&twin, limiter.Standing{}, now.Load())
				same(t, fmt.Sprint("refusal of ", a.Name.Folded, a.Policy.Rules), fmt.Sprint(got.Reason, got.Until), fmt.Sprint(want.Reason, want.Until))
			}
		})
	}
}

func TestASuccessInAnOutageLeavesOtherSpellingsAndTheAddressOwed(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	in, p := connect(t, Config{URL: server.URL()}), policy(lockout(10, time.Hour), limit("ip", 50))
	during(server, func() {
		in.fail(2, from(p, "ALICE", 1))
		in.fail(3, from(p, "alice", 1))
		in.Settle(in.admit(from(p, "alice", 1)), limiter.Success)
	}, in)
	in.repaid()
	same(t, "failures on the server", in.failuresOnServer(), 2+5)
}
