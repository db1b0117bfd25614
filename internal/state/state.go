// Package state is what every guard of a configuration works with: the store,
// the keys, the audit log and the mailer. It opens them and keeps them up.
package state

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/floor"
	"github.com/caddyauthguard/caddy-authguard/internal/keys"
	"github.com/caddyauthguard/caddy-authguard/internal/mailer"
	"github.com/caddyauthguard/caddy-authguard/internal/notify"
	"github.com/caddyauthguard/caddy-authguard/internal/page"
	"github.com/caddyauthguard/caddy-authguard/internal/rotation"
	"github.com/caddyauthguard/caddy-authguard/internal/seen"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/internal/witness"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// Process is what outlives a reload, whichever store is configured.
type Process struct {
	Metrics *audit.Metrics
	// Rejections holds back those of opaque guards.
	Rejections floor.Floor
	Seen       *seen.Logins
	// Passwords is kept here, and not with a store, since it must never leave this process's memory.
	Passwords *limiter.Passwords
	// Fleeting has a secret that is never stored, so nobody can test guesses against a stored hash that it made.
	Fleeting *keys.Ring
	// DeviceSlots deals out the slots of device cookies.
	DeviceSlots atomic.Uint32

	witness witness.Witness
}

// NewProcess gives a Process with nothing in it yet.
func NewProcess(metrics *audit.Metrics) *Process {
	var key [32]byte
	_, _ = rand.Read(key[:])                 // never fails
	fleeting, _ := keys.New(keys.Generate()) // only a short secret fails
	return &Process{Metrics: metrics, Seen: seen.New(), Passwords: limiter.NewPasswords(key), Fleeting: fleeting}
}

// Opened is a store with what lives as long as it does, which may be over several configurations.
type Opened struct {
	Store   store.Store
	Queue   limiter.Queue
	Toucher account.Toucher
	// generated is the secret that was made for the store, if any. A reload needs it when there is no key file.
	generated string
	// report and watch are those of the running configuration.
	report atomic.Pointer[audit.Log]
	watch  atomic.Pointer[witness.Watch]
}

// State belongs to one configuration. Opened, Ring, Log and Watch are set by Start.
type State struct {
	*Process
	*Opened
	Ring   *keys.Ring
	Log    *audit.Log
	Watch  *witness.Watch // nil for a store in memory
	Mailer *mailer.Mailer // nil if there is no mail server
	Brand  *page.Brand

	config   Config
	notifier *notify.Notifier // nil if there is no webhook
	logger   *zap.Logger
	key      string // the generated secret, or ""
	isActive func() bool
	keeper   *rotation.Keeper
	stop     context.CancelFunc
	upkeep   sync.WaitGroup
}

// New takes a Config whose placeholders have been expanded. It opens nothing.
func New(c Config, logger *zap.Logger) (_ *State, err error) {
	s := &State{config: c, logger: logger}
	if err := s.config.complete(); err != nil {
		return nil, err
	}
	if c.Notify != "" {
		if s.notifier, err = notify.New(c.Notify, logger); err != nil {
			return nil, err
		}
	}
	if c.SMTP != nil {
		s.Mailer, err = mailer.New(c.SMTP.URL, c.SMTP.From)
	}
	return s, err
}

// Host is what a State needs of the server as it starts.
type Host struct {
	// Share gives the Opened that some configuration has for these options, or else a new one.
	Share func(StoreOptions, func() (*Opened, error)) (*Opened, error)
	// IsActive reports whether the configuration has become the running one.
	IsActive func() bool
	// Witness has what only the server knows. The State fills in the rest.
	Witness witness.Config
	Emit    func(event string, data map[string]any)
}

// Start opens the store and the audit log.
func (s *State) Start(ctx context.Context, host Host) error {
	if err := s.open(ctx, host); err != nil {
		return err
	}
	s.keeper = rotation.New(s.Store, s.Ring, s.logger)
	if err := s.keeper.Begin(ctx); err != nil {
		return err
	}
	o := audit.Options{Logger: s.logger.Named("audit"), Metrics: s.Metrics, Emit: host.Emit}
	if s.config.LogNames == "hash" {
		o.HashName = func(name string) string { return hex.EncodeToString(s.Ring.MAC(keys.LogName, limiter.Fold(name))[:8]) }
	}
	if s.notifier != nil {
		o.Notify = s.notifier.Add
	}
	s.Log = audit.New(o)
	s.report.CompareAndSwap(nil, s.Log)
	s.isActive = host.IsActive
	s.beginWatch(ctx, host.Witness)
	return nil
}

// Close ends the upkeep, and gives the store up through release, which says whether that closed it.
// It also follows a Start that failed, or none.
func (s *State) Close(served bool, release func(StoreOptions) (last bool, err error)) (err error) {
	if s.stop != nil {
		s.stop()
		s.upkeep.Wait()
	}
	if s.Mailer != nil {
		s.Mailer.Close()
	}
	if s.Opened != nil {
		var last bool
		if last, err = release(s.config.Store); last && served {
			err = errors.Join(err, s.rescueKey())
		}
	}
	if s.Log != nil {
		s.Log.Close()
	}
	if s.notifier != nil {
		s.notifier.Close()
	}
	return err
}
