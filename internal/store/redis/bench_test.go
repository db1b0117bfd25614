package redis

import (
	"context"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/internal/store/local"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// BenchmarkSignedIn is the store's share of one signed-in request: a Probe and a read of the account.
func BenchmarkSignedIn(b *testing.B) {
	memory, err := local.Open("", store.Options{MaxKeys: 10_000})
	must(b, err)
	defer func() { must(b, memory.Close()) }()
	for name, s := range map[string]store.Store{"memory": memory, "redis": connect(b, Config{URL: redistest.Start(b).URL()})} {
		b.Run(name, func(b *testing.B) {
			a, ctx := probe(from(loginPolicy(), "alice", 1)), b.Context()
			must(b, account.UpdateOne(ctx, s, id("alice"), func(*account.Account) error { return nil }))
			b.ReportAllocs()
			for b.Loop() {
				if !s.Reserve(ctx, &a).Clean {
					s.Settle(&a, limiter.Success)
				}
				if _, err := s.Account(ctx, id("alice")); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

// BenchmarkFailedLogin makes each login under a new name and address, so each leaves three counts.
func BenchmarkFailedLogin(b *testing.B) {
	server := redistest.Start(b)
	in, p := connect(b, Config{URL: server.URL()}), loginPolicy()
	report, n := server.Meter(b), 0
	for b.Loop() {
		n++
		a := from(p, "user"+strconv.Itoa(n), 0)
		a.Addr = netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)})
		in.fail(1, a)
	}
	report(n)
	same(b, "an outage", in.toldOf(store.ErrUnavailable), false)
}

// BenchmarkManyAccounts is the store's share of an import, a restore, a listing and an unlock, with 100,000 accounts of about 900 bytes.
func BenchmarkManyAccounts(b *testing.B) {
	server := redistest.Start(b)
	in, ids := connect(b, Config{URL: server.URL()}), make([]account.ID, 100_000)
	for i := range ids {
		ids[i] = id(strconv.Itoa(i))
	}
	write := func(ctx context.Context) error {
		return in.Update(ctx, ids, func(_ int, a *account.Account) error {
			a.Recovery = slices.Repeat([]string{a.Hash("recovery")}, 18)
			return nil
		})
	}
	must(b, write(b.Context()))
	for name, work := range map[string]func() error{
		"import":  func() error { return write(b.Context()) },
		"restore": func() error { return write(store.Restoring(b.Context())) },
		"list":    func() error { return in.EachAccount(b.Context(), func(*account.Account) {}) },
		"unlock": func() error {
			_, err := in.Clear(b.Context(), limiter.Selector{Realm: realm, Who: 1})
			return err
		},
	} {
		b.Run(name, func(b *testing.B) {
			server.Do("SLOWLOG", "RESET")
			for b.Loop() {
				must(b, work())
			}
			if slow := strings.Fields(server.Do("SLOWLOG", "GET", "1")); len(slow) > 2 { // number, time, microseconds
				stall, err := strconv.ParseFloat(slow[2], 64)
				must(b, err)
				b.ReportMetric(stall/1000, "stall-ms")
			}
		})
	}
}
