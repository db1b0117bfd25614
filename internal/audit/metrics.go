package audit

import (
	"errors"
	"fmt"

	"github.com/prometheus/client_golang/prometheus"
)

// Metrics holds the counters, none labelled by user or address. It outlives
// reloads, so that they do not reset the counts.
type Metrics struct {
	attempts, mfa      *prometheus.CounterVec
	locks, storeErrors prometheus.Counter
	reached, hammered  prometheus.Counter
	keys               prometheus.GaugeFunc
	evictions          prometheus.CounterFunc
}

// NewMetrics returns unregistered metrics. It calls keys and evictions at each scrape.
func NewMetrics(keys func() float64, evictions func() float64) *Metrics {
	named := func(name, help string) prometheus.CounterOpts {
		return prometheus.CounterOpts{Namespace: "caddy", Subsystem: "authguard", Name: name, Help: help}
	}
	return &Metrics{
		attempts:    prometheus.NewCounterVec(named("attempts_total", "Attempts seen by auth_throttle."), []string{"action", "outcome"}),
		mfa:         prometheus.NewCounterVec(named("mfa_total", "Second factors checked by mfa_gate."), []string{"factor", "outcome"}),
		locks:       prometheus.NewCounter(named("locks_total", "Locks begun.")),
		reached:     prometheus.NewCounter(named("limits_reached_total", "Times that a limit started to refuse.")),
		hammered:    prometheus.NewCounter(named("limits_hammered_total", "Times that an address kept guessing while a limit refused it.")),
		storeErrors: prometheus.NewCounter(named("store_errors_total", "Store operations that failed.")),
		keys:        prometheus.NewGaugeFunc(prometheus.GaugeOpts(named("keys", "Keys that the limiter holds.")), keys),
		evictions:   prometheus.NewCounterFunc(named("evictions_total", "Keys dropped to stay within max_keys."), evictions),
	}
}

// Register adds the metrics to r, unless r has these very ones already.
func (m *Metrics) Register(r prometheus.Registerer) error {
	for _, c := range []prometheus.Collector{m.attempts, m.mfa, m.locks, m.reached, m.hammered, m.storeErrors, m.keys, m.evictions} {
		err := r.Register(c)
		var twice prometheus.AlreadyRegisteredError
		if err == nil || errors.As(err, &twice) && twice.ExistingCollector == c {
			continue
		}
		return fmt.Errorf("registering authguard metrics: %w", err)
	}
	return nil
}

// Attempts returns a counter of caddy_authguard_attempts_total.
func (m *Metrics) Attempts(action, outcome string) prometheus.Counter {
	return m.attempts.WithLabelValues(action, outcome)
}

// MFA returns a counter of caddy_authguard_mfa_total. A Log moves it for MFASucceeded and MFAFailed.
func (m *Metrics) MFA(factor, outcome string) prometheus.Counter {
	return m.mfa.WithLabelValues(factor, outcome)
}

func (m *Metrics) observe(e *Entry) {
	switch e.Event {
	case LimitReached:
		m.reached.Inc()
	case LimitHammered:
		m.hammered.Inc()
	case Locked:
		m.locks.Inc()
	case StoreFailed:
		m.storeErrors.Inc()
	case MFASucceeded:
		m.MFA(e.Factor, "success").Inc()
	case MFAFailed:
		m.MFA(e.Factor, e.Reason).Inc()
	}
}
