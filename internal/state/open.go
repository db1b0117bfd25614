package state

import (
	"cmp"
	"context"
	"time"

	"go.uber.org/zap"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/keys"
	"github.com/caddyauthguard/caddy-authguard/internal/rotation"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/internal/store/local"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis"
)

// redisPoll is how often a waiting attempt asks for a place that another instance holds.
const redisPoll = 20 * time.Millisecond

// open shares or opens the store, and makes the ring that reads it.
func (s *State) open(ctx context.Context, host Host) error {
	generated, err := s.readKey()
	if err != nil {
		return err
	}
	s.Opened, err = host.Share(s.config.Store, func() (*Opened, error) { return s.openAnew(generated) })
	if err != nil {
		return err
	}
	s.key = cmp.Or(generated, s.generated)
	if s.key == "" && len(s.config.Secrets) == 0 {
		return s.errNoKey()
	}
	s.Ring, err = s.ringFor(ctx, s.key)
	return err
}

func (s *State) openAnew(generated string) (_ *Opened, err error) {
	o := &Opened{generated: generated}
	if generated == "" {
		if o.generated, err = s.generateKey(); err != nil {
			return nil, err
		}
	}
	ring, err := keys.New(s.secretsWith(o.generated)...)
	if err != nil {
		return nil, err
	}
	logger := s.logger
	options := store.Options{
		MaxKeys:   s.config.MaxKeys,
		MustExist: s.config.RequireStore,
		Created: func(id account.ID) {
			if watch := o.watch.Load(); watch != nil {
				watch.Created(id)
			}
		},
		Verify: rotation.Verify(ring),
		Warn:   func(message string) { logger.Warn(message) },
		Failed: func(err error) {
			if log := o.report.Load(); log != nil {
				log.Fold(audit.Entry{Event: audit.StoreFailed, Err: err})
			} else {
				logger.Named("audit").Error(audit.StoreFailed, zap.Error(err))
			}
		},
	}
	if s.config.Store.Type == Redis {
		o.Queue.Poll = redisPoll
		o.Store, err = redis.Open(s.config.redis(), options)
	} else {
		o.Store, err = local.Open(s.config.Store.Path, options)
	}
	return o, err
}
