package login

import (
	"errors"
	"io"
	"net/http"
	"os"
	"slices"
	"time"
)

const (
	bodyTimeout = 5 * time.Second
	// A declared length costs the client nothing, so it reserves no more than this.
	maxFirstBuffer = 16 << 10
)

// HasBody reports whether r has, or may have, a body.
//
// HTTP/3 gives a plain GET an unknown length, so there it waits for the first
// byte or the end of the stream, and puts back what it took. Elsewhere an
// unknown length is a body, unless Read has found it empty.
func HasBody(r *http.Request) bool {
	if r.Body == nil || r.Body == http.NoBody || r.ContentLength == 0 {
		return false
	}
	if read, ok := r.Body.(*replay); ok && read.empty {
		return false
	}
	usuallyBodiless := r.Method == http.MethodGet || r.Method == http.MethodHead || r.Method == http.MethodOptions
	if r.ContentLength > 0 || r.ProtoMajor != 3 || !usuallyBodiless {
		return true
	}
	first := make([]byte, 1)
	n, err := io.ReadFull(r.Body, first)
	if errors.Is(err, io.EOF) {
		return false
	}
	r.Body = &replay{ReadCloser: r.Body, head: first[:n], err: err}
	return true
}

// replay gives the bytes already taken from a body, then err or the rest of it.
type replay struct {
	io.ReadCloser
	head []byte
	err  error
	// empty means that the whole body was read, and had no bytes.
	empty bool
}

func (b *replay) Read(p []byte) (int, error) {
	if len(b.head) > 0 {
		n := copy(p, b.head)
		b.head = b.head[n:]
		return n, nil
	}
	if b.err != nil {
		return 0, b.err
	}
	return b.ReadCloser.Read(p)
}

func (rd *Reader) readBody(w http.ResponseWriter, r *http.Request) ([]byte, error) {
	if r.Body == nil || r.Body == http.NoBody {
		return nil, nil
	}
	if r.ContentLength > rd.maxBody {
		closeAfterAnswer(w, r)
		return nil, tooLarge(rd.maxBody, nil)
	}

	// A writer without deadlines still gets the check between reads.
	deadline := time.Now().Add(rd.timeout)
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(deadline)
	body, err := readUpTo(r, rd.maxBody+1, deadline)
	_ = control.SetReadDeadline(time.Time{})

	timedOut := errors.Is(err, os.ErrDeadlineExceeded)
	rest := &replay{ReadCloser: r.Body, head: body, empty: len(body) == 0 && errors.Is(err, io.EOF)}
	if !timedOut {
		// net/http reports a cut body once and a clean end after that.
		rest.err = err
	}
	r.Body = rest

	if errors.Is(err, io.EOF) && int64(len(body)) <= rd.maxBody {
		return body, nil
	}
	closeAfterAnswer(w, r)
	if int64(len(body)) > rd.maxBody {
		return nil, tooLarge(rd.maxBody, nil)
	}
	if timedOut {
		return nil, &Unreadable{Status: http.StatusRequestTimeout, Cause: "the body took too long to arrive", err: err}
	}
	if outer, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return nil, tooLarge(outer.Limit, err)
	}
	return nil, &Unreadable{Status: http.StatusBadRequest, Cause: "the body could not be read to its end", err: err}
}

// readUpTo returns io.EOF with a whole body, and no error when it stops at limit.
func readUpTo(r *http.Request, limit int64, deadline time.Time) ([]byte, error) {
	size := int64(512)
	if r.ContentLength >= 0 {
		size = min(r.ContentLength+1, maxFirstBuffer)
	}
	buf := make([]byte, 0, size)
	for int64(len(buf)) < limit {
		if time.Now().After(deadline) {
			return buf, os.ErrDeadlineExceeded
		}
		if len(buf) == cap(buf) {
			buf = slices.Grow(buf, int(min(int64(len(buf)), limit-int64(len(buf)))))
		}
		n, err := r.Body.Read(buf[len(buf):min(int64(cap(buf)), limit)])
		buf = buf[:len(buf)+n]
		if err != nil {
			return buf, err
		}
	}
	return buf, nil
}

// closeAfterAnswer keeps an HTTP/1 server from waiting for the rest of the body
// before it sends the refusal.
func closeAfterAnswer(w http.ResponseWriter, r *http.Request) {
	if r.ProtoMajor == 1 {
		w.Header().Set("Connection", "close")
	}
}
