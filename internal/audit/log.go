// Package audit records what the guards decide: as log lines, as metrics and,
// for limits, locks and account changes, as events.
package audit

import (
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// Options configures a Log. Any field may be nil.
type Options struct {
	// Logger is already named authguard.audit.
	Logger *zap.Logger
	// HashName replaces user names in lines and events; nil keeps them plain.
	HashName func(string) string
	// Emit delivers an event. It is called in the background and may be slow.
	Emit func(event string, data map[string]any)
	// Notify is given each line as it is logged, with names already hashed. It must not block.
	Notify  func(Entry)
	Metrics *Metrics
}

// Log is the audit log. It is safe for concurrent use.
type Log struct {
	logger   *zap.Logger
	hashName func(string) string
	metrics  *Metrics
	notify   func(Entry)
	folder   *folder
	spells   spells
	events   *eventQueue

	stop      chan struct{}
	ticking   sync.WaitGroup
	closeOnce sync.Once
}

// New returns a running Log, which the caller must Close.
func New(o Options) *Log {
	l := newLog(o)
	l.ticking.Go(func() {
		ticker := time.NewTicker(time.Second)
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
				l.tick()
			case <-l.stop:
				return
			}
		}
	})
	return l
}

// newLog returns a Log whose seconds pass only when tick is called.
func newLog(o Options) *Log {
	l := &Log{logger: o.Logger, hashName: o.HashName, metrics: o.Metrics, notify: o.Notify, stop: make(chan struct{})}
	if l.logger == nil {
		l.logger = zap.NewNop()
	}
	l.spells.byKey = map[limiter.Key]*spell{}
	l.folder = newFolder(l.redact)
	l.events = &eventQueue{emit: o.Emit, dropped: func(event string, cause error) {
		l.Fold(Entry{Event: eventDropped, Reason: event, Err: cause})
	}}
	return l
}

// Write logs e as one line, at once.
func (l *Log) Write(e Entry) {
	l.line(l.redact(e))
	l.announce(&e)
}

// Fold logs something that a flood can cause. The first entry of a key is
// logged at once, and the rest as one line a second with their count.
func (l *Log) Fold(e Entry) {
	e.Count = max(e.Count, 1)
	if !l.folder.absorb(&e) {
		l.line(l.redact(e))
	}
	l.announce(&e)
}

// Close logs the counts still folded and gives queued events a short while.
// Requests outlive a reload, so Write and Fold go on working, without folding.
func (l *Log) Close() {
	l.closeOnce.Do(func() {
		close(l.stop)
		l.ticking.Wait()
		l.folder.close()
		l.tick()
		l.events.wait()
	})
}

func (l *Log) tick() {
	l.spells.tick()
	for _, e := range l.folder.drain() {
		l.line(e)
	}
}

func (l *Log) line(e Entry) {
	if checked := l.logger.Check(e.level(), e.Event); checked != nil {
		checked.Write(e.fields()...)
	}
	if l.notify != nil {
		l.notify(e)
	}
}

func (l *Log) announce(e *Entry) {
	if l.metrics != nil {
		l.metrics.observe(e)
	}
	if l.events.wants(e.Event) {
		l.events.push(l.redact(*e))
	}
}

// redact returns e as it may be shown. The client's text is copied, since a
// short piece of a large request would keep all of it in memory.
func (l *Log) redact(e Entry) Entry {
	if l.hashName != nil && e.User != "" {
		e.User = l.hashName(e.User)
	}
	e.User = strings.Clone(cut(e.User))
	e.Host = strings.Clone(cut(e.Host))
	e.Path = strings.Clone(cut(e.Path))
	e.ClientIP = strings.Clone(e.ClientIP)
	return e
}
