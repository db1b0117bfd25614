package redis

import (
	"net/netip"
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

func figure(b *testing.B, server *redistest.Server, names ...string) (sum float64) {
	info := server.Do("INFO")
	for _, name := range names {
		_, rest, _ := strings.Cut(info, "\n"+name+":")
		n, err := strconv.ParseFloat(strings.Fields(rest)[0], 64)
		must(b, err)
		sum += n
	}
	return sum
}

// BenchmarkFailedLogin makes each login under a new name and address, so each leaves three counts.
func BenchmarkFailedLogin(b *testing.B) {
	server := redistest.Start(b)
	in, p := connect(b, Config{URL: server.URL()}), loginPolicy()
	figures := map[string]func() float64{
		"server-µs/op": func() float64 { return 1e6 * figure(b, server, "used_cpu_sys", "used_cpu_user") },
		"commands/op":  func() float64 { return figure(b, server, "total_commands_processed") },
		"server-B/op":  func() float64 { return figure(b, server, "used_memory") },
	}
	before, n := map[string]float64{}, 0
	for unit, read := range figures {
		before[unit] = read()
	}
	for b.Loop() {
		n++
		a := from(p, "user"+strconv.Itoa(n), 0)
		a.Addr = netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)})
		in.fail(1, a)
	}
	for unit, read := range figures {
		b.ReportMetric((read()-before[unit])/float64(n), unit)
	}
	same(b, "an outage", in.toldOf(store.ErrUnavailable), false)
}
