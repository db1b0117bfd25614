package faults

import (
	"fmt"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/internal/store/local"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// BenchmarkRestart times a start with a million stored keys, from the new process to its first decision.
func BenchmarkRestart(b *testing.B) {
	const keys, maxKeys = 1_000_000, 1_100_000 // shards fill unevenly
	caddy := rig.New(b, config{app: fmt.Sprint("store bolt {$DIR}/state.db\nsecret \"the secret of this benchmark\"\nmax_keys ", maxKeys)}.String())
	file := filepath.Join(caddy.Dir, "state.db")
	s, err := local.Open(file, store.Options{MaxKeys: maxKeys})
	rig.Must(b, err)
	policy := limiter.NewPolicy(limiter.Policy{Realm: "default", Action: "custom", Rules: []limiter.Rule{
		{By: limiter.ByUser, Key: "user", Failures: allowed, Lock: time.Hour, Forget: 24 * time.Hour},
	}})
	// Names have from one failure to a lock.
	for i := range keys {
		a := &limiter.Attempt{Policy: policy, Name: limiter.NameOf("default", fmt.Sprint("user", i)), Addr: netip.MustParseAddr("192.0.2.1"), Mode: limiter.Spend}
		for range 1 + i%allowed {
			s.Reserve(b.Context(), a)
		}
	}
	held, _ := s.Table().Stats()
	rig.Must(b, s.Close())
	info, err := os.Stat(file)
	rig.Must(b, err)

	for b.Loop() {
		caddy.Restart()
		caddy.Client().With("User", fmt.Sprint("user", keys-1)).Get("/login").Want(http.StatusTooManyRequests)
		b.StopTimer()
		caddy.Stop()
		b.StartTimer()
	}
	b.ReportMetric(b.Elapsed().Seconds()/float64(b.N), "s/start")
	b.ReportMetric(float64(held), "keys")
	b.ReportMetric(float64(info.Size())/(1<<20), "MiB")
}
