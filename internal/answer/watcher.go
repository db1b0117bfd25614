package answer

import (
	"io"
	"net/http"
	"slices"
	"strings"
	"time"
)

const (
	// HungUp is Caddy's status for a client that left before the answer.
	HungUp = 499
	// longestHold is how long a body that keeps coming is held back for its verdict.
	longestHold = 2 * time.Second
)

// Fault is an error that a handler returned in place of an answer.
type Fault struct {
	Status int
	// Unreachable means that the request never got to the app.
	Unreachable bool
}

// Reply is what came back from the handlers after a guard.
type Reply struct {
	Answer
	Unreachable bool
	// Partial means that the judge wanted the body, and it has not come whole.
	Partial bool
}

// Judge sees an answer before the client does.
type Judge interface {
	// PassesInterim reports whether an answer of the class 1xx may go out. It is called from another goroutine.
	PassesInterim(http.Header) bool
	// NeedsBody reports whether the start of the body must be held back for Decide.
	NeedsBody(Answer) bool
	// Decide is called once. It may change the headers, and says whether the answer goes out.
	Decide(Reply) (pass bool)
}

// Status is a Judge that lets everything pass, and becomes the status of the answer.
type Status int

// PassesInterim implements Judge.
func (*Status) PassesInterim(http.Header) bool { return true }

// NeedsBody implements Judge.
func (*Status) NeedsBody(Answer) bool { return false }

// Decide implements Judge.
func (s *Status) Decide(r Reply) bool {
	*s = Status(r.Status)
	return true
}

type watchState uint8

const (
	awaiting watchState = iota
	holdingBack
	passing
	hiding
)

// Watcher is the ResponseWriter that shows an answer to a Judge.
type Watcher struct {
	http.ResponseWriter
	judge   Judge
	request *http.Request
	state   watchState
	status  int
	held    []byte
	since   time.Time
}

// Watch gives a Watcher for the answer to r. The caller must call End.
func Watch(w http.ResponseWriter, r *http.Request, judge Judge) Watcher {
	return Watcher{ResponseWriter: w, request: r, judge: judge}
}

// End takes what the next handler returned, and has the answer judged if it has not been.
func (w *Watcher) End(err error, server interface{ Fault(error) Fault }) error {
	switch {
	case w.state == passing, w.state == hiding:
		return err
	case w.state == holdingBack && err == nil:
		return w.release(false)
	}
	fault := Fault{Status: http.StatusOK}
	if err != nil {
		fault = server.Fault(err)
	}
	if w.state == holdingBack || w.request.Context().Err() != nil {
		fault.Status = HungUp
	}
	w.decide(Reply{Answer: w.answer(fault.Status), Unreachable: fault.Unreachable})
	return err
}

// Hidden reports whether the judge kept the answer from the client, who is then owed another.
func (w *Watcher) Hidden() bool { return w.state == hiding }

func (w *Watcher) answer(status int) Answer {
	a := Answer{Status: status, Header: w.Header(), Body: w.held}
	if len(a.Header["Set-Cookie"]) > 0 {
		a.Now = time.Now()
	}
	return a
}

func (w *Watcher) decide(r Reply) {
	w.state = hiding
	if w.judge.Decide(r) {
		w.state = passing
	}
}

// WriteHeader implements http.ResponseWriter.
func (w *Watcher) WriteHeader(status int) {
	if status < http.StatusOK && status != http.StatusSwitchingProtocols {
		// The proxy sends these from another goroutine, so they touch no state.
		if w.judge.PassesInterim(w.Header()) {
			w.ResponseWriter.WriteHeader(status)
		}
		return
	}
	if w.state == awaiting {
		a := w.answer(status)
		needsBody := w.judge.NeedsBody(a)
		if needsBody && w.request.Method != http.MethodHead && !IsStream(a.Header) {
			w.state, w.status, w.since = holdingBack, status, time.Now()
			return
		}
		w.decide(Reply{Answer: a, Partial: needsBody})
	}
	if w.state == passing {
		w.ResponseWriter.WriteHeader(status)
	}
}

// IsStream reports whether an answer is of a kind that never has to end.
func IsStream(h http.Header) bool {
	kind := strings.ToLower(h.Get("Content-Type"))
	return slices.ContainsFunc([]string{
		"text/event-stream", "application/grpc", "application/x-ndjson", "application/jsonl", "application/json-seq", "multipart/x-mixed-replace",
	}, func(stream string) bool { return strings.HasPrefix(kind, stream) })
}

// release judges the answer that was held back, and sends it on.
func (w *Watcher) release(partial bool) error {
	w.decide(Reply{Answer: w.answer(w.status), Partial: partial})
	held := w.held
	w.held = nil
	if w.state == hiding {
		return nil
	}
	w.ResponseWriter.WriteHeader(w.status)
	_, err := w.ResponseWriter.Write(held)
	return err
}

// begin gives the state, once a write has implied a 200.
func (w *Watcher) begin() watchState {
	if w.state == awaiting {
		w.WriteHeader(http.StatusOK)
	}
	return w.state
}

// Write implements http.ResponseWriter.
func (w *Watcher) Write(p []byte) (int, error) {
	switch w.begin() {
	case hiding:
		return len(p), nil
	case passing:
		return w.ResponseWriter.Write(p)
	}
	taken := min(len(p), Peek-len(w.held))
	w.held = append(w.held, p[:taken]...)
	if len(w.held) < Peek {
		return taken, nil
	}
	if err := w.release(false); err != nil {
		return 0, err
	}
	n, err := w.Write(p[taken:])
	return taken + n, err
}

// ReadFrom implements io.ReaderFrom, so that files are still sent by the kernel.
func (w *Watcher) ReadFrom(r io.Reader) (int64, error) {
	if w.begin() == passing {
		return io.Copy(w.ResponseWriter, r)
	}
	return io.Copy(struct{ io.Writer }{w}, r)
}

// FlushError is what http.ResponseController calls to flush.
func (w *Watcher) FlushError() error {
	// The proxy flushes every piece of a chunked answer, so a flush alone does not mark a stream.
	if w.begin() == holdingBack && time.Since(w.since) > longestHold {
		if err := w.release(true); err != nil {
			return err
		}
	}
	if w.state != passing {
		return nil
	}
	return http.NewResponseController(w.ResponseWriter).Flush()
}

// Push implements http.Pusher.
func (w *Watcher) Push(target string, opts *http.PushOptions) error {
	if pusher, ok := w.ResponseWriter.(http.Pusher); ok {
		return pusher.Push(target, opts)
	}
	return http.ErrNotSupported
}

// Unwrap lets http.ResponseController hijack and set deadlines.
func (w *Watcher) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// AskForWholeBody keeps a client from having the telling part of the answer left out.
func AskForWholeBody(r *http.Request) {
	r.Header.Del("Range")
	if r.Method == http.MethodGet || r.Method == http.MethodHead { // on a write, these guard the user's data
		for _, name := range [...]string{"If-None-Match", "If-Modified-Since", "If-Match", "If-Unmodified-Since"} {
			r.Header.Del(name)
		}
	}
}
