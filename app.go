package authguard

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyevents"
	"go.uber.org/zap"

	"github.com/caddyauthguard/caddy-authguard/internal/caddyhost"
	"github.com/caddyauthguard/caddy-authguard/internal/check"
	"github.com/caddyauthguard/caddy-authguard/internal/gate"
	"github.com/caddyauthguard/caddy-authguard/internal/realm"
	"github.com/caddyauthguard/caddy-authguard/internal/request"
	"github.com/caddyauthguard/caddy-authguard/internal/state"
	"github.com/caddyauthguard/caddy-authguard/internal/warn"
	"github.com/caddyauthguard/caddy-authguard/internal/witness"
)

const (
	// startWait is how long a request waits for the store to open.
	startWait = 10 * time.Second
	// activePoll is short, since requests wait meanwhile.
	activePoll = 2 * time.Millisecond
)

var errNotStarted = errors.New("authguard has not started")

// App holds what all auth_throttle and mfa_gate handlers share: the store, the
// secret, the audit log and the metrics. It needs no configuration.
type App struct {
	// Where counts and accounts are kept. Default: a bolt file in Caddy's data folder.
	Store storeOption `json:"store,omitzero"`

	// Refuse to start if the store does not exist, rather than create an empty one in
	// which a password alone could enrol. Set it once the store is there. Default: false.
	RequireStore bool `json:"require_store,omitempty"`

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

	// A webhook of ntfy, Slack or Discord that is told of locks, limits, enrolments,
	// resets and store faults. It may hold {env.X} and {file.X}. Default: none.
	Notify string `json:"notify,omitempty"`

	// Your name, logo and colour on every page and mail. Default: none.
	Brand brandOption `json:"brand,omitzero"`

	// Profiles of apps with a login of their own, by name, beside the built-in ones.
	Apps profiles `json:"apps,omitempty"`

	ctx    caddy.Context
	events *caddyevents.App
	// state may be used once await has returned nil.
	state  *state.State
	realms *realm.Set
	gates  []*gate.Gate
	sites  []check.Site

	ready   atomic.Bool
	started chan struct{}
}

// storeOption's texts may all hold {env.X} and {file.X}.
type storeOption struct {
	// "bolt" (the default) keeps state in the process and in a file. "memory"
	// loses everything at a restart. "redis" shares it between instances, costs
	// a round trip a decision, and needs a secret.
	Type string `json:"type,omitempty"`

	// The bolt file. Default: authguard/state.db in Caddy's data folder.
	Path string `json:"path,omitempty"`

	redisOption
}

type redisOption struct {
	// redis:// or rediss://. With ?master_set=<name> the addresses are sentinels; a Cluster is detected.
	URL string `json:"url,omitempty"`

	// The start of every Redis key. Default: "authguard:".
	Prefix string `json:"prefix,omitempty"`

	// These take the place of the ones in the URL, and need no escaping.
	Username string `json:"username,omitempty"`
	Password string `json:"password,omitempty"`

	// The sentinels' own password. Default: none.
	SentinelPassword string `json:"sentinel_password,omitempty"`

	// Certificates to trust for rediss://, in place of the system's.
	CAFile string `json:"ca_file,omitempty"`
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

func (a *App) config() *state.Config {
	c := &state.Config{
		Store:        state.StoreOptions{Type: a.Store.Type, Path: a.Store.Path, Redis: state.RedisOptions(a.Store.redisOption)},
		RequireStore: a.RequireStore,
		Secrets:      slices.Clone(a.Secret), MaxKeys: a.MaxKeys, LogNames: a.LogNames, Notify: a.Notify, Folder: filepath.Join(caddy.AppDataDir(), appName),
	}
	if a.SMTP != nil {
		c.SMTP = new(state.SMTP(*a.SMTP))
	}
	return c
}

// Provision implements caddy.Provisioner. It opens nothing, since `caddy
// validate` runs it beside the live server.
func (a *App) Provision(ctx caddy.Context) (err error) {
	a.ctx, a.started = ctx, make(chan struct{})
	c := a.config()
	if err := cmp.Or(c.Check(), a.Apps.check(), c.Expand(caddyhost.ExpandGlobal)); err != nil {
		return err
	}
	events, err := ctx.App("events")
	if err != nil {
		return err
	}
	a.events = events.(*caddyevents.App)
	if a.state, err = state.New(*c, ctx.Logger()); err != nil {
		return err
	}
	if a.state.Brand, err = a.Brand.load(); err != nil {
		return err
	}
	a.state.Process = caddyhost.AcquireProcess(activeState)
	a.realms = realm.NewSet(a.state, &warn.Log{Logger: ctx.Logger()})
	return a.state.Metrics.Register(ctx.GetMetricsRegistry())
}

// activeState is that of the running configuration, or nil.
func activeState() *state.State {
	if a := activeApp(); a != nil && a.ready.Load() {
		return a.state
	}
	return nil
}

// Start implements caddy.App.
func (a *App) Start() error {
	old := activeApp()
	err := a.state.Start(a.ctx, state.Host{
		Share: caddyhost.ShareStore, Emit: a.emit, IsActive: func() bool { return activeApp() == a },
		Witness: witness.Config{
			Sites: caddyhost.GatedSites(a.ctx), Gated: a.realms.GatedRealms(), Local: caddy.DefaultStorage, Shared: a.ctx.Storage(),
		},
	})
	if err != nil {
		return err
	}
	caddyhost.Sites(a.ctx, placeGuard)
	if err := cmp.Or(gate.Start(a.gates), caddyhost.EachPlace(a.ctx, placeProfile)); err != nil {
		return err
	}
	a.survey()

	a.state.KeepUp()
	if old != nil && old.state.Opened != a.state.Opened {
		// The HTTP app serves a configuration that may yet fail. Its store knows none of the running one's locks and accounts.
		go a.serveOnceActive()
	} else {
		a.serve()
	}
	return nil
}

// serveOnceActive polls, since Caddy does not tell an app that its configuration has become the running one.
func (a *App) serveOnceActive() {
	for activeApp() != a {
		select {
		case <-a.ctx.Done():
			return
		case <-time.After(activePoll):
		}
	}
	a.serve()
}

func (a *App) serve() {
	a.ready.Store(true)
	close(a.started)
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
	if a.realms == nil {
		return nil
	}
	defer caddyhost.ReleaseProcess()
	return a.state.Close(a.ready.Load(), caddyhost.ReleaseStore)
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

// admits is await for a gate, which answers by itself, since an error route may lead to the app.
func (a *App) admits(w http.ResponseWriter, r *http.Request, q *caddyhost.Request) bool {
	if request.IsEarly(r) {
		q.RefuseEarly(w)
		return false
	}
	err := a.await(r.Context())
	if err != nil {
		a.realms.Warnings.Logger.Error("mfa_gate refused a request", zap.Error(err))
		q.Answered = true
		http.Error(w, "Sign-in is unavailable. Please try again in a moment.", http.StatusServiceUnavailable)
	}
	return err == nil
}

var (
	_ caddy.App          = (*App)(nil)
	_ caddy.Provisioner  = (*App)(nil)
	_ caddy.CleanerUpper = (*App)(nil)
)
