package limiter

import "math"

const inlineEvents = 5

// entry is one key's tally in 80 bytes. What does not fit goes to a spill.
type entry struct {
	key   Key
	spill *spill

	// expires is when the events stop mattering, in Unix seconds, and before
	// holds each event's distance from then, in milliseconds.
	expires uint32
	before  [inlineEvents]uint32

	hash uint32 // or, in a free entry, the number of the next one
	// touched is the shard's count of newcomers when this key was last charged.
	touched uint32
	// barred is the Unix second up to which the key refuses attempts.
	barred uint32
	held   uint16
	counts uint8 // inline events in the low four bits, the run in the high four
	flags  flag
}

type flag uint8

const (
	dirty flag = 1 << iota
	labelled
)

func (e *entry) is(f flag) bool { return e.flags&f != 0 }

type spill struct {
	Tally
	buf []Event // the array behind Events, which slides along it
}

func seconds(ms int64) uint32 { return uint32(min(max((ms+999)/1000, 0), math.MaxUint32)) }

func (e *entry) used() bool { return e.key != Key{} }

func (e *entry) size() int {
	if e.spill != nil {
		return len(e.spill.Events)
	}
	return int(e.counts & 15)
}

func (e *entry) empty() bool { return e.size() == 0 && (e.spill == nil || e.spill.Empty()) }

// stale spares a lock for ever from a clock that has leapt past what expires can hold.
func (e *entry) stale(now int64) bool {
	return e.held == 0 && int64(e.expires)*1000 <= now && e.expires != math.MaxUint32
}

// shielded reports whether dropping the entry would lift a refusal. It looks at the lock
// itself too, since a record from another store, or a rule that has no lockout, may not have barred it.
func (e *entry) shielded(now int64) bool {
	return e.held > 0 || int64(e.barred)*1000 > now || e.spill != nil && e.spill.LockedUntil > now
}

// scratch is room for an inline tally and one more event. It inlines, and so stays on its
// caller's stack as long as no method of Tally stores anything derived from Events but a reslicing.
// Room in the shard would pass from core to core with every decision.
func scratch() *Tally { return &Tally{Events: make([]Event, inlineEvents+1)} }

// open gives the entry's tally, unpacked into t if it is inline; save keeps changes to it.
func (e *entry) open(t *Tally) *Tally {
	if e.spill != nil {
		e.spill.makeRoom()
		return &e.spill.Tally
	}
	n, end := int(e.counts&15), int64(e.expires)*1000
	t.Events = t.Events[:n]
	for i, before := range e.before[:n] {
		t.Events[i] = Event{At: end - int64(before)}
	}
	t.Run, t.Keep = int(e.counts>>4), 0
	if n > 0 {
		t.Keep = int64(e.before[n-1] / 1000 * 1000)
	}
	return t
}

// makeRoom slides the events back to the start of their array when they reach
// its end, so a key at its steady size allocates nothing.
func (p *spill) makeRoom() {
	n := len(p.Events)
	if n < cap(p.Events) {
		return
	}
	if want := n + n/2 + 1; len(p.buf) < n+n/4+1 || len(p.buf) > 8*want+256 {
		p.buf = make([]Event, want)
	}
	p.Events = p.buf[:copy(p.buf, p.Events)]
}

// save writes a tally back to its entry.
func (s *shard) save(e *entry, t *Tally) {
	s.markDirty(e)
	if e.spill == nil {
		if e.pack(t) {
			return
		}
		e.spillOut(t)
	}
	e.expires = seconds(t.Expires())
}

func (e *entry) pack(t *Tally) bool {
	if len(t.Events) > inlineEvents || t.LockedUntil != 0 {
		return false
	}
	expires := seconds(t.last()) + seconds(t.Keep)
	var before [inlineEvents]uint32
	for i, event := range t.Events {
		distance := int64(expires)*1000 - event.At
		if event.Spelling != 0 || event.Credential != 0 || distance < t.Keep || distance > math.MaxUint32 {
			return false
		}
		before[i] = uint32(distance)
	}
	e.expires, e.before, e.counts = expires, before, uint8(len(t.Events)|t.Run<<4)
	return true
}

func (e *entry) spillOut(t *Tally) {
	p := &spill{buf: make([]Event, len(t.Events)+1)}
	p.Run, p.LockedAt, p.LockedUntil, p.Keep = t.Run, t.LockedAt, t.LockedUntil, t.Keep
	p.Events = p.buf[:copy(p.buf, t.Events)]
	e.spill = p
}

// bar notes that the key refuses attempts until an instant. That shields it
// from eviction, and is when an operator may need to read whose key it is.
func (s *shard) bar(e *entry, until int64, a *Attempt, i int) {
	if barred := seconds(until); barred != e.barred {
		e.barred = barred
		s.markDirty(e)
	}
	if e.key.Who != 0 && !s.unbounded && !e.is(labelled) {
		s.setLabel(e, a.Label(i, a.Place.Copy))
		s.markDirty(e)
	}
}

func (s *shard) setLabel(e *entry, label string) {
	switch {
	case label != "":
		if s.labels == nil {
			s.labels = map[*entry]string{}
		}
		s.labels[e] = label
		e.flags |= labelled
	case e.is(labelled):
		delete(s.labels, e)
		e.flags &^= labelled
	}
}
