package limiter

import (
	"crypto/sha256"
	"encoding/binary"
	"sync"
)

const (
	// dailyRation leaves room for an owner's typos. In a month, 10,000 addresses can replace a third of Passwords with it.
	dailyRation = 5
	// rationSlots is so many that one address in 400 shares its slot with any of those 10,000.
	rationSlots = 1 << 22
	rationDay   = 24 * 60 * 60 * 1000
)

// rations counts, by address and for the current day, the failures that have found Passwords full.
type rations struct {
	key [32]byte

	mu    sync.Mutex
	day   int64
	drawn []uint8 // made at the first use
}

func nextRation(now int64) int64 { return (now/rationDay + 1) * rationDay }

func (r *rations) slot(where Where) uint32 {
	sum := sha256.Sum256(append(r.key[:], where[:]...))
	return binary.BigEndian.Uint32(sum[:]) % rationSlots
}

// draw comes before the outcome is known, so that parallel tries cannot outrun the ration.
func (r *rations) draw(where Where, now int64) bool {
	slot := r.slot(where)
	r.mu.Lock()
	defer r.mu.Unlock()
	// Around midnight, parallel callers' clock readings may be of either day.
	if r.drawn == nil || now/rationDay > r.day || (now+clockSlack)/rationDay < r.day {
		r.day, r.drawn = now/rationDay, make([]uint8, rationSlots)
	}
	if r.drawn[slot] >= dailyRation {
		return false
	}
	r.drawn[slot]++
	return true
}

func (r *rations) giveBack(where Where) {
	slot := r.slot(where)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.drawn[slot] > 0 { // the day may have changed
		r.drawn[slot]--
	}
}
