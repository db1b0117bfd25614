package authguard

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/caddyserver/caddy/v2"
	"go.uber.org/zap"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/keys"
	"github.com/caddyauthguard/caddy-authguard/internal/rotation"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/internal/store/local"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis"
)

const (
	boltStore   = "bolt"
	memoryStore = "memory"
	redisStore  = "redis"

	// redisPoll is how often a waiting attempt asks for a place that another instance holds.
	redisPoll = 20 * time.Millisecond
	// accountSearch is how long a reload looks for an account in the store that it leaves.
	accountSearch = 2 * time.Second
)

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

func (o *storeOption) check() error {
	switch {
	case o.Type == redisStore && o.URL == "":
		return errors.New("store redis needs a URL")
	case o.Type != redisStore && o.redisOption != redisOption{}:
		return errors.New("only store redis takes a URL, a prefix, passwords or certificates")
	case o.Path != "" && cmp.Or(o.Type, boltStore) != boltStore:
		return errors.New("only store bolt takes a path")
	}
	return checkChoice("store", o.Type, boltStore, memoryStore, redisStore)
}

func dataFile(name string) string { return filepath.Join(caddy.AppDataDir(), appName, name) }

// expand fills in placeholders and defaults, so that equal options mean one store.
func (o *storeOption) expand() (err error) {
	for _, text := range []*string{&o.Path, &o.URL, &o.Prefix, &o.Username, &o.Password, &o.SentinelPassword, &o.CAFile} {
		if *text, err = expandGlobal(*text); err != nil {
			return fmt.Errorf("store: %w", err)
		}
	}
	switch o.Type = cmp.Or(o.Type, boltStore); o.Type {
	case boltStore:
		o.Path, err = filepath.Abs(cmp.Or(o.Path, dataFile("state.db")))
	case redisStore:
		err = o.redis().Validate()
	}
	return err
}

func (o *storeOption) redis() redis.Config {
	return redis.Config{
		URL: o.URL, Prefix: o.Prefix, Username: o.Username, Password: o.Password,
		SentinelPassword: o.SentinelPassword, CAFile: o.CAFile, MarkerFile: dataFile("redis.marker"),
	}
}

// open takes the store from the pool, or opens it, and makes the ring that reads it.
func (a *App) open() error {
	generated, err := a.readKey()
	if err != nil {
		return err
	}
	value, _, err := pool.LoadOrNew(a.Store, func() (caddy.Destructor, error) { return a.openAnew(generated) })
	if err != nil {
		return err
	}
	a.opened = value.(pooled).opened
	if a.key = cmp.Or(generated, a.generated); a.key == "" && len(a.secrets) == 0 {
		return a.errNoKey()
	}
	a.ring, err = a.ringFor(a.key)
	return err
}

func (a *App) openAnew(generated string) (_ caddy.Destructor, err error) {
	o := &opened{generated: generated}
	if generated == "" {
		if o.generated, err = a.generateKey(); err != nil {
			return nil, err
		}
	}
	ring, err := keys.New(a.secretsWith(o.generated)...)
	if err != nil {
		return nil, err
	}
	logger := a.logger
	options := store.Options{
		MaxKeys: cmp.Or(a.MaxKeys, defaultMaxKeys),
		Verify:  rotation.Verify(ring),
		Warn:    func(message string) { logger.Warn(message) },
		Failed: func(err error) {
			if log := o.report.Load(); log != nil {
				log.Fold(audit.Entry{Event: audit.StoreFailed, Err: err})
			} else {
				logger.Named("audit").Error(audit.StoreFailed, zap.Error(err))
			}
		},
	}
	if a.Store.Type == redisStore {
		o.queue.Poll = redisPoll
		options.ExpectAccounts = activeApp().mayHaveAccounts()
		o.store, err = redis.Open(a.Store.redis(), options)
	} else {
		o.store, err = local.Open(a.Store.Path, options)
	}
	return pooled{o}, err
}

// mayHaveAccounts reports whether a's gates have an account, or a store that cannot tell. The app may be nil.
func (a *App) mayHaveAccounts() bool {
	if a == nil || len(a.guards.gates) == 0 {
		return false
	}
	ctx, cancel := context.WithTimeout(a.ctx, accountSearch)
	defer cancel()
	found := false
	err := a.store.EachAccount(ctx, func(*account.Account) {
		found = true
		cancel()
	})
	return found || err != nil
}
