package redis

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

func TestAnOutageGivesAtMostOneMoreAllowanceForEachInstance(t *testing.T) {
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
			server, a := redistest.Start(t), from(policy(c.rule), "alice", 1)
			here, there := connect(t, Config{URL: server.URL()}), connect(t, Config{URL: server.URL()})
			a.Mode = c.mode
			here.fail(2, a)
			var guesses []int
			guess := func() { guesses = append(guesses, here.guesses(a), there.guesses(a)) }
			for range 3 {
				during(server, guess, here, there)
				guess()
			}
			same(t, "guesses at each, in and after each outage", fmt.Sprint(guesses), "[3 5 3 0 0 0 0 0 0 0 0 0]")
		})
	}
}

// Attempts begin and end on either side of each change, and some lose the server's answer.
func TestAFlappingServerGivesNoMore(t *testing.T) {
	t.Parallel()
	const allowance, names = 5, 8
	server, random, p := redistest.Start(t), rand.New(rand.NewPCG(1, 2)), policy(lockout(allowance, limiter.Forever))
	var lose atomic.Bool
	c := Config{URL: relay(t, server, func(sent []byte) bool { return bytes.Contains(sent, []byte("}:c:")) && lose.Swap(false) })}
	instances := []*instance{connect(t, c), connect(t, c)}

	var admitted [names]int
	var inFlight []func()
	guess := func() {
		for range 30 {
			in, name := instances[random.IntN(len(instances))], random.IntN(names)
			a := from(p, fmt.Sprint("user", name), 1)
			if in.Reserve(t.Context(), &a).Reason == limiter.Admitted {
				admitted[name]++
				inFlight = append(inFlight, func() { in.Settle(&a, limiter.Failure) })
			}
			if len(inFlight) > random.IntN(6) {
				inFlight[0]()
				inFlight = inFlight[1:]
			}
		}
	}
	for range 6 {
		during(server, guess, instances...)
		guess()
		lose.Store(true)
		guess()
	}
	for name, n := range admitted {
		if n < allowance || n > allowance*(1+len(instances)) {
			t.Errorf("user%d got %d guesses", name, n)
		}
	}
}

func TestAnOutageKeepsTheTrustAndForgivenessThatAnInstanceSaw(t *testing.T) {
	t.Parallel()
	server, p := redistest.Start(t), policy(lockout(3, limiter.Forever))
	in, owner, stranger, bob := connect(t, Config{URL: server.URL()}), from(p, "alice", 1), from(p, "alice", 2), from(p, "bob", 1)
	in.Settle(in.admit(owner), limiter.Success)
	in.fail(3, stranger)
	in.fail(2, bob)
	in.Settle(in.admit(bob), limiter.Success)
	during(server, func() {
		same(t, "the stranger", in.look(stranger).Reason, limiter.Locked)
		same(t, "the owner", in.look(owner).Reason, limiter.Admitted)
		same(t, "guesses at a name that was forgiven", in.guesses(from(p, "bob", 2)), 3)
	}, in)
}

func TestUnlockInAnOutageClearsTheInstancesOwnCounts(t *testing.T) {
	t.Parallel()
	server, a := redistest.Start(t), from(policy(lockout(3, limiter.Forever)), "alice", 1)
	in := connect(t, Config{URL: server.URL()})
	in.fail(3, a)
	server.Kill()
	_, err := in.Clear(t.Context(), limiter.Selector{Realm: realm, Who: a.Name.ID})
	same(t, "the unlock reached the server", err == nil, false)
	same(t, "guesses", in.guesses(a), 3)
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
