package limiter

import (
	"cmp"
	"math"
	"slices"
)

// admit makes room for a newcomer, and reports whether there is any.
func (s *shard) admit(now int64) bool {
	s.newcomers++
	for s.count >= s.capacity && int32(s.newcomers-s.evictAfter) >= 0 {
		s.evict(now)
	}
	if s.count < s.capacity {
		s.evictAfter = s.newcomers
		return true
	}
	return false
}

// evict drops stale entries or, failing that, the oldest of those with the
// fewest events. It drops a batch, so that one search serves many newcomers.
func (s *shard) evict(now int64) {
	var lightest []*entry
	fewest, young := math.MaxInt, uint32(s.capacity/4)
	for e := range s.all {
		switch {
		case e.stale(now):
			s.discard(e, e.is(dirty))
		case e.shielded(now) || s.newcomers-e.touched <= young:
		case e.size() < fewest:
			fewest, lightest = e.size(), append(lightest[:0], e)
		case e.size() == fewest:
			lightest = append(lightest, e)
		}
	}
	batch := s.capacity/16 + 1
	if s.count < s.capacity {
		return
	}
	if len(lightest) == 0 {
		s.evictAfter = s.newcomers + uint32(batch)
		return
	}
	slices.SortFunc(lightest, func(a, b *entry) int { return cmp.Compare(s.newcomers-b.touched, s.newcomers-a.touched) })
	for _, e := range lightest[:min(len(lightest), s.count-s.capacity+batch)] {
		s.discard(e, true)
		s.evictions++
	}
}

// Sweep drops what has expired in one of the table's Parts.
func (t *Table) Sweep(part int, now int64) {
	s := t.part(part)
	s.mu.Lock()
	for e := range s.all {
		if e.stale(now) {
			s.discard(e, e.is(dirty))
		}
	}
	if s.unbounded {
		t.sharing.Store(s.count > 0)
	}
	s.mu.Unlock()

	if part < len(t.trust) {
		t.trust[part].sweep(now)
	}
}

// minCapacity keeps a shard from becoming so small that one junk name pushes out a victim.
const minCapacity = 64

// SetMaxKeys changes the cap. A table that is over it shrinks as newcomers arrive.
// It keeps its shards, so one that was made large may stay above a very low cap.
func (t *Table) SetMaxKeys(maxKeys int) {
	each := min(max(maxKeys/len(t.shards), min(maxKeys, minCapacity), 1), maxCapacity)
	for i := range t.shards {
		s, trust := &t.shards[i], &t.trust[i]
		s.mu.Lock()
		s.capacity = each
		s.mu.Unlock()
		trust.mu.Lock()
		trust.capacity = max(each/4, 1)
		trust.mu.Unlock()
	}
}

// Stats gives the number of keys now, and of evictions so far.
func (t *Table) Stats() (keys int, evictions uint64) {
	for part := range t.Parts() {
		s := t.part(part)
		s.mu.Lock()
		keys += s.count
		evictions += s.evictions
		s.mu.Unlock()
	}
	return keys, evictions
}
