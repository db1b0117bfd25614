package limiter

import "slices"

// Record is one count as it is stored, listed and backed up.
type Record struct {
	Key Key
	// Label is the readable form of Key.Who. A key has one once it has refused an attempt.
	Label string
	// Tally is empty in the record of a count that has gone.
	Tally Tally
	// BarredUntil shields the record from eviction.
	BarredUntil int64
	// Since, unless zero, means that Tally has only the events from that instant on,
	// and that the earlier ones stay as they are. Only Changes gives such records.
	Since int64
}

// longTally is how many events make it worth journalling only the new ones.
const longTally = 64

// Visitor reads a table. It is called under a lock, so it must be quick, and
// must copy any slice that it keeps. Either function may be nil.
type Visitor struct {
	Count func(Record)
	Trust func(Trust)
}

func (s *shard) record(e *entry, room *Tally) Record {
	r := Record{Key: e.key, Tally: *e.open(room), BarredUntil: int64(e.barred) * 1000}
	r.Tally.journalled = 0
	if e.is(labelled) {
		r.Label = s.labels[e]
	}
	return r
}

// change is the record that brings the journal up to date, so that a busy key costs what it has added.
func (s *shard) change(e *entry, room *Tally) Record {
	r := s.record(e, room)
	if e.spill == nil {
		return r
	}
	if since := e.spill.journalled; since != 0 && since <= r.Tally.last() && len(r.Tally.Events) >= longTally {
		r.Since, r.Tally.Events = since, r.Tally.Events[r.Tally.firstAfter(since-1):]
	}
	e.spill.journalled = r.Tally.last()
	return r
}

// Each visits everything in one of the table's Parts.
func (t *Table) Each(part int, v Visitor) {
	if s := t.part(part); v.Count != nil {
		room := scratch()
		s.mu.Lock()
		for e := range s.all {
			if !e.empty() {
				v.Count(s.record(e, room))
			}
		}
		s.mu.Unlock()
	}
	if v.Trust != nil && part < len(t.trust) {
		s := &t.trust[part]
		s.mu.Lock()
		for _, trust := range s.names {
			v.Trust(*trust)
		}
		s.mu.Unlock()
	}
}

// Read visits the count of one key, if it has its own, on the terms of a Visitor.
func (t *Table) Read(k Key, visit func(Record)) {
	index, hash := t.locate(k)
	s := &t.shards[index]
	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.find(k, hash); e != nil && !e.empty() {
		visit(s.record(e, scratch()))
	}
}

// Changes visits what has changed in a part since the last call. Loading the
// records in the order given rebuilds the table. Both functions must be set.
func (t *Table) Changes(part int, v Visitor) {
	s, room := t.part(part), scratch()
	s.mu.Lock()
	for _, key := range s.gone {
		v.Count(Record{Key: key})
	}
	for _, e := range s.changed {
		if e.is(dirty) { // not so if the entry has gone, or was listed twice
			e.flags &^= dirty
			v.Count(s.change(e, room))
		}
	}
	s.gone, s.changed = nil, s.changed[:0]
	s.mu.Unlock()

	if part < len(t.trust) {
		s := &t.trust[part]
		s.mu.Lock()
		for k := range s.changed {
			v.Trust(*s.names[k])
		}
		clear(s.changed)
		s.mu.Unlock()
	}
}

// Load puts a valid record in place of the key's count. A record that is
// already in the journal, as at a start, need not be entered again.
func (t *Table) Load(r Record, journalled bool, now int64) { t.load(r, journalled, false, now) }

// Offer is Load for a count that is safe elsewhere: it is left out if the table has no room for it.
func (t *Table) Offer(r Record, now int64) { t.load(r, false, true, now) }

func (t *Table) load(r Record, journalled, capped bool, now int64) {
	index, hash := t.locate(r.Key)
	s := &t.shards[index]
	if r.Key.Scope.Value().Shared {
		s = &t.overflow
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if journalled && s.journal {
		s.journal = false
		defer func() { s.journal = true }()
	}

	e := s.find(r.Key, hash)
	if r.Tally.Expires() <= now {
		if e != nil {
			s.wipe(e)
		}
		return
	}
	if e == nil {
		if !capped {
			// Shards fill differently under each process's seed, so a full table
			// may not fit back. It goes over the cap rather than lose a count.
			s.newcomers++
		} else if !s.admit(now) {
			return
		}
		e = s.insert(r.Key, hash)
	}
	if s.unbounded {
		t.sharing.Store(true)
	}
	if r.Since != 0 {
		old := e.open(scratch())
		r.Tally.Events = append(old.Events[:old.firstAfter(r.Since-1)], r.Tally.Events...)
		r.Tally.Run = min(r.Tally.Run, len(r.Tally.Events))
	}
	if e.barred = seconds(r.BarredUntil); r.Since != 0 && e.spill != nil {
		e.spill.Tally = r.Tally // in place, or a long tally would be copied for each of its changes
		s.save(e, &e.spill.Tally)
	} else {
		e.spill = nil
		s.save(e, &r.Tally)
	}
	s.setLabel(e, r.Label)
}

// LoadTrust puts a record in place of a name's trust.
func (t *Table) LoadTrust(trust Trust, journalled bool, now int64) {
	if trust.Expires <= now {
		return
	}
	s, k := t.trustOf(trust.Who), trustKey{trust.Who, trust.Spelling}
	s.mu.Lock()
	defer s.mu.Unlock()
	trust.Seen = slices.Clone(trust.Seen)
	*s.make(k) = trust
	if journalled {
		delete(s.changed, k)
	}
}

// wipe empties an entry. Attempts in flight keep their places.
func (s *shard) wipe(e *entry) {
	e.spill, e.counts, e.barred, e.expires = nil, 0, 0, 0
	s.setLabel(e, "")
	s.markDirty(e)
	s.release(e)
}

// Clear empties the counts that a selector picks, and says how many there were.
func (t *Table) Clear(sel Selector) (cleared int) {
	for part := range t.Parts() {
		s := t.part(part)
		s.mu.Lock()
		for e := range s.all {
			if sel.Matches(e.key) && !e.empty() {
				s.wipe(e)
				cleared++
			}
		}
		s.mu.Unlock()
	}
	return cleared
}
