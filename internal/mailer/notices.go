package mailer

import (
	"context"
	"errors"
	"sync"
	"time"
)

const (
	maxNotices = 256
	closeGrace = 2 * time.Second
)

var (
	errQueueFull = errors.New("smtp: too many notices are waiting to be sent")
	errClosed    = errors.New("stopped before the notice was sent")
)

type notice struct {
	msg    Message
	failed func(error)
}

// noticeQueue sends one notice at a time. Its goroutine runs only while there is work.
type noticeQueue struct {
	send  func(context.Context, Message) error
	grace time.Duration

	mu      sync.Mutex
	pending []notice
	done    chan struct{} // nil unless the goroutine runs
	abort   context.CancelCauseFunc
}

func (q *noticeQueue) push(n notice) {
	q.mu.Lock()
	if len(q.pending) >= maxNotices {
		q.mu.Unlock()
		n.failed(errQueueFull)
		return
	}
	q.pending = append(q.pending, n)
	if q.done == nil {
		ctx, abort := context.WithCancelCause(context.Background())
		q.done, q.abort = make(chan struct{}), abort
		go q.run(ctx)
	}
	q.mu.Unlock()
}

func (q *noticeQueue) run(ctx context.Context) {
	for {
		q.mu.Lock()
		if len(q.pending) == 0 {
			q.abort(nil)
			close(q.done)
			q.pending, q.done = nil, nil
			q.mu.Unlock()
			return
		}
		n := q.pending[0]
		q.pending = q.pending[1:]
		q.mu.Unlock()
		if err := q.send(ctx, n.msg); err != nil {
			n.failed(err)
		}
	}
}

// flush returns when the queue is empty. Once grace has passed, what is left fails at once.
func (q *noticeQueue) flush() {
	q.mu.Lock()
	done, abort := q.done, q.abort
	q.mu.Unlock()
	if done == nil {
		return
	}
	defer time.AfterFunc(q.grace, func() { abort(errClosed) }).Stop()
	<-done
}
