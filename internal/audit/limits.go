package audit

import (
	"sync"
	"time"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const (
	// maxSpells bounds memory, to about a megabyte, and with spellGap the lines a minute.
	maxSpells = 10_000
	// spellGap joins the refusals of a sliding window, which lets one attempt through now and then.
	spellGap = time.Minute
	// longestSpell makes an attack that goes on be reported again.
	longestSpell = time.Hour
	// hammering is more refusals in one spell than a person who has forgotten a password collects.
	hammering = 50

	sweepEvery = 10 * time.Second
)

// A spell is a time in which one count of a limit keeps refusing.
type spell struct {
	began, ends time.Duration
	refusals    int
}

// spells is timed by the log's ticks, so that a refusal need not read the clock.
type spells struct {
	mu    sync.Mutex
	now   time.Duration
	byKey map[limiter.Key]*spell
}

// Limited notes a refusal by a limit, whose AttemptRefused entry is e. The first
// of a spell is logged as LimitReached. If the key counts the failures of one
// address, so that the client alone is to blame, the fiftieth is logged as LimitHammered.
func (l *Log) Limited(e Entry, key limiter.Key, blameClient bool) {
	switch refusals := l.spells.refuse(key, e.RetryAfter); {
	case refusals == 1:
		e.Event = LimitReached
	case refusals == hammering && blameClient && !e.Observed:
		e.Event = LimitHammered
	default:
		return
	}
	e.Reason = ""
	l.Write(e)
}

// refuse returns the number of this refusal in its spell, or 0 if there is no room to follow it.
func (s *spells) refuse(key limiter.Key, wait time.Duration) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	current := s.byKey[key]
	if current == nil {
		if len(s.byKey) >= maxSpells {
			return 0
		}
		current = new(spell)
		s.byKey[key] = current
	}
	if current.ends <= s.now {
		*current = spell{began: s.now}
	}
	current.ends = min(s.now+min(wait, longestSpell)+spellGap, current.began+longestSpell)
	current.refusals++
	return current.refusals
}

// tick lets a second pass.
func (s *spells) tick() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.now += time.Second
	if s.now%sweepEvery != 0 {
		return
	}
	for key, current := range s.byKey {
		if current.ends <= s.now {
			delete(s.byKey, key)
		}
	}
}
