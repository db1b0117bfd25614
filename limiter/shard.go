package limiter

import "sync"

// chunkSize entries fill one 4 KiB allocation.
const chunkSize = 51

// A slot of the index holds eight bits of the hash above an entry's number, so
// that a search reads hardly any entry but the right one. Zero is an empty slot.
const (
	numberMask = 1<<24 - 1
	// maxCapacity leaves room for what Load adds over the cap.
	maxCapacity = numberMask / 2
)

// shard is an open-addressed index over slabs of entries, which never move and
// are numbered from one. Every method needs mu.
type shard struct {
	mu     sync.Mutex
	slots  []uint32
	chunks [][]entry

	free      uint32
	allocated uint32
	count     int
	capacity  int
	unbounded bool // the shard of shared counters, which sharedSlots bounds

	newcomers uint32
	// evictAfter spares a full shard from being searched in vain by every newcomer.
	evictAfter uint32
	evictions  uint64

	labels map[*entry]string

	journal bool
	changed []*entry
	gone    []Key
}

func (s *shard) at(slot uint32) *entry {
	n := slot&numberMask - 1
	return &s.chunks[n/chunkSize][n%chunkSize]
}

func (s *shard) wrap(i uint32) uint32 { return i & uint32(len(s.slots)-1) }

func (s *shard) find(k Key, hash uint32) *entry {
	if len(s.slots) == 0 {
		return nil
	}
	for i := s.wrap(hash); s.slots[i] != 0; i = s.wrap(i + 1) {
		if slot := s.slots[i]; slot^hash <= numberMask && s.at(slot).key == k {
			return s.at(slot)
		}
	}
	return nil
}

// insert adds a key that is not there, whatever the capacity.
func (s *shard) insert(k Key, hash uint32) *entry {
	if s.count >= len(s.slots)/8*7 {
		s.grow()
	}
	n := s.free
	if n != 0 {
		s.free = s.at(n).hash
	} else {
		if s.allocated%chunkSize == 0 {
			s.chunks = append(s.chunks, make([]entry, chunkSize))
		}
		s.allocated++
		n = s.allocated
	}
	e := s.at(n)
	*e = entry{key: k, hash: hash, touched: s.newcomers}
	s.index(n, hash)
	s.count++
	return e
}

func (s *shard) index(n, hash uint32) {
	i := s.wrap(hash)
	for s.slots[i] != 0 {
		i = s.wrap(i + 1)
	}
	s.slots[i] = hash&^numberMask | n
}

func (s *shard) grow() {
	s.slots = make([]uint32, max(8, 2*len(s.slots)))
	for n := uint32(1); n <= s.allocated; n++ {
		if e := s.at(n); e.used() {
			s.index(n, e.hash)
		}
	}
}

func (s *shard) remove(e *entry) {
	gap := s.wrap(e.hash)
	for s.at(s.slots[gap]) != e {
		gap = s.wrap(gap + 1)
	}
	n := s.slots[gap] & numberMask
	// A search ends at a gap, so whatever had to pass this slot moves back into it.
	for i := s.wrap(gap + 1); s.slots[i] != 0; i = s.wrap(i + 1) {
		if s.wrap(i-s.at(s.slots[i]).hash) >= s.wrap(i-gap) {
			s.slots[gap], gap = s.slots[i], i
		}
	}
	s.slots[gap] = 0
	s.setLabel(e, "")
	*e = entry{hash: s.free}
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
	if s.journal && !e.is(dirty) {
		e.flags |= dirty
		s.changed = append(s.changed, e)
	}
}

// release removes an entry that has nothing left in it.
func (s *shard) release(e *entry) {
	if e.held == 0 && e.empty() {
		s.discard(e, e.is(dirty))
	}
}

// discard removes an entry, and tells the journal if it may hold an older state of it.
func (s *shard) discard(e *entry, journalled bool) {
	if s.journal && journalled {
		s.gone = append(s.gone, e.key)
	}
	s.remove(e)
}
