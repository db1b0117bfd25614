package redis

import (
	"strings"
	"sync"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// maxStandings bounds the accounts whose standing is remembered.
const maxStandings = 100_000

// standings remembers the suspensions, locks and resets last seen, for use in an outage.
type standings struct {
	mu   sync.RWMutex
	seen map[account.ID]limiter.Standing
}

func (s *standings) get(id account.ID) limiter.Standing {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.seen[id]
}

func (s *standings) put(id account.ID, standing limiter.Standing) {
	if s.get(id) == standing {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.seen, id)
	if standing == (limiter.Standing{}) {
		return
	}
	if s.seen == nil {
		s.seen = map[account.ID]limiter.Standing{}
	}
	if len(s.seen) >= maxStandings {
		s.dropOne()
	}
	// The name may be a slice of a request's body.
	s.seen[account.ID{Realm: id.Realm, Name: strings.Clone(id.Name)}] = standing
}

// dropOne spares suspensions if a few random tries find anything else.
func (s *standings) dropOne() {
	tries := 0
	for id, standing := range s.seen {
		tries++
		if standing.SuspendedUntil == 0 || tries == 16 {
			delete(s.seen, id)
			return
		}
	}
}

func (s *standings) clear() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.seen = nil
}
