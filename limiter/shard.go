package limiter

import (
	"hash/maphash"
	"sync"
)

// chunkSize entries fill one 4 KiB allocation.
const chunkSize = 51

// shard is a chained hash table over slabs of entries, which never move.
// Entries are numbered from one, so that zero ends a chain. Every method needs mu.
type shard struct {
	mu      sync.Mutex
	buckets []uint32
	chunks  []*[chunkSize]entry
	scratch Tally
	events  [inlineEvents + 1]Event

	seed      maphash.Seed
	free      uint32
	allocated uint32
	count     int
	capacity  int
	unbounded bool // the shard of shared counters, which sharedSlots bounds

	newcomers uint32
	// evictAfter spares a full shard from being searched in vain by every newcomer.
	evictAfter uint32
	evictions  uint64

	journal bool
	changed []*entry
	gone    []Key
}

func (s *shard) at(n uint32) *entry { return &s.chunks[(n-1)/chunkSize][(n-1)%chunkSize] }

func (s *shard) hash(k Key) uint64 { return maphash.Comparable(s.seed, k) }

func (s *shard) bucket(hash uint64) *uint32 { return &s.buckets[hash&uint64(len(s.buckets)-1)] }

func (s *shard) find(k Key, hash uint64) *entry {
	if s.count == 0 {
		return nil
	}
	for n := *s.bucket(hash); n != 0; {
		e := s.at(n)
		if e.key == k {
			return e
		}
		n = e.next
	}
	return nil
}

// insert adds a key that is not there, whatever the capacity.
func (s *shard) insert(k Key, hash uint64) *entry {
	if s.count >= len(s.buckets) {
		s.grow()
	}
	n := s.free
	if n != 0 {
		s.free = s.at(n).next
	} else {
		if s.allocated%chunkSize == 0 {
			s.chunks = append(s.chunks, new([chunkSize]entry))
		}
		s.allocated++
		n = s.allocated
	}
	e, bucket := s.at(n), s.bucket(hash)
	*e = entry{key: k, next: *bucket, touched: s.newcomers}
	*bucket = n
	s.count++
	return e
}

func (s *shard) grow() {
	s.buckets = make([]uint32, max(8, 2*len(s.buckets)))
	for n := uint32(1); n <= s.allocated; n++ {
		if e := s.at(n); e.used() {
			bucket := s.bucket(s.hash(e.key))
			e.next, *bucket = *bucket, n
		}
	}
}

func (s *shard) remove(e *entry) {
	link := s.bucket(s.hash(e.key))
	for s.at(*link) != e {
		link = &s.at(*link).next
	}
	n := *link
	*link = e.next
	*e = entry{next: s.free}
	s.free = n
	s.count--
}

// all yields each entry in use. The loop may remove the one that it is given.
func (s *shard) all(yield func(*entry) bool) {
	for _, chunk := range s.chunks {
		for i := range chunk {
			if e := &chunk[i]; e.used() && !yield(e) {
				return
			}
		}
	}
}

func (s *shard) markDirty(e *entry) {
	if s.journal && !e.dirty {
		e.dirty = true
		s.changed = append(s.changed, e)
	}
}

// release removes an entry that has nothing left in it.
func (s *shard) release(e *entry) {
	if e.held == 0 && e.empty() {
		s.discard(e, e.dirty)
	}
}

// discard removes an entry, and tells the journal if it may hold an older state of it.
func (s *shard) discard(e *entry, journalled bool) {
	if s.journal && journalled {
		s.gone = append(s.gone, e.key)
	}
	s.remove(e)
}
