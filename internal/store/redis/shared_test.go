package redis

import (
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

func oneTruth(t *testing.T, here, there *instance) {
	t.Helper()
	p, both := loginPolicy(), []*instance{here, there}
	var passed atomic.Int32
	var group sync.WaitGroup
	for i := range 200 {
		group.Go(func() {
			in, a := both[i%2], from(p, "victim", 9)
			if in.Reserve(t.Context(), &a).Reason == limiter.Admitted {
				passed.Add(1)
				in.Settle(&a, limiter.Failure)
			}
			if i < 50 {
				if err := account.UpdateOne(t.Context(), in, id("counter"), func(a *account.Account) error {
					a.Revision++
					return nil
				}); err != nil {
					t.Error(err)
				}
			}
		})
	}
	group.Wait()
	same(t, "guesses let through", passed.Load(), 5)
	same(t, "updates", here.read(id("counter")).Revision, 50)

	for name, change := range map[string]func(){
		"owner":    func() { here.fail(5, from(p, "owner", 1)) },
		"resigned": func() { here.suspend("resigned") },
	} {
		a := from(p, name, 1)
		here.Settle(here.admit(a), limiter.Success)
		here.warmed(a)
		there.warmed(a)
		change()
		same(t, "admitted after its own write", here.look(probe(a)).Reason == limiter.Admitted, false)
		eventually(t, "the other instance to refuse", func() bool { return there.look(probe(a)).Reason != limiter.Admitted })
	}
	same(t, "the suspension", there.read(id("resigned")).SuspendedUntil, limiter.Never)
}

func TestTwoInstancesShareOneTruth(t *testing.T) {
	c := Config{URL: redistest.Start(t).URL()}
	oneTruth(t, connect(t, c), connect(t, c))
}

func TestKeysExpire(t *testing.T) {
	server := redistest.Start(t)
	in, p := connect(t, Config{URL: server.URL()}), loginPolicy()
	in.fail(5, from(p, "alice", 1))
	in.admit(from(p, "bob", 2))
	in.Settle(in.admit(from(p, "carol", 3)), limiter.Success)
	in.fail(1, from(policy(lockout(1, time.Hour)), "dave", 4))
	in.fail(1, from(policy(lockout(1, limiter.Forever)), "erin", 4))
	in.suspend("frank")
	counts, trust := in.dump()
	for _, step := range []string{"written", "loaded"} {
		var lasting []string
		for key := range strings.FieldsSeq(server.Do("KEYS", "*")) {
			if server.Do("PTTL", key) == "-1" {
				lasting = append(lasting, key)
			}
		}
		// The store's record, the realm's marker and roster, frank's account and erin's lock.
		same(t, fmt.Sprint("lasting keys once ", step, lasting), len(lasting), 5)
		must(t, in.LoadCounts(t.Context(), counts, trust))
	}
}

func TestRoundTrips(t *testing.T) {
	url, trips := tap(t, redistest.Start(t))
	in, p := connect(t, Config{URL: url}), loginPolicy()
	in.fail(1, from(p, "bob", 1)) // loads the scripts, and leaves a count on the address
	trips.Store(0)
	in.fail(3, from(p, "carol", 1))
	same(t, "trips for three failed logins", trips.Load(), 6)

	a := probe(from(p, "alice", 1))
	must(t, in.enrol(t.Context(), id("alice")))
	in.Settle(in.admit(a), limiter.Success)
	fromServer := in.look(a)
	in.warmed(a)
	trips.Store(0)
	for range 100 {
		d := in.look(a)
		d.Quota.Reset = fromServer.Quota.Reset // it moves with the clock
		same(t, "the cache's decision", d, fromServer)
		in.read(id("alice"))
	}
	same(t, "trips for signed-in requests", trips.Load(), 0)

	for range 5 {
		in.admit(from(p, "alice", 1))
	}
	same(t, "a Probe behind five guesses in flight", in.look(a).Reason, limiter.Busy)
}

func TestALongNameStaysOffTheNetwork(t *testing.T) {
	server := redistest.Start(t)
	in, a := connect(t, Config{URL: server.URL()}), from(policy(limit("user", 2)), strings.Repeat("x", 100_000), 1)
	same(t, "guesses", in.guesses(a), 2)
	_, stats, _ := strings.Cut(server.Do("INFO", "stats"), "total_net_input_bytes:")
	sent, err := strconv.Atoi(strings.Fields(stats)[0])
	must(t, err)
	same(t, fmt.Sprint(sent, " bytes in all is less than the name"), sent < len(a.Name.Folded), true)
}

func TestTheCacheHashesNoLongValue(t *testing.T) {
	url, trips := tap(t, redistest.Start(t))
	in, a := connect(t, Config{URL: url}), probe(from(policy(limit("{key}", 5)), "", 1))
	for size, want := range map[int]int32{longestValue: 0, longestValue + 1: 1} {
		a.Values = []string{strings.Repeat("x", size)}
		in.look(a)
		eventually(t, "the cache to have been filled", func() bool { return len(in.warming) == 0 })
		trips.Store(0)
		same(t, "reason", in.look(a).Reason, limiter.Admitted)
		same(t, fmt.Sprint("trips with a value of ", size, " bytes"), trips.Load(), want)
	}
}

func TestALongCountIsReadInLogarithmicTime(t *testing.T) {
	server := redistest.Start(t)
	in, a := connect(t, Config{URL: server.URL()}), from(policy(limit("ip", 1_000_000)), "", 1)
	const stale, live = 20_000, 30_000
	key, _ := a.Key(0, limiter.Strangers)
	r, now := limiter.Record{Key: key, Tally: limiter.Tally{Keep: time.Hour.Milliseconds()}}, in.Now()
	for i := range int64(stale + live) {
		r.Tally.Events = append(r.Tally.Events, limiter.Event{At: now - 2*r.Tally.Keep + i + min(i/stale, 1)*r.Tally.Keep*3/2})
	}
	must(t, in.LoadCounts(t.Context(), []limiter.Record{r}, nil))
	server.Do("CONFIG", "RESETSTAT")
	in.fail(1, a)
	_, stats, _ := strings.Cut(server.Do("INFO", "commandstats"), "cmdstat_hget:calls=")
	reads, err := strconv.Atoi(stats[:strings.Index(stats, ",")])
	must(t, err)
	same(t, fmt.Sprint(reads, " events read is few"), reads < 100, true)
	same(t, "remaining", in.look(a).Quota.Remaining, 1_000_000-live-2)
}

func TestUpdateOfManyAccounts(t *testing.T) {
	c := Config{URL: redistest.Start(t).URL()}
	in, other := connect(t, c), connect(t, c)
	ids := make([]account.ID, 100_000)
	for i := range ids {
		ids[i] = id(strconv.Itoa(i))
	}
	same(t, "before", in.read(ids[0]), nil)
	must(t, in.Update(t.Context(), ids, func(i int, a *account.Account) error {
		if i == len(ids)-1 {
			other.suspend(ids[0].Name) // after that account has been read
		}
		a.Revision = 7
		return nil
	}))
	first := in.read(ids[0])
	same(t, "both changes", [2]int64{int64(first.Revision), first.SuspendedUntil}, [2]int64{7, limiter.Never})
	listed := 0
	must(t, in.EachAccount(t.Context(), func(*account.Account) { listed++ }))
	same(t, "accounts", listed, len(ids))
}
