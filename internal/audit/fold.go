package audit

import (
	"errors"
	"hash/maphash"
	"strings"
	"sync"
	"time"
)

// maxKeys bounds lines as well as memory: from one tick to the next a key
// gives one line, either its summary or its first entry.
const maxKeys = 100

type foldKey struct {
	event, realm, action, reason, rule, clientIP string

	user     uint64 // a hash, so that a key's size does not depend on input
	observed bool   // what was let through must not be counted as refused
}

// A tally is the entries folded since the last tick.
type tally struct {
	common Entry  // the redacted fields that all share; Count is their sum
	user   uint64 // the hash of the first one's whole name
}

type folder struct {
	redact func(Entry) Entry
	seed   maphash.Seed

	mu       sync.Mutex
	keys     map[foldKey]*tally
	overflow map[string]*tally // by event, for keys past maxKeys
	closed   bool
}

func newFolder(redact func(Entry) Entry) *folder {
	return &folder{
		redact:   redact,
		seed:     maphash.MakeSeed(),
		keys:     map[foldKey]*tally{},
		overflow: map[string]*tally{},
	}
}

// keyOf keys an entry by what the rule counts, so that varying the rest earns no new lines.
func keyOf(e *Entry, user uint64) foldKey {
	key := foldKey{event: e.Event, realm: e.Realm, action: e.Action, reason: e.Reason, rule: e.Rule, observed: e.Observed}
	switch {
	case e.Event == StoreFailed && e.Err != nil: // a line for each cause, whoever met it
		key.reason = e.Err.Error()
	case strings.HasSuffix(e.Rule, " ip") || e.Reason == "unreadable":
		key.clientIP = e.ClientIP
	case strings.HasSuffix(e.Rule, " user") || e.Reason == "suspended":
		key.user = user
	default:
		key.clientIP, key.user = e.ClientIP, user
	}
	return key
}

// absorb adds e to a later line, or reports false if the caller must log it now.
func (f *folder) absorb(e *Entry) bool {
	user := maphash.String(f.seed, e.User)
	key := keyOf(e, user)

	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return false
	}
	t := f.keys[key]
	if t == nil {
		if len(f.keys) < maxKeys {
			key.clientIP = strings.Clone(key.clientIP)
			f.keys[key] = &tally{}
			return false
		}
		if t = f.overflow[e.Event]; t == nil {
			t = &tally{}
			f.overflow[e.Event] = t
		}
	}
	if t.common.Count == 0 {
		*t = tally{common: f.redact(*e), user: user}
	} else {
		t.merge(e, user)
	}
	return true
}

// drain returns the lines that are due and forgets the keys that had none.
func (f *folder) drain() []Entry {
	f.mu.Lock()
	defer f.mu.Unlock()
	var lines []Entry
	for key, t := range f.keys {
		if t.common.Count == 0 {
			delete(f.keys, key)
			continue
		}
		lines = append(lines, t.common)
		*t = tally{}
	}
	for _, t := range f.overflow {
		lines = append(lines, t.common)
	}
	clear(f.overflow)
	return lines
}

// close stops absorbing, so that the next drain is the last with anything in it.
func (f *folder) close() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.closed = true
}

// merge counts e and blanks each field that would be logged differently for it.
func (t *tally) merge(e *Entry, user uint64) {
	c := &t.common
	c.Count += e.Count
	keepIfSame(&c.Realm, e.Realm)
	keepIfSame(&c.Action, e.Action)
	keepIfSame(&c.ClientIP, e.ClientIP)
	keepIfSame(&c.Host, cut(e.Host))
	keepIfSame(&c.Path, cut(e.Path))
	keepIfSame(&c.Reason, e.Reason)
	keepIfSame(&c.Rule, e.Rule)
	keepIfSame(&c.Factor, e.Factor)
	c.Observed = c.Observed && e.Observed
	c.HasRemaining = c.HasRemaining && e.HasRemaining && c.Remaining == e.Remaining
	if c.Status != e.Status {
		c.Status = 0
	}
	if t.user != user {
		c.User = ""
	}
	if wholeSeconds(c.RetryAfter) != wholeSeconds(e.RetryAfter) {
		c.RetryAfter = 0
	}
	if c.Until.Unix() != e.Until.Unix() {
		c.Until = time.Time{}
	}
	if c.Err != nil && !sameError(c.Err, e.Err) {
		c.Err = nil
	}
}

func keepIfSame(kept *string, next string) {
	if *kept != next {
		*kept = ""
	}
}

func sameError(kept, next error) bool {
	return next != nil && (errors.Is(next, kept) || next.Error() == kept.Error())
}
