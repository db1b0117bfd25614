package caddyhost

import (
	"github.com/caddyserver/caddy/v2"

	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/passed"
	"github.com/caddyauthguard/caddy-authguard/internal/state"
)

// pool carries state from one configuration to the next.
var pool = caddy.NewUsagePool()

type processKey struct{}

// AcquireProcess gives what outlives reloads. Its metrics read the state that active gives, which may be nil.
func AcquireProcess(active func() *state.State) *state.Process {
	stats := func() (keys int, evictions uint64) {
		if s := active(); s != nil {
			return s.Store.Table().Stats()
		}
		return 0, 0
	}
	p, _ := pool.LoadOrStore(processKey{}, state.NewProcess(audit.NewMetrics(
		func() float64 { keys, _ := stats(); return float64(keys) },
		func() float64 { _, evictions := stats(); return float64(evictions) },
	)))
	return p.(*state.Process)
}

// ReleaseProcess undoes AcquireProcess.
func ReleaseProcess() { _, _ = pool.Delete(processKey{}) } // it has nothing to close

// pooled closes a store once no configuration uses it.
type pooled struct{ *state.Opened }

// Destruct implements caddy.Destructor.
func (p pooled) Destruct() error {
	passed.Orphan(p.Store)
	return p.Store.Close()
}

// ShareStore gives the store that another configuration has open, or else opens it.
func ShareStore(o state.StoreOptions, open func() (*state.Opened, error)) (*state.Opened, error) {
	value, _, err := pool.LoadOrNew(o, func() (caddy.Destructor, error) {
		opened, err := open()
		return pooled{opened}, err
	})
	if err != nil {
		return nil, err
	}
	return value.(pooled).Opened, nil
}

// ReleaseStore undoes ShareStore, and says whether that closed the store.
func ReleaseStore(o state.StoreOptions) (last bool, err error) { return pool.Delete(o) }
