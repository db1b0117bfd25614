// Package notify posts what an operator should hear of to a webhook, off the
// request's path. However many events come, memory and messages stay few.
package notify

import (
	"context"
	"errors"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/caddyauthguard/caddy-authguard/internal/audit"
)

const (
	// The pause after a message doubles each time, until nothing has been waiting for the time of calm.
	firstPause   = 2 * time.Second
	longestPause = 15 * time.Minute
	calm         = 5 * time.Minute

	closeGrace = 2 * time.Second
)

// Notifier is safe for concurrent use. Its goroutine runs only while there is work.
type Notifier struct {
	post    func(ctx context.Context, text string) error
	logger  *zap.Logger
	closing chan struct{}
	close   sync.Once

	mu        sync.Mutex
	pending   summary
	done      chan struct{} // nil unless the goroutine runs
	abort     context.CancelFunc
	pause     time.Duration // the goroutine's while it runs
	idleSince time.Time
}

// New checks the URL without touching the network. Failures to deliver go to logger.
func New(rawURL string, logger *zap.Logger) (*Notifier, error) {
	hook, err := newWebhook(rawURL)
	if err != nil {
		return nil, err
	}
	return &Notifier{post: hook.post, logger: logger, closing: make(chan struct{})}, nil
}

// Add takes a line of the audit log, and returns at once. It ignores the routine ones.
func (n *Notifier) Add(e audit.Entry) {
	topic, ok := topicOf(&e)
	if !ok {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.pending[topic].add(e)
	if n.done == nil {
		if time.Since(n.idleSince) > calm {
			n.pause = firstPause
		}
		ctx, abort := context.WithCancel(context.Background())
		n.done, n.abort = make(chan struct{}), abort
		go n.run(ctx)
	}
}

// Close gives what is waiting one short try. Requests outlive a reload, so Add still works, without retries.
func (n *Notifier) Close() {
	n.close.Do(func() { close(n.closing) })
	n.mu.Lock()
	done, abort := n.done, n.abort
	n.mu.Unlock()
	if done != nil {
		defer time.AfterFunc(closeGrace, abort).Stop()
		<-done
	}
}

func (n *Notifier) run(ctx context.Context) {
	var unsent summary
	for ; n.take(&unsent); n.pause = min(2*n.pause, longestPause) {
		last := n.isClosing()
		err := n.post(ctx, unsent.text())
		refusal, _ := errors.AsType[*refusal](err)
		retry := err != nil && !last && (refusal == nil || refusal.temporary())
		if err != nil {
			n.logger.Warn("notify_failed", zap.Error(err), zap.Int("events", unsent.events()), zap.Bool("will_retry", retry))
		}
		if !retry {
			unsent = summary{}
		}
		if refusal != nil {
			n.pause = min(max(n.pause, refusal.retryAfter), longestPause)
		}
		select {
		case <-time.After(n.pause):
		case <-n.closing:
		}
	}
}

// take moves the pending events into unsent. If that leaves nothing to send, the goroutine must end.
func (n *Notifier) take(unsent *summary) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	unsent.absorb(&n.pending)
	if unsent.events() > 0 {
		return true
	}
	n.abort()
	close(n.done)
	n.done, n.idleSince = nil, time.Now()
	return false
}

func (n *Notifier) isClosing() bool {
	select {
	case <-n.closing:
		return true
	default:
		return false
	}
}
