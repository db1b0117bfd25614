package authguard

import (
	"errors"
	"io"
	"maps"
	"net/http"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddyauthguard/caddy-authguard/internal/answer"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const (
	// longestHold is how long a body that keeps coming is held back for its verdict.
	longestHold = 2 * time.Second
	// firstLook and longestLook space the looks at whether basic_auth has passed.
	firstLook, longestLook = 5 * time.Millisecond, 250 * time.Millisecond
)

type watchState uint8

const (
	awaiting watchState = iota
	holding
	passing
	// hiding drops the app's rejection, for an opaque one to take its place.
	hiding
)

// watcher settles an attempt by the app's answer, before the client sees it.
type watcher struct {
	caddyhttp.ResponseWriterWrapper
	a      *attempt
	r      *http.Request
	state  watchState
	status int
	held   []byte
	since  time.Time
}

// forward hands an attempt to the app, and settles it however that ends.
func (a *attempt) forward(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	var before http.Header
	if a.hides() {
		before = w.Header().Clone()
	}
	if a.t.readsBodies {
		// Left to itself, the proxy asks for gzip and decodes it.
		r.Header.Del("Accept-Encoding")
		if a.passed == nil {
			askForWholeBody(r)
		}
	}
	if a.credential != "" && a.Mode == limiter.Hold && !a.hadUser {
		a.lookForUser()
	}
	a.setQuota(w.Header(), 0)
	// A panic is how the proxy ends an answer that broke off.
	defer a.settle(func() verdict { return a.judge(reply{Answer: answer.Answer{Status: statusHungUp}}) })

	watch := &watcher{ResponseWriterWrapper: caddyhttp.ResponseWriterWrapper{ResponseWriter: w}, a: a, r: r}
	err := watch.end(next.ServeHTTP(watch, r))
	if watch.state != hiding {
		if err != nil {
			a.doubtErrorRoutes(r, err)
		}
		return err
	}
	clear(w.Header())
	maps.Copy(w.Header(), before)
	a.reject(w, r)
	return nil
}

// askForWholeBody keeps a client from having the telling part of the answer left out.
func askForWholeBody(r *http.Request) {
	r.Header.Del("Range")
	if r.Method == http.MethodGet || r.Method == http.MethodHead { // on a write, these guard the user's data
		for _, name := range [...]string{"If-None-Match", "If-Modified-Since", "If-Match", "If-Unmodified-Since"} {
			r.Header.Del(name)
		}
	}
}

func (a *attempt) hides() bool { return a.t.Opaque != nil && !a.t.observes() }

// lookForUser gives the place back once basic_auth has passed, since a long poll may not answer for minutes.
func (a *attempt) lookForUser() {
	// Later handlers may add providers to the replacer; the copy reads its values under their own lock.
	repl := *a.request.repl
	wait := firstLook
	var look func()
	look = func() {
		switch {
		case !a.holds():
		case a.authenticatedAs(repl.Get(authUserID)):
			a.settleAs(succeeded)
		default:
			wait = min(2*wait, longestLook)
			time.AfterFunc(wait, look)
		}
	}
	time.AfterFunc(wait, look)
}

// end takes what the next handler returned.
func (w *watcher) end(err error) error {
	hungUp := func() bool { return w.a.ctx.Err() != nil }
	switch {
	case w.state == holding && err == nil:
		return w.release(false)
	case w.state == holding, w.state == awaiting && hungUp():
		w.decide(statusHungUp, false, err)
	case w.state == awaiting && err == nil:
		w.decide(http.StatusOK, false, nil)
	case w.state == awaiting:
		failure := caddyhttp.HandlerError{}
		if !errors.As(err, &failure) || failure.StatusCode == 0 {
			failure.StatusCode = http.StatusInternalServerError
		}
		w.decide(failure.StatusCode, false, err)
	}
	return err
}

func (w *watcher) answer(status int) answer.Answer {
	a := answer.Answer{Status: status, Header: w.Header(), Body: w.held}
	if len(w.a.t.Success)+len(w.a.t.Failure)+len(w.a.t.Ignore) > 0 {
		a.Now = time.Now()
	}
	return a
}

// decide settles the attempt, and says whether the answer goes out.
func (w *watcher) decide(status int, partial bool, err error) {
	a := w.a
	v := a.settle(func() verdict { return a.judge(reply{Answer: w.answer(status), err: err, partial: partial}) })
	if w.state = passing; v == failed && a.hides() {
		w.state = hiding
		return
	}
	if v == succeeded {
		a.rememberDevice(w, w.r)
	}
	if v == failed || v == counted {
		a.setQuota(w.Header(), 0)
	} else {
		a.setQuota(w.Header(), 1)
	}
}

// WriteHeader implements http.ResponseWriter.
func (w *watcher) WriteHeader(status int) {
	if status < http.StatusOK && status != http.StatusSwitchingProtocols {
		// The proxy sends these from another goroutine, so they touch no state.
		if !w.a.hides() {
			w.ResponseWriter.WriteHeader(status)
		}
		return
	}
	if w.state == awaiting {
		needsBody := w.a.t.readsBodies && w.a.awaitsAnswer() && w.a.t.answers.NeedsBody(w.answer(status))
		if needsBody && w.r.Method != http.MethodHead && !isStream(w.Header()) {
			w.state, w.status, w.since = holding, status, time.Now()
			return
		}
		w.decide(status, needsBody, nil)
	}
	if w.state == passing {
		w.ResponseWriter.WriteHeader(status)
	}
}

func (a *attempt) awaitsAnswer() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.verdict == undecided && !a.request.answered && !a.authenticated()
}

// isStream reports whether an answer is of a kind that never has to end.
func isStream(h http.Header) bool {
	return hasAnyPrefix(strings.ToLower(h.Get("Content-Type")), []string{
		"text/event-stream", "application/grpc", "application/x-ndjson", "application/jsonl", "application/json-seq", "multipart/x-mixed-replace",
	})
}

// release judges the answer that was held back, and sends it on.
func (w *watcher) release(partial bool) error {
	w.decide(w.status, partial, nil)
	held := w.held
	if w.held = nil; w.state == hiding {
		return nil
	}
	w.ResponseWriter.WriteHeader(w.status)
	_, err := w.ResponseWriter.Write(held)
	return err
}

func (w *watcher) begin() {
	if w.state == awaiting {
		w.WriteHeader(http.StatusOK)
	}
}

// Write implements http.ResponseWriter.
func (w *watcher) Write(p []byte) (int, error) {
	switch w.begin(); w.state {
	case hiding:
		return len(p), nil
	case passing:
		return w.ResponseWriter.Write(p)
	}
	taken := min(len(p), answer.Peek-len(w.held))
	if w.held = append(w.held, p[:taken]...); len(w.held) < answer.Peek {
		return taken, nil
	}
	if err := w.release(false); err != nil {
		return 0, err
	}
	n, err := w.Write(p[taken:])
	return taken + n, err
}

// ReadFrom implements io.ReaderFrom, which the embedded wrapper would take past Write.
func (w *watcher) ReadFrom(r io.Reader) (int64, error) {
	if w.begin(); w.state == passing {
		return w.ResponseWriterWrapper.ReadFrom(r)
	}
	return io.Copy(struct{ io.Writer }{w}, r)
}

// FlushError is what http.ResponseController calls to flush.
func (w *watcher) FlushError() error {
	// The proxy flushes every piece of a chunked answer, so a flush alone does not mark a stream.
	if w.begin(); w.state == holding && time.Since(w.since) > longestHold {
		if err := w.release(true); err != nil {
			return err
		}
	}
	if w.state != passing {
		return nil
	}
	return http.NewResponseController(w.ResponseWriter).Flush()
}
