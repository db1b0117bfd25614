// Package seen remembers which credentials were seen lately, in bounded
// memory. Forgetting one costs a log line or a wait, never a guess.
package seen

import (
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"
)

// generation is how many logins are kept at least, and half of the most.
const generation = 50_000

// Key tells one login from another. Only a seeded hash of it is kept.
type Key struct{ Handler, Realm, Address, Credential string }

// Login holds the instants, in Unix milliseconds, at which things last happened to one key.
type Login struct{ Passed, Logged Stamp }

// Stamp is an instant that parallel requests share. The zero Stamp is long ago.
type Stamp struct{ at atomic.Int64 }

// Within reports whether the stamp is less than span from now, on either side, since clocks step back too.
func (s *Stamp) Within(span time.Duration, now int64) bool { return near(s.at.Load(), span, now) }

// Renew sets the stamp unless it is within span, and reports whether this caller did.
func (s *Stamp) Renew(span time.Duration, now int64) bool {
	at := s.at.Load()
	return !near(at, span, now) && s.at.CompareAndSwap(at, now)
}

// IsSet reports whether the stamp holds an instant, however old.
func (s *Stamp) IsSet() bool { return s.at.Load() != 0 }

// Clear unsets the stamp, and reports whether this caller did.
func (s *Stamp) Clear() bool { return s.at.Swap(0) != 0 }

func near(at int64, span time.Duration, now int64) bool {
	return at != 0 && max(now-at, at-now) < span.Milliseconds()
}

// Logins is safe for parallel use.
type Logins struct {
	seed       maphash.Seed
	mu         sync.RWMutex
	young, old map[uint64]*Login
}

// New gives an empty memory.
func New() *Logins { return &Logins{seed: maphash.MakeSeed(), young: map[uint64]*Login{}} }

// Find gives nil for a key that is not remembered.
func (l *Logins) Find(k Key) *Login {
	hash := maphash.Comparable(l.seed, k)
	l.mu.RLock()
	login, aged := l.young[hash], false
	if login == nil {
		aged = l.old[hash] != nil
	}
	l.mu.RUnlock()
	if aged {
		return l.Note(k)
	}
	return login
}

// Note gives the record of a key, which it makes if need be.
func (l *Logins) Note(k Key) *Login {
	hash := maphash.Comparable(l.seed, k)
	l.mu.Lock()
	defer l.mu.Unlock()
	if login := l.young[hash]; login != nil {
		return login
	}
	login := l.old[hash]
	if login == nil {
		login = new(Login)
	}
	if len(l.young) >= generation {
		l.young, l.old = map[uint64]*Login{}, l.young
	}
	l.young[hash] = login
	return login
}
