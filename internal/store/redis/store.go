// Package redis is the store that several Caddy instances share. Each decision
// is one script on the server, by the server's clock. While the server is away,
// the throttle goes on with this process's own counts and accounts cannot be read.
package redis

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"

	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const (
	// timeout bounds each call that a request waits for. Much shorter, and a
	// busy machine passes for an outage, in which each instance counts by itself.
	timeout = 1500 * time.Millisecond
	// batch is how many keys an operator's command handles at a time, each time within batchTimeout.
	batch        = 1000
	batchTimeout = 5 * time.Second
	// startWait is how long Open waits for a server that does not answer.
	startWait = 3 * time.Second
	// lease is how long a place is held before it counts as a failure.
	lease = 20 * time.Second
)

// Store implements store.Store.
type Store struct {
	opts    store.Options
	options rueidis.ClientOption
	prefix  string
	scripts scripts
	lease   time.Duration

	state atomic.Pointer[state]
	// origin is the server's time at the instant began, in milliseconds. Time runs on
	// from there by the monotonic clock, so a step of this machine's own changes nothing.
	origin atomic.Int64
	began  time.Time

	inspecting sync.Mutex
	known      atomic.Pointer[meta] // as last inspected
	started    bool                 // needs inspecting
	marker     markerFile

	table     *limiter.Table
	standings standings
	unsettled chan unsettled
	// inFlight counts, by name, the calls under way that the cache cannot show yet.
	inFlight [1024]atomic.Int32
	warming  chan struct{}
	// updating spares this process's writers of one account from conflicts with each other.
	updating [256]sync.Mutex
	seed     maphash.Seed

	wake chan struct{}
	life context.Context
	end  context.CancelFunc
	done chan struct{}
}

// Open connects to the server. If that is merely away, the Store starts in an outage and connects later.
func Open(c Config, opts store.Options) (*Store, error) {
	options, err := c.options()
	if err != nil {
		return nil, err
	}
	s := &Store{
		opts: opts, options: options, prefix: c.prefix(), scripts: newScripts(), lease: lease,
		marker:    newMarkerFile(c, options),
		table:     limiter.NewTable(opts.MaxKeys, false),
		unsettled: make(chan unsettled, maxUnsettled),
		warming:   make(chan struct{}, maxWarming),
		seed:      maphash.MakeSeed(),
		wake:      make(chan struct{}, 1),
		done:      make(chan struct{}),
		began:     time.Now(),
	}
	s.origin.Store(s.began.UnixMilli())
	id, err := s.marker.read()
	if err != nil {
		return nil, err
	}
	s.known.Store(&meta{id: id, losses: new(store.Losses)})
	s.state.Store(&state{down: s.unavailable(errors.New("no answer yet"))})
	s.life, s.end = context.WithCancel(context.Background())

	first := make(chan error, 1)
	go s.maintain(first)
	select {
	case err = <-first:
	case <-time.After(startWait):
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("cannot use Redis at %s: %w", options.InitAddress[0], withoutEcho(err)), s.Close())
	}
	return s, nil
}

// Close hands in the settlements that it still can, and hangs up.
func (s *Store) Close() error {
	s.end()
	<-s.done
	return nil
}

// Now implements store.Store.
func (s *Store) Now() int64 {
	if s.opts.Clock != nil {
		return s.opts.Clock()
	}
	return s.serverTime()
}

func (s *Store) elapsed() int64 { return time.Since(s.began).Milliseconds() }

func (s *Store) serverTime() int64 { return s.origin.Load() + s.elapsed() }

// callContext gives the context of one call, and the server's time at which it ends. It does not
// follow the request's context: a client that hangs up must neither lose a count nor pass for an outage.
func (s *Store) callContext(l *link, limit time.Duration) (ctx context.Context, cancel func(), deadline string) {
	ends := s.serverTime() + limit.Milliseconds()
	if l.names.cluster {
		ends += 2000 // the time is one node's, and the others' clocks differ
	}
	ctx, cancel = context.WithTimeout(context.Background(), limit)
	return ctx, cancel, decimal(ends)
}

// grace is how long a key outlives what it holds, in milliseconds. The server
// drops keys by its own clock, which says nothing of one that is passed in.
func (s *Store) grace() int64 {
	if s.opts.Clock != nil {
		return time.Hour.Milliseconds()
	}
	return 1000
}

// Health implements store.Store.
func (s *Store) Health() error {
	_, err := s.current()
	return err
}

// Table implements store.Store. It holds what this process has seen, for use in an outage.
func (s *Store) Table() *limiter.Table { return s.table }

func (s *Store) reportFault(err error) {
	if s.opts.Failed != nil {
		s.opts.Failed(err)
	}
}

func (s *Store) warn(message string) {
	if s.opts.Warn != nil {
		s.opts.Warn(message)
	}
}

var _ store.Store = (*Store)(nil)
