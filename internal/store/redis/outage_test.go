package redis

import (
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

func TestOutage(t *testing.T) {
	do := func(command ...string) func(*redistest.Server) {
		return func(s *redistest.Server) { s.Do(command...) }
	}
	for name, outage := range map[string]struct{ begin, end func(*redistest.Server) }{
		"killed":  {(*redistest.Server).Kill, (*redistest.Server).Restart},
		"hanging": {(*redistest.Server).Pause, (*redistest.Server).Resume},
		"full":    {do("CONFIG", "SET", "maxmemory", "1"), do("CONFIG", "SET", "maxmemory", "0")},
		"no writes": {
			do("CONFIG", "SET", "min-replicas-to-write", "1"), do("CONFIG", "SET", "min-replicas-to-write", "0"),
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := redistest.Start(t)
			in, p := connect(t, Config{URL: server.URL()}), policy(limit("user", 5))
			alice, carol := from(p, "alice", 1), from(p, "carol", 1)
			in.suspend("bob")
			in.read(id("bob"))
			in.fail(2, alice)
			wrong, right := in.admit(alice), in.admit(carol)

			outage.begin(server)
			in.fail(2, alice)
			in.Settle(wrong, limiter.Failure)
			in.Settle(right, limiter.Success)
			same(t, "after five in all", in.look(alice).Reason, limiter.Limited)
			same(t, "a suspended name", in.look(from(p, "bob", 1)).Reason, limiter.Suspended)
			local := in.admit(from(p, "dave", 1))

			is(t, "health", in.Health(), store.ErrUnavailable)
			is(t, "a cached account", in.readError(id("bob")), store.ErrUnavailable)
			is(t, "an update", in.enrol(t.Context(), id("bob")), store.ErrUnavailable)
			_, err := in.Secrets(t.Context())
			is(t, "the secrets", err, store.ErrUnavailable)
			eventually(t, "word of the outage", func() bool { return in.toldOf(store.ErrUnavailable) })

			outage.end(server)
			in.becomes(nil)
			in.Settle(local, limiter.Failure)
			same(t, "the account", in.read(id("bob")).SuspendedUntil, limiter.Never)
			other := connect(t, Config{URL: server.URL()})
			eventually(t, "what was kept to reach the server", func() bool {
				return in.failuresOnServer() == 3 && other.look(carol).Quota.Remaining == 4
			})
			same(t, "left after the three that the server admitted", other.look(alice).Quota.Remaining, 1)
			same(t, "left after one that only an instance admitted", other.look(from(p, "dave", 1)).Quota.Remaining, 4)
		})
	}
}

func TestAwayAtTheStart(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	server.Pause()
	hung := start(t, Config{URL: server.URL()})
	server.Kill()
	away := start(t, Config{URL: server.URL()})
	a := from(policy(limit("user", 1)), "alice", 1)
	for _, in := range []*instance{hung, away} {
		is(t, "an account", in.readError(id("alice")), store.ErrUnavailable)
		in.fail(1, a)
		same(t, "its own count", in.look(a).Reason, limiter.Limited)
	}
	server.Restart()
	hung.becomes(nil)
	away.becomes(nil)
	must(t, hung.enrol(t.Context(), id("alice")))
	same(t, "enrolled", away.read(id("alice")) != nil, true)
}

func TestALateReserveDoesNothing(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	in, a := connect(t, Config{URL: server.URL()}), from(policy(limit("user", 5)), "alice", 1)
	a.Mode = limiter.Spend
	in.admit(a)
	server.Pause()
	in.admit(a)
	time.Sleep(10 * time.Millisecond) // the deadline is in whole milliseconds
	server.Resume()
	in.becomes(nil)
	a.Mode = limiter.Probe
	same(t, "remaining after the one that came in time", in.look(a).Quota.Remaining, 3)
}

func TestOneDamagedRecordIsNoOutage(t *testing.T) {
	server := redistest.Start(t)
	in := connect(t, Config{URL: server.URL()})
	server.Do("SET", "authguard:{shop}:a:alice", "junk")
	is(t, "the account", in.readError(id("alice")), errDamaged)
	is(t, "an update", in.enrol(t.Context(), id("alice")), errDamaged)
	a := from(policy(limit("user", 1)), "alice", 1)
	in.fail(1, a)
	same(t, "its own count", in.look(a).Reason, limiter.Limited)
	same(t, "an outage", in.toldOf(store.ErrUnavailable), false)
	must(t, in.enrol(t.Context(), id("bob")))
}

func TestCacheDoesNotOutliveItsConnection(t *testing.T) {
	server := redistest.Start(t)
	c := Config{URL: server.URL()}
	here, there := connect(t, c), connect(t, c)
	must(t, here.enrol(t.Context(), id("alice")))
	there.read(id("alice"))
	server.Do("CLIENT", "KILL", "TYPE", "normal") // and with it the server's list of what to tell whom
	eventually(t, "the suspension", func() bool {
		return account.UpdateOne(t.Context(), here, id("alice"), func(a *account.Account) error {
			a.SuspendedUntil = limiter.Never
			return nil
		}) == nil
	})
	eventually(t, "the other instance to see it", func() bool {
		a, err := there.Account(t.Context(), id("alice"))
		return err == nil && a.SuspendedUntil == limiter.Never
	})
}

func TestClockIsTheServersAndSteady(t *testing.T) {
	server := redistest.Start(t)
	in := connect(t, Config{URL: server.URL()})
	in.origin.Add(-time.Hour.Milliseconds())
	eventually(t, "the server's time", func() bool { return in.Now() > time.Now().Add(-time.Second).UnixMilli() })
	for range 20 {
		in.checkSoon()
		time.Sleep(checkGap)
		// Both run on this machine, so anything ahead of its clock is jitter.
		same(t, "ahead of the server", in.Now() > time.Now().UnixMilli()+3, false)
	}
}

func TestAfterClose(t *testing.T) {
	in, a := connect(t, Config{URL: redistest.Start(t).URL()}), from(policy(limit("user", 1)), "alice", 1)
	held := in.admit(a)
	must(t, in.Close())
	in.Settle(held, limiter.Failure)
	same(t, "its own count", in.look(a).Reason, limiter.Limited)
	is(t, "an account", in.readError(id("alice")), store.ErrUnavailable)
}
