package redis

import (
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const (
	cacheShards = 64
	// cacheBytes bounds the cache, by the estimate of entryBytes plus twice what was read.
	cacheBytes = 64 << 20
	entryBytes = 400
)

// cached is one key, decoded. Nothing may change it once it is read.
type cached struct {
	account *account.Account
	trust   []limiter.Seen
	tally   limiter.Tally
	// askServer marks a count that only the script can judge: it has places, or is too long to copy.
	askServer bool
	bytes     int
}

type entry struct {
	cached
	err   error
	done  chan struct{}
	until atomic.Int64 // on the cache's clock; zero until the value is there
	size  int          // needs the shard's lock
}

// cache keeps decoded values for as long as the server, which tracks what was
// read, has not said that they changed. An entry is listed before its read is
// sent, so a change that overtakes the reply removes it all the same.
type cache struct {
	seed   maphash.Seed
	start  time.Time
	shards [cacheShards]cacheShard
}

type cacheShard struct {
	mu      sync.RWMutex
	entries map[string]*entry
	size    int
}

func newCache() *cache { return &cache{seed: maphash.MakeSeed(), start: time.Now()} }

// clock is monotonic, unlike the store's.
func (c *cache) clock() int64 { return int64(time.Since(c.start)) }

func (c *cache) shard(key string) *cacheShard {
	return &c.shards[maphash.String(c.seed, key)%cacheShards]
}

// peek gives nil if the key is not there.
func (c *cache) peek(key []byte, clock int64) *cached {
	s := &c.shards[maphash.Bytes(c.seed, key)%cacheShards]
	s.mu.RLock()
	e := s.entries[string(key)]
	s.mu.RUnlock()
	if e == nil || e.until.Load() <= clock {
		return nil
	}
	return &e.cached
}

// get calls read, which must ask the server to track the key, unless the value is there or on its way.
func (c *cache) get(key string, life time.Duration, read func() (cached, error)) (*cached, error) {
	if life == 0 {
		value, err := read()
		return &value, err
	}
	s := c.shard(key)
	s.mu.Lock()
	if e := s.entries[key]; e != nil && (e.until.Load() == 0 || e.until.Load() > c.clock()) {
		s.mu.Unlock()
		<-e.done
		return &e.cached, e.err
	}
	e := &entry{done: make(chan struct{})}
	s.remove(key)
	if s.entries == nil {
		s.entries = map[string]*entry{}
	}
	s.entries[key] = e
	s.mu.Unlock()

	e.cached, e.err = read()
	s.finish(key, e, c.clock()+int64(life))
	close(e.done)
	return &e.cached, e.err
}

func (s *cacheShard) finish(key string, e *entry, until int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.entries[key] != e {
		return
	}
	if e.err != nil {
		s.remove(key)
		return
	}
	e.size = entryBytes + len(key) + 2*e.bytes
	e.until.Store(until)
	s.size += e.size
	for victim := range s.entries { // in random order
		if s.size <= cacheBytes/cacheShards {
			break
		}
		s.remove(victim)
	}
}

func (s *cacheShard) remove(key string) {
	if e := s.entries[key]; e != nil {
		s.size -= e.size
		delete(s.entries, key)
	}
}

// drop follows each write of this process, whose invalidation may come after its reply.
func (c *cache) drop(keys ...string) {
	for _, key := range keys {
		s := c.shard(key)
		s.mu.Lock()
		s.remove(key)
		s.mu.Unlock()
	}
}

func (c *cache) flush() {
	for i := range c.shards {
		s := &c.shards[i]
		s.mu.Lock()
		s.entries, s.size = nil, 0
		s.mu.Unlock()
	}
}

// passThrough stands in for rueidis's store of raw replies, which would hold everything a second time.
type passThrough struct{}

func (passThrough) Flight(_, _ string, _ time.Duration, _ time.Time) (rueidis.RedisMessage, rueidis.CacheEntry) {
	return rueidis.RedisMessage{}, nil
}
func (passThrough) Update(_, _ string, _ rueidis.RedisMessage) int64 { return 0 }
func (passThrough) Cancel(_, _ string, _ error)                      {}
func (passThrough) Delete([]rueidis.RedisMessage)                    {}
func (passThrough) Close(error)                                      {}
