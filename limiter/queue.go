package limiter

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// The bounds on waiting for a free place. Past any of them an attempt is refused as Busy.
const (
	maxWait          = 10 * time.Second
	maxWaitersPerKey = 512
	maxWaiters       = 8192
)

// Queue lets attempts wait their turn for a place. Only the first in each
// line asks the store, so a crowd costs no more than one. The zero Queue is ready.
type Queue struct {
	// Poll is how often to ask again unprompted, for places that another process holds. Zero is never.
	Poll time.Duration

	waiting atomic.Int32
	mu      sync.Mutex
	lines   map[Key]*line
}

type line struct {
	waiters int
	front   chan struct{} // full while someone is first
	wake    chan struct{}
}

// Wait calls reserve until its answer is no longer Busy, or a bound is reached.
// The decision d is the Busy answer that the attempt has just been given.
func (q *Queue) Wait(ctx context.Context, a *Attempt, d Decision, reserve func() Decision) Decision {
	ctx, cancel := context.WithTimeout(ctx, maxWait)
	defer cancel()
	for d.Reason == Busy && ctx.Err() == nil {
		key, _ := a.lineKey(d.Rule)
		l := q.join(key)
		if l == nil {
			break
		}
		select {
		case l.front <- struct{}{}:
			d = q.lead(ctx, l, reserve, func(d Decision) bool {
				blocking, _ := a.lineKey(d.Rule)
				return blocking == key
			})
			<-l.front
		case <-ctx.Done():
		}
		q.leave(key, l)
	}
	return d
}

// lineKey names the line in which the attempt waits for a place under rule i.
func (a *Attempt) lineKey(i int) (Key, bool) {
	if a.Policy.Rules[i].By == ByPassword {
		return Key{Scope: a.Policy.scopes[i][Strangers], Who: uint64(a.password.bucket)}, true
	}
	return a.Key(i, a.Place.Copy)
}

// lead asks again each time a place settles, for as long as this line's key is what blocks.
func (q *Queue) lead(ctx context.Context, l *line, reserve func() Decision, here func(Decision) bool) Decision {
	var poll <-chan time.Time
	if q.Poll > 0 {
		ticker := time.NewTicker(q.Poll)
		defer ticker.Stop()
		poll = ticker.C
	}
	for {
		d := reserve()
		if d.Reason != Busy || !here(d) {
			return d
		}
		select {
		case <-l.wake:
		case <-poll:
		case <-ctx.Done():
			return d
		}
	}
}

func (q *Queue) join(key Key) *line {
	q.mu.Lock()
	defer q.mu.Unlock()
	l := q.lines[key]
	if q.waiting.Load() >= maxWaiters || l != nil && l.waiters >= maxWaitersPerKey {
		return nil
	}
	if l == nil {
		if q.lines == nil {
			q.lines = map[Key]*line{}
		}
		l = &line{front: make(chan struct{}, 1), wake: make(chan struct{}, 1)}
		q.lines[key] = l
	}
	l.waiters++
	q.waiting.Add(1)
	return l
}

func (q *Queue) leave(key Key, l *line) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.waiting.Add(-1)
	if l.waiters--; l.waiters == 0 {
		delete(q.lines, key)
	}
}

// Wake tells those who wait on an attempt's keys that it has settled.
func (q *Queue) Wake(a *Attempt) {
	if q.waiting.Load() == 0 {
		return
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if a.Place.shared != 0 { // any key may be waiting on a shared counter
		for _, l := range q.lines {
			l.nudge()
		}
		return
	}
	for i := range a.Policy.Rules {
		if key, ok := a.lineKey(i); ok && q.lines[key] != nil {
			q.lines[key].nudge()
		}
	}
}

func (l *line) nudge() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}
