package authguard

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyevents"
	"go.uber.org/zap"

	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/keys"
	"github.com/caddyauthguard/caddy-authguard/internal/mailer"
	"github.com/caddyauthguard/caddy-authguard/internal/operate"
	"github.com/caddyauthguard/caddy-authguard/internal/rotation"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

func init() {
	caddy.RegisterModule(new(App))
	caddy.RegisterModule(new(Throttle))
	caddy.RegisterModule(new(Gate))
}

const (
	appName        = "authguard"
	defaultMaxKeys = 1_000_000
	minMaxKeys     = 16
	// startWait is how long a request waits for the store to open.
	startWait = 10 * time.Second
)

var errNotStarted = errors.New("authguard has not started")

// App holds what all auth_throttle and mfa_gate handlers share: the store, the
// secret, the audit log and the metrics. It needs no configuration.
type App struct {
	// Where counts and accounts are kept. Default: a bolt file in Caddy's data folder.
	Store storeOption `json:"store,omitzero"`

	// The secret that all keys derive from, then any older ones that stored data
	// may still need. Each is text, {env.X} or {file.X}, of 16 bytes or more.
	// Default: a generated key file beside the bolt file. Without the secret,
	// the store cannot be read.
	Secret []string `json:"secret,omitempty"`

	// The most counts to keep, at 90 to 150 bytes each. Default: 1000000.
	MaxKeys int `json:"max_keys,omitempty"`

	// "plain" (the default) logs user names as typed; "hash" logs a keyed hash.
	LogNames string `json:"log_names,omitempty"`

	// The mail server, for emailed codes and notices. Default: none, and no mail.
	SMTP *smtpOption `json:"smtp,omitempty"`

	ctx     caddy.Context
	logger  *zap.Logger
	events  *caddyevents.App
	secrets []string
	mailer  *mailer.Mailer
	process *process
	guards  guards
	warned  sync.Map

	// What follows is set by Start, and may be used once await has returned nil.
	*opened
	key  string // the generated secret, or ""
	ring *keys.Ring
	log  *audit.Log

	ready   atomic.Bool
	started chan struct{}
	stop    context.CancelFunc
	upkeep  sync.WaitGroup
}

type smtpOption struct {
	// smtps://user:password@host:port, or smtp://, which requires STARTTLS off
	// loopback. It may hold {env.X} and {file.X}.
	URL string `json:"url"`

	// The sender's address.
	From string `json:"from"`
}

// CaddyModule implements caddy.Module.
func (*App) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: appName, New: func() caddy.Module { return new(App) }}
}

func (a *App) check() error {
	if a.MaxKeys != 0 && a.MaxKeys < minMaxKeys {
		return fmt.Errorf("max_keys must be at least %d", minMaxKeys)
	}
	return cmp.Or(a.Store.check(), checkChoice("log_names", a.LogNames, "plain", "hash"))
}

// Provision implements caddy.Provisioner. It opens nothing, since `caddy
// validate` runs it beside the live server.
func (a *App) Provision(ctx caddy.Context) error {
	a.ctx, a.logger, a.started = ctx, ctx.Logger(), make(chan struct{})
	if err := a.check(); err != nil {
		return err
	}
	if err := cmp.Or(a.Store.expand(), a.expandSecrets(), a.SMTP.connect(&a.mailer)); err != nil {
		return err
	}
	events, err := ctx.App("events")
	if err != nil {
		return err
	}
	a.events = events.(*caddyevents.App)
	a.process = acquireProcess()
	return a.process.metrics.Register(ctx.GetMetricsRegistry())
}

func (o *smtpOption) connect(m **mailer.Mailer) error {
	if o == nil {
		return nil
	}
	url, urlErr := expandGlobal(o.URL)
	from, fromErr := expandGlobal(o.From)
	err := cmp.Or(urlErr, fromErr)
	if err != nil {
		return fmt.Errorf("smtp: %w", err)
	}
	*m, err = mailer.New(url, from)
	return err
}

// Start implements caddy.App.
func (a *App) Start() error {
	if err := a.open(); err != nil {
		return err
	}
	keeper := rotation.New(a.store, a.ring, a.logger)
	if err := keeper.Begin(a.ctx); err != nil {
		return err
	}
	a.log = audit.New(a.auditOptions())
	a.report.CompareAndSwap(nil, a.log)
	if err := a.guards.start(); err != nil {
		return err
	}
	a.survey()

	ctx, stop := context.WithCancel(context.Background())
	a.stop = stop
	a.upkeep.Go(func() { a.keepUp(ctx, keeper) })
	if old := activeApp(); old != nil && old.opened != a.opened {
		// The HTTP app serves a configuration that may yet fail. Its store knows none of the running one's locks and accounts.
		a.upkeep.Go(func() { a.serveOnceActive(ctx) })
	} else {
		a.serve()
	}
	return nil
}

func (a *App) serve() {
	a.ready.Store(true)
	close(a.started)
}

func (a *App) auditOptions() audit.Options {
	o := audit.Options{
		Logger:  a.logger.Named("audit"),
		Metrics: a.process.metrics,
		Emit:    a.emit,
	}
	if a.LogNames == "hash" {
		o.HashName = func(name string) string { return hex.EncodeToString(a.ring.MAC(keys.LogName, limiter.Fold(name))[:8]) }
	}
	return o
}

// emit hands the event of a request that has outlived a reload to the
// new configuration, since Caddy calls no subscriber of one that has ended.
func (a *App) emit(event string, data map[string]any) {
	if a.ctx.Err() != nil {
		a = cmp.Or(activeApp(), a)
	}
	a.events.Emit(a.ctx, event, data)
}

// Stop implements caddy.App. Requests may still be draining, so the work is Cleanup's.
func (a *App) Stop() error { return nil }

// Cleanup implements caddy.CleanerUpper. It also follows a failed Provision or Start.
func (a *App) Cleanup() error {
	if a.stop != nil {
		a.stop()
		a.upkeep.Wait()
	}
	if a.mailer != nil {
		a.mailer.Close()
	}
	var err error
	if a.opened != nil {
		var last bool
		if last, err = pool.Delete(a.Store); last {
			err = errors.Join(err, a.rescueKey())
		}
	}
	if a.log != nil {
		a.log.Close()
	}
	if a.process != nil {
		_, _ = pool.Delete(processKey{}) // it has nothing to close
	}
	return err
}

// await waits for Start, which may come after the HTTP app's. If the configuration fails, its context ends.
func (a *App) await(ctx context.Context) error {
	if a.ready.Load() {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, startWait)
	defer cancel()
	select {
	case <-a.started:
	case <-a.ctx.Done():
	case <-ctx.Done():
	}
	if !a.ready.Load() {
		return errNotStarted
	}
	return nil
}

func (a *App) operator(ctx context.Context) (*operate.Operator, error) {
	if err := a.await(ctx); err != nil {
		return nil, err
	}
	return &operate.Operator{Store: a.store, Ring: a.ring, Log: a.log, Guards: &a.guards}, nil
}

// appOf gives a handler its app, which Caddy makes if none is configured.
func appOf(ctx caddy.Context) (*App, error) {
	app, err := ctx.App(appName)
	if err != nil {
		return nil, err
	}
	return app.(*App), nil
}

// activeApp is the app of the running configuration, or nil.
func activeApp() *App {
	found, _ := caddy.ActiveContext().AppIfConfigured(appName) // an error means that there is none
	app, _ := found.(*App)
	return app
}

var (
	_ caddy.App          = (*App)(nil)
	_ caddy.Provisioner  = (*App)(nil)
	_ caddy.CleanerUpper = (*App)(nil)
)
