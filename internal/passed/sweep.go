package passed

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
)

// sweepEvery is how often the answers under way are checked. Each is left alone at its first sweep, so short ones cost the store nothing.
const sweepEvery = 500 * time.Millisecond

// shard is a list of answers under way. The lists belong to the process, since an answer outlives a reload.
type shard struct {
	sync.Mutex
	first *Writer
	_     [48]byte // a cache line each
}

var (
	shards   [32]shard
	sweeping sync.Once
)

func watch(w *Writer) *shard {
	sweeping.Do(func() {
		go func() {
			for range time.Tick(sweepEvery) {
				sweep()
			}
		}()
	})
	s := &shards[rand.N(len(shards))]
	s.Lock()
	defer s.Unlock()
	if s.first != nil {
		s.first.prev = w
	}
	w.shard, w.next, s.first = s, s.first, w
	return s
}

func (s *shard) remove(w *Writer) {
	s.Lock()
	defer s.Unlock()
	if w.prev == nil {
		s.first = w.next
	} else {
		w.prev.next = w.next
	}
	if w.next != nil {
		w.next.prev = w.prev
	}
	w.shard, w.prev, w.next = nil, nil, nil
}

// long gives the answers that an earlier sweep has seen too.
func (s *shard) long() (list []*Writer) {
	s.Lock()
	defer s.Unlock()
	for w := s.first; w != nil; w = w.next {
		w.sweeps++
		if w.sweeps > 1 {
			list = append(list, w)
		}
	}
	return list
}

func sweep() {
	for i := range shards {
		s := &shards[i]
		for _, w := range s.long() {
			if !w.orphan.Load() && !w.pass.revoked() {
				continue
			}
			s.Lock()
			if w.shard != nil {
				w.abort()
			}
			s.Unlock()
		}
	}
}

// Orphan ends the long answers that passed by a store that is closing, since it will tell of no more sign-outs.
func Orphan(store account.Store) {
	for i := range shards {
		s := &shards[i]
		s.Lock()
		for w := s.first; w != nil; w = w.next {
			if w.pass.Store == store {
				w.orphan.Store(true)
			}
		}
		s.Unlock()
	}
}

// revoked is false while the store fails: nobody can be signed out then, and an outage should not drop every connection.
func (p *Pass) revoked() bool {
	if p.Store == nil || p.Held != nil && p.Held.Load() {
		return false
	}
	a, err := p.Store.Account(context.Background(), p.ID)
	return err == nil && !a.Honours(p.Grant, p.Store.Now())
}
