package limiter

import (
	"slices"
	"sort"
)

// Event is one counted attempt.
type Event struct {
	At int64 `json:"at"`
	// Spelling is the exact name that it was made under.
	Spelling   uint64 `json:"spelling,omitempty,string"`
	Credential uint32 `json:"credential,omitempty"`
}

// Tally is the history of one key, and all the arithmetic of the rules.
// Call Age before any other method.
type Tally struct {
	// Events is in order of time.
	Events []Event `json:"events,omitempty"`
	// Run is how many of the latest events are failures in a row.
	Run         int   `json:"run,omitempty"`
	LockedAt    int64 `json:"locked_at,omitempty"`
	LockedUntil int64 `json:"locked_until,omitempty"`
	// Keep is the longest that any rule has needed an event, in milliseconds.
	Keep int64 `json:"keep,omitempty"`

	// journalled is an instant before which the journal has every event as it is now, or zero.
	journalled int64
}

// clockSlack is how far parallel callers' clock readings may be out of order.
const clockSlack = 2000

// Empty reports whether the tally holds nothing.
func (t *Tally) Empty() bool { return len(t.Events) == 0 && t.LockedUntil == 0 }

// Expires is when the tally stops mattering.
func (t *Tally) Expires() int64 {
	if len(t.Events) == 0 {
		return t.LockedUntil
	}
	return max(t.LockedUntil, t.last()+t.Keep)
}

func (t *Tally) last() int64 {
	if len(t.Events) == 0 {
		return 0
	}
	return t.Events[len(t.Events)-1].At
}

// Age brings the tally up to now. It reports whether the clock has stepped
// back; the tally must then be saved, or its waits would start anew each time.
func (t *Tally) Age(r *Rule, now int64) (stepped bool) {
	if ahead := max(t.last(), t.LockedAt) - now; ahead > clockSlack {
		stepped = true
		t.shift(-ahead)
	}
	if t.LockedUntil != 0 && t.LockedUntil <= now {
		t.LockedAt, t.LockedUntil, t.Run = 0, 0, 0
	}
	if t.Run > 0 && r.countsRuns() && now-t.last() >= r.Forget.Milliseconds() {
		t.Run = 0
	}
	if len(t.Events) == 0 {
		return stepped
	}
	if stale := now - max(t.Keep, r.keep()); t.Events[0].At <= stale {
		drop := min(t.firstAfter(stale), len(t.Events)-min(t.Run, r.longestRun()))
		t.Events = t.Events[drop:]
		t.Run = min(t.Run, len(t.Events))
	}
	return stepped
}

// shift stops at 1970, where a clock without a battery starts: an earlier event could not be stored.
func (t *Tally) shift(by int64) {
	t.journalled = 0
	for i := range t.Events {
		t.Events[i].At = max(t.Events[i].At+by, 0)
	}
	if t.LockedUntil != 0 {
		t.LockedAt = max(t.LockedAt+by, 0)
		if t.LockedUntil != Never {
			t.LockedUntil = max(t.LockedUntil+by, 1)
		}
	}
}

// firstAfter is the index of the first event later than an instant.
func (t *Tally) firstAfter(instant int64) int {
	if len(t.Events) == 0 || t.Events[0].At > instant {
		return 0
	}
	return sort.Search(len(t.Events), func(i int) bool { return t.Events[i].At > instant })
}

// Check adds the verdict of rule r, which has index i in its policy, to d.
// Held is the number of attempts in flight on this key.
func (t *Tally) Check(d *Decision, r *Rule, i, held int, now int64) {
	busy := false
	if r.Window > 0 {
		window, first := r.Window.Milliseconds(), t.firstAfter(now-r.Window.Milliseconds())
		count, reset := len(t.Events)-first, now+window
		if count > 0 && r.Max > 0 {
			reset = t.Events[max(first, len(t.Events)-r.Max)].At + window
		}
		if count >= r.Max {
			d.refuse(Limited, i, reset)
		}
		busy = count+held >= r.Max
		d.Quota.tighten(r.Max, r.Max-count-held-1, reset)
	}
	if r.Longest > 0 {
		if t.Run >= r.After {
			// A lock outlasts the delay of the run that caused it: the run restarts when it ends.
			if until := t.last() + r.delay(t.Run); until > now && (r.Lock == 0 || t.LockedUntil == 0) {
				d.refuse(Delayed, i, until)
			}
		}
		busy = busy || held > 0 && t.Run+held >= r.After
	}
	if r.Lock > 0 {
		left, reset := max(r.Failures-t.Run-held-1, 0), now+r.Forget.Milliseconds()
		if t.LockedUntil != 0 {
			left, reset = 0, t.LockedUntil
			d.refuse(Locked, i, t.LockedUntil)
		}
		busy = busy || held > 0 && t.Run+held >= r.Failures
		d.Quota.tighten(r.Failures, left, reset)
	}
	if busy && d.Reason == Admitted {
		d.Reason, d.Rule = Busy, i
	}
}

func (q *Quota) tighten(limit, remaining int, reset int64) {
	if remaining = max(remaining, 0); q.Remaining < 0 || remaining < q.Remaining {
		*q = Quota{Limit: limit, Remaining: remaining, Reset: reset}
	}
}

// Verdict is the decision of rule r alone, with nothing in flight.
func (t *Tally) Verdict(r *Rule, now int64) Decision {
	d := Decision{Quota: Quota{Remaining: -1}}
	t.Check(&d, r, 0, 0, now)
	return d
}

// Charge counts an event, and reports whether that started a lock.
func (t *Tally) Charge(r *Rule, e Event) (locked bool) {
	if e.Credential != 0 && t.repeats(r, e) {
		return false
	}
	if len(t.Events) == 0 {
		t.Keep, t.journalled = 0, 0
	}
	e.At = max(e.At, t.last())
	t.push(e)
	t.Run++
	t.Keep = max(t.Keep, r.keep())
	if r.Lock == 0 || t.Run < r.Failures || t.LockedUntil != 0 {
		return false
	}
	t.LockedAt, t.LockedUntil = e.At, Until(e.At, r.lockAfter(len(t.Events)))
	return true
}

// push is append, spelled so that Events can stay on a stack: see scratch.
func (t *Tally) push(e Event) {
	n := len(t.Events)
	if n == cap(t.Events) {
		t.Events = append(make([]Event, 0, 2*n+1), t.Events...)
	}
	t.Events = t.Events[:n+1]
	t.Events[n] = e
}

// repeats reports whether the same wrong credential still counts, in the window or in the run.
func (t *Tally) repeats(r *Rule, e Event) bool {
	first := t.firstAfter(e.At - r.Window.Milliseconds())
	if r.countsRuns() {
		first = min(first, len(t.Events)-t.Run)
	}
	return slices.ContainsFunc(t.Events[first:], func(old Event) bool {
		return old.Credential == e.Credential && old.Spelling == e.Spelling
	})
}

func (t *Tally) has(spelling uint64) bool {
	return slices.ContainsFunc(t.Events, func(e Event) bool { return e.Spelling == spelling })
}

// Forgive drops the events made under one exact name, and reports whether there were any.
// A lock stays.
func (t *Tally) Forgive(spelling uint64) bool {
	before := len(t.Events)
	for _, e := range t.Events[before-t.Run:] {
		if e.Spelling == spelling {
			t.Run--
		}
	}
	kept := len(slices.DeleteFunc(t.Events, func(e Event) bool { return e.Spelling == spelling }))
	if t.Events = t.Events[:kept]; kept < before {
		t.journalled = 0
	}
	return kept < before
}

// Valid reports whether a tally that was read from outside is safe to use.
func (t *Tally) Valid() bool {
	inRange := func(v int64) bool { return v >= 0 && v <= Never }
	for i, e := range t.Events {
		if !inRange(e.At) || i > 0 && e.At < t.Events[i-1].At {
			return false
		}
	}
	return t.Run >= 0 && t.Run <= len(t.Events) && inRange(t.Keep) && inRange(t.LockedAt) && inRange(t.LockedUntil)
}
