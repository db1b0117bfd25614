// Package passed looks after the app's answer to a request that has passed a guard.
// It keeps caches from serving that answer to anyone else, and cuts it short if its user is signed out meanwhile.
package passed

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/page"
	"github.com/caddyauthguard/caddy-authguard/internal/request"
)

var errSignedOut = errors.New("the user has been signed out")

// Pass says who has passed, and by what.
type Pass struct {
	Store account.Store
	ID    account.ID
	Grant account.Grant
	// Held, while it is true, keeps the answer from being cut, since the guard may yet put a page of its own in its place.
	Held *atomic.Bool
}

// Writer carries one answer. Its zero value is ready, so that it can be part of something that the request has allocated anyway.
type Writer struct {
	http.ResponseWriter
	// server is the writer under all wrappers, which alone takes calls from another goroutine.
	server           http.ResponseWriter
	pass             Pass
	toPage, answered bool
	// values backs the headers that are set.
	values [4]string
	source source
	cut    atomic.Bool
	orphan atomic.Bool
	cancel context.CancelFunc // most often nil

	// These need the shard's lock. shard is nil once the answer has ended.
	shard      *shard
	prev, next *Writer
	sweeps     int
	hijacked   net.Conn
}

// Serve has next answer the request.
func (w *Writer) Serve(out http.ResponseWriter, r *http.Request, next request.Next, pass Pass) error {
	w.ResponseWriter, w.server, w.pass, w.toPage = out, innermost(out), pass, page.Wanted(r)
	if r.ProtoMajor == 3 && r.Header.Get("Accept") == "text/event-stream" { // where no deadline ends a stream that is silent
		var ctx context.Context
		ctx, w.cancel = context.WithCancel(r.Context())
		defer w.cancel()
		r = r.WithContext(ctx)
	}
	s := watch(w)
	defer s.remove(w)
	err := next.ServeHTTP(w, r)
	if w.cut.Load() && w.hijacked == nil {
		panic(http.ErrAbortHandler) // so that the client does not take half an answer for the whole
	}
	return err
}

// WriteHeader implements http.ResponseWriter.
func (w *Writer) WriteHeader(status int) {
	if status >= http.StatusOK && !w.answered {
		w.answered = true
		w.restrictCaching()
	}
	if !w.cut.Load() {
		w.ResponseWriter.WriteHeader(status)
	}
}

func (w *Writer) begin() error {
	if !w.answered {
		w.WriteHeader(http.StatusOK)
	}
	if w.cut.Load() {
		return errSignedOut
	}
	return nil
}

func (w *Writer) Write(data []byte) (int, error) {
	if err := w.begin(); err != nil {
		return 0, err
	}
	return w.ResponseWriter.Write(data)
}

// ReadFrom lets the server use its own buffers.
func (w *Writer) ReadFrom(r io.Reader) (int64, error) {
	if err := w.begin(); err != nil {
		return 0, err
	}
	w.source = source{r, &w.cut}
	return io.Copy(w.ResponseWriter, &w.source)
}

// source stops a download that has been cut.
type source struct {
	r   io.Reader
	cut *atomic.Bool
}

func (s *source) Read(into []byte) (int, error) {
	if s.cut.Load() {
		return 0, errSignedOut
	}
	return s.r.Read(into)
}

// FlushError is for http.ResponseController.
func (w *Writer) FlushError() error {
	if err := w.begin(); err != nil {
		return err
	}
	return http.NewResponseController(w.ResponseWriter).Flush()
}

// Hijack keeps hold of the connection, which the server no longer looks after.
func (w *Writer) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, buffers, err := http.NewResponseController(w.ResponseWriter).Hijack()
	if s := w.shard; err == nil && s != nil {
		s.Lock()
		w.hijacked = conn
		s.Unlock()
	}
	return conn, buffers, err
}

// Unwrap is for http.ResponseController.
func (w *Writer) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// abort ends the answer from another goroutine. Deadlines in the past fail what is blocked, and have the
// server cancel the request's context, which saves every request that passes from getting one of ours.
func (w *Writer) abort() {
	w.cut.Store(true)
	if w.cancel != nil {
		w.cancel()
	}
	if conn := w.hijacked; conn != nil {
		go func() { _ = conn.Close() }() // TLS may wait to say goodbye
		return
	}

	control, past := http.NewResponseController(w.server), time.Unix(1, 0)
	_ = control.SetWriteDeadline(past) // where there are no deadlines, the next write fails
	_ = control.SetReadDeadline(past)
}

func innermost(w http.ResponseWriter) http.ResponseWriter {
	for {
		wrapper, ok := w.(interface{ Unwrap() http.ResponseWriter })
		if !ok {
			return w
		}
		w = wrapper.Unwrap()
	}
}
