package authguard

import (
	"sync/atomic"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/floor"
	"github.com/caddyauthguard/caddy-authguard/internal/recent"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// pool carries state from one configuration to the next.
var pool = caddy.NewUsagePool()

type processKey struct{}

// process is what outlives a reload, whichever store is configured.
type process struct {
	metrics *audit.Metrics
	floor   floor.Floor
	recent  *recent.Logins
	// devices deals out the slots of device cookies.
	devices atomic.Uint32
}

func acquireProcess() *process {
	stats := func() (keys int, evictions uint64) {
		if a := activeApp(); a != nil && a.ready.Load() {
			return a.store.Table().Stats()
		}
		return 0, 0
	}
	p, _ := pool.LoadOrStore(processKey{}, &process{recent: recent.New(), metrics: audit.NewMetrics(
		func() float64 { keys, _ := stats(); return float64(keys) },
		func() float64 { _, evictions := stats(); return float64(evictions) },
	)})
	return p.(*process)
}

// opened is a store with what lives as long as it does.
type opened struct {
	store   store.Store
	queue   limiter.Queue
	toucher account.Toucher
	// generated is the secret that was made for the store, if any. A reload needs it when there is no key file.
	generated string
	// report is the audit log of the running configuration.
	report atomic.Pointer[audit.Log]
}

// pooled closes a store once no configuration uses it.
type pooled struct{ *opened }

// Destruct implements caddy.Destructor.
func (p pooled) Destruct() error { return p.store.Close() }
