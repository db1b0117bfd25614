package local

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"unique"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// A segment is a list of records. A record is a tag and fields;
// numbers are varints unless they are hashes, and texts have their length in front.
// Counts refer to the scopes of their own segment, by order.
const (
	tagScope = 'S' // realm, action, key, copy, shared
	tagCount = 'C' // scope, who, where, label, barred, run, keep, locked at, locked until, events
	tagLater = 'L' // an instant, then the fields of a count that has only its events from then on
	tagTrust = 'T' // who, spelling, expires, addresses
)

const segmentSize = 32 << 10

type encoder struct {
	done   [][]byte
	total  int
	buf    []byte
	scopes map[unique.Handle[limiter.Scope]]int
}

func (e *encoder) size() int { return e.total + len(e.buf) }

func (e *encoder) number(n int64) { e.buf = binary.AppendUvarint(e.buf, uint64(n)) }

func (e *encoder) hash(h uint64) { e.buf = binary.BigEndian.AppendUint64(e.buf, h) }

func (e *encoder) text(s string) {
	e.number(int64(len(s)))
	e.buf = append(e.buf, s...)
}

func (e *encoder) flag(set bool) {
	if set {
		e.number(1)
	} else {
		e.number(0)
	}
}

// where leaves out leading zeros, which are most of an IPv4 address.
func (e *encoder) where(w limiter.Where) {
	rest := w[:]
	for len(rest) > 0 && rest[0] == 0 {
		rest = rest[1:]
	}
	e.buf = append(append(e.buf, byte(len(rest))), rest...)
}

func (e *encoder) finish() [][]byte {
	if len(e.buf) > 0 {
		e.done, e.total, e.buf = append(e.done, e.buf), e.size(), nil
		clear(e.scopes)
	}
	return e.done
}

func (e *encoder) begin() {
	if len(e.buf) >= segmentSize {
		e.finish()
		e.buf = make([]byte, 0, segmentSize+512)
	}
}

func (e *encoder) count(r limiter.Record) {
	e.begin()
	index, known := e.scopes[r.Key.Scope]
	if !known {
		if e.scopes == nil {
			e.scopes = map[unique.Handle[limiter.Scope]]int{}
		}
		index = len(e.scopes)
		e.scopes[r.Key.Scope] = index
		scope := r.Key.Scope.Value()
		e.buf = append(e.buf, tagScope)
		e.text(scope.Realm)
		e.text(scope.Action)
		e.text(scope.Key)
		e.number(int64(scope.Copy))
		e.flag(scope.Shared)
	}
	if r.Since == 0 {
		e.buf = append(e.buf, tagCount)
	} else {
		e.buf = append(e.buf, tagLater)
		e.number(r.Since)
	}
	e.number(int64(index))
	e.hash(r.Key.Who)
	e.where(r.Key.Where)
	e.text(r.Label)
	t := &r.Tally
	for _, n := range [...]int64{r.BarredUntil, int64(t.Run), t.Keep, t.LockedAt, t.LockedUntil, int64(len(t.Events))} {
		e.number(n)
	}
	var last int64
	for _, event := range t.Events {
		// The distance from the event before, doubled; the low bit says that more follows.
		distance := (event.At - last) * 2
		if event.Spelling == 0 && event.Credential == 0 {
			e.number(distance)
		} else {
			e.number(distance + 1)
			e.hash(event.Spelling)
			e.number(int64(event.Credential))
		}
		last = event.At
	}
}

func (e *encoder) trust(t limiter.Trust) {
	e.begin()
	e.buf = append(e.buf, tagTrust)
	e.hash(t.Who)
	e.hash(t.Spelling)
	e.number(t.Expires)
	e.number(int64(len(t.Seen)))
	for _, seen := range t.Seen {
		e.where(seen.Where)
		e.number(seen.At)
	}
}

// decoder gives zeros once it has met a fault, and remembers that it has.
type decoder struct {
	rest   []byte
	bad    bool
	scopes []unique.Handle[limiter.Scope]
	events []limiter.Event
}

func (d *decoder) fail() { d.rest, d.bad = nil, true }

func (d *decoder) number(most int64) int64 {
	n, size := binary.Uvarint(d.rest)
	if size <= 0 || most < 0 || n > uint64(most) {
		d.fail()
		return 0
	}
	d.rest = d.rest[size:]
	return int64(n)
}

func (d *decoder) bytes(n int64) []byte {
	if n > int64(len(d.rest)) {
		d.fail()
		return make([]byte, n)
	}
	taken := d.rest[:n]
	d.rest = d.rest[n:]
	return taken
}

func (d *decoder) length() int64 { return d.number(int64(len(d.rest))) }

func (d *decoder) hash() uint64 { return binary.BigEndian.Uint64(d.bytes(8)) }

func (d *decoder) text() string { return string(d.bytes(d.length())) }

func (d *decoder) instant() int64 { return d.number(limiter.Never) }

func (d *decoder) where() (w limiter.Where) {
	rest := d.bytes(d.number(int64(len(w))))
	copy(w[len(w)-len(rest):], rest)
	return w
}

func decodeRecords(records []byte, v limiter.Visitor) error {
	d := decoder{rest: records}
	for len(d.rest) > 0 {
		switch d.bytes(1)[0] {
		case tagScope:
			d.scopes = append(d.scopes, unique.Make(limiter.Scope{
				Realm: d.text(), Action: d.text(), Key: d.text(),
				Copy: limiter.Copy(d.number(int64(limiter.TrustedDevice))), Shared: d.number(1) == 1,
			}))
		case tagCount:
			r := d.count(0)
			if !d.bad {
				v.Count(r)
			}
		case tagLater:
			r := d.count(d.instant())
			if !d.bad {
				v.Count(r)
			}
		case tagTrust:
			t := limiter.Trust{Who: d.hash(), Spelling: d.hash(), Expires: d.instant()}
			for range d.number(limiter.TrustedAddresses) {
				t.Seen = append(t.Seen, limiter.Seen{Where: d.where(), At: d.instant()})
			}
			if !d.bad {
				v.Trust(t)
			}
		default:
			d.fail()
		}
	}
	if d.bad {
		return fmt.Errorf("%w: a record of the counts cannot be read", errDamaged)
	}
	return nil
}

func (d *decoder) count(since int64) (r limiter.Record) {
	index := d.number(int64(len(d.scopes) - 1))
	if d.bad {
		return r
	}
	r.Key = limiter.Key{Scope: d.scopes[index], Who: d.hash(), Where: d.where()}
	r.Label, r.BarredUntil = d.text(), d.instant()
	run := int(d.number(math.MaxInt32))
	r.Tally = limiter.Tally{Keep: d.instant(), LockedAt: d.instant(), LockedUntil: d.instant()}
	d.events = d.events[:0]
	var at int64
	for range d.length() {
		distance := d.number(2*limiter.Never + 1)
		at += distance / 2
		event := limiter.Event{At: at}
		if distance%2 == 1 {
			event.Spelling, event.Credential = d.hash(), uint32(d.number(1<<32-1))
		}
		d.events = append(d.events, event)
	}
	r.Tally.Events = d.events
	// A run may reach back among the events that are left out.
	whole := since == 0 && run <= len(d.events)
	later := since != 0 && len(d.events) > 0 && d.events[0].At >= since
	if !r.Tally.Valid() || !whole && !later {
		d.fail()
	}
	r.Tally.Run, r.Since = run, since
	return r
}

// readable makes sure that records from outside would survive the journal.
func readable(counts []limiter.Record, trust []limiter.Trust) error {
	var enc encoder
	for _, r := range counts {
		enc.count(r)
	}
	for _, t := range trust {
		enc.trust(t)
	}
	for _, segment := range enc.finish() {
		if decodeRecords(segment, limiter.Visitor{Count: func(limiter.Record) {}, Trust: func(limiter.Trust) {}}) != nil {
			return errors.New("a count or a trusted address to be loaded is out of range")
		}
	}
	return nil
}
