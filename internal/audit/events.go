package audit

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"go.uber.org/zap/zapcore"
)

const (
	maxQueuedEvents = 1024
	eventGrace      = 2 * time.Second
)

var errQueueFull = errors.New("event handlers are too slow: the queue is full")

// eventQueue delivers events in order. Its goroutine runs only while there is
// work, so it needs no shutdown and serves requests that outlive a reload.
type eventQueue struct {
	emit    func(event string, data map[string]any)
	dropped func(event string, cause error)

	mu      sync.Mutex
	pending []Entry
	done    chan struct{} // nil unless the goroutine runs
}

func (q *eventQueue) wants(event string) bool {
	switch event {
	case LimitReached, LimitHammered, Locked, Unlocked, AccountChanged, Enrolled, Disabled, RecoveryUsed, RecoveryRenewed:
		return q.emit != nil
	default:
		return false
	}
}

func (q *eventQueue) push(e Entry) {
	q.mu.Lock()
	if len(q.pending) >= maxQueuedEvents {
		q.mu.Unlock()
		q.dropped(e.Event, errQueueFull)
		return
	}
	q.pending = append(q.pending, e)
	if q.done == nil {
		q.done = make(chan struct{})
		go q.run()
	}
	q.mu.Unlock()
}

func (q *eventQueue) run() {
	for {
		q.mu.Lock()
		if len(q.pending) == 0 {
			close(q.done)
			q.pending, q.done = nil, nil
			q.mu.Unlock()
			return
		}
		e := q.pending[0]
		q.pending = q.pending[1:]
		q.mu.Unlock()
		q.deliver(e)
	}
}

func (q *eventQueue) deliver(e Entry) {
	// Outside a request, nothing else keeps a handler's panic from ending the process.
	defer func() {
		if cause := recover(); cause != nil {
			q.dropped(e.Event, fmt.Errorf("event handler panicked: %v", cause))
		}
	}()
	data := zapcore.NewMapObjectEncoder()
	for _, field := range e.fields() {
		field.AddTo(data)
	}
	q.emit("authguard."+e.Event, data.Fields)
}

// wait returns when the queue is empty, or after eventGrace: a stuck handler must not hold up a reload.
func (q *eventQueue) wait() {
	q.mu.Lock()
	done := q.done
	q.mu.Unlock()
	if done == nil {
		return
	}
	select {
	case <-done:
	case <-time.After(eventGrace):
	}
}
