package mailer

import (
	"context"
	"errors"
	"fmt"
	"slices"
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

	// retryDelays outlast a server's restart, and then greylisting.
	retryDelays = []time.Duration{2 * time.Second, 15 * time.Second, time.Minute, 5 * time.Minute, 15 * time.Minute, time.Hour, 4 * time.Hour}
)

type notice struct {
	msg    Message
	failed func(error)
	tries  int
	due    time.Time // zero for the first try
}

// noticeQueue sends one notice at a time. Its goroutine runs only while there is work.
type noticeQueue struct {
	send  func(context.Context, Message) error
	grace time.Duration
	wake  chan struct{}

	mu      sync.Mutex
	pending []notice // in the order in which they are due
	closed  bool
	done    chan struct{} // nil unless the goroutine runs
	abort   context.CancelCauseFunc
}

func newNoticeQueue(send func(context.Context, Message) error) *noticeQueue {
	return &noticeQueue{send: send, grace: closeGrace, wake: make(chan struct{}, 1)}
}

func (q *noticeQueue) push(n notice) {
	q.mu.Lock()
	if len(q.pending) >= maxNotices {
		q.mu.Unlock()
		n.failed(errQueueFull)
		return
	}
	q.insertLocked(n)
	if q.done == nil {
		ctx, abort := context.WithCancelCause(context.Background())
		q.done, q.abort = make(chan struct{}), abort
		go q.run(ctx)
	}
	q.mu.Unlock()
	q.nudge()
}

func (q *noticeQueue) insertLocked(n notice) {
	q.pending = append(q.pending, n)
	slices.SortStableFunc(q.pending, func(a, b notice) int { return a.due.Compare(b.due) })
}

func (q *noticeQueue) nudge() {
	select {
	case q.wake <- struct{}{}:
	default:
	}
}

func (q *noticeQueue) run(ctx context.Context) {
	for {
		n, ok := q.next()
		if !ok {
			return
		}
		if err := q.send(ctx, n.msg); err != nil {
			n.failed(q.retry(n, err))
		}
	}
}

// next waits until a notice is due. If none is left, the goroutine must end.
func (q *noticeQueue) next() (notice, bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.pending) > 0 {
		n := q.pending[0]
		wait := time.Until(n.due)
		if wait <= 0 || q.closed {
			q.pending = q.pending[1:]
			return n, true
		}
		q.mu.Unlock()
		select {
		case <-time.After(wait):
		case <-q.wake:
		}
		q.mu.Lock()
	}
	q.abort(nil)
	close(q.done)
	q.pending, q.done = nil, nil
	return notice{}, false
}

// retry queues a failed notice again if that may help, and says so in the error.
func (q *noticeQueue) retry(n notice, err error) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed || permanent(err) || n.tries == len(retryDelays) {
		return err
	}
	delay := retryDelays[n.tries]
	n.tries, n.due = n.tries+1, time.Now().Add(delay)
	q.insertLocked(n)
	return fmt.Errorf("%w; trying again in %s", err, delay)
}

// flush gives each notice one last try, and returns when the queue is empty. Once grace has passed, what is left fails at once.
func (q *noticeQueue) flush() {
	q.mu.Lock()
	q.closed = true
	done, abort := q.done, q.abort
	q.mu.Unlock()
	if done == nil {
		return
	}
	q.nudge()
	defer time.AfterFunc(q.grace, func() { abort(errClosed) }).Stop()
	<-done
}
