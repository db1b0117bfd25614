package login

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync/atomic"
)

// Has reports whether the query or the body has a name field under any reading, whatever its value.
// An error is an *Unreadable, and means that the body might hide one. r.Body still gives the bytes that the client sent.
func (rd *Reader) Has(w http.ResponseWriter, r *http.Request) (bool, error) {
	if rd.namedInQuery(r) {
		return true, nil
	}
	if !HasBody(r) {
		return false, nil
	}
	f := newFindings(&rd.fields)
	_, err := rd.read(f, w, r)
	if f.named {
		return true, nil
	}
	return false, err
}

// namedInQuery also says yes to a query that Read refuses, since its reading stops at the fault.
func (rd *Reader) namedInQuery(r *http.Request) bool {
	if r.URL.RawQuery == "" {
		return false
	}
	f := newFindings(&rd.fields)
	return f.readQuery(r.URL.RawQuery) != nil || f.named
}

// ReadNamed is Read for a path that takes other requests too: only one with a name field is an attempt.
// Every error is an *Unreadable, and comes with isAttempt set.
//
// Other bodies meet no limit and no deadline. One that is too large to hold is passed on as it comes, and r.Body
// becomes a *Watched. They are refused only for what could hide the field, such as a Content-Encoding.
// The content of a multipart part is never searched. Any other body is, whatever its Content-Type.
func (rd *Reader) ReadNamed(w http.ResponseWriter, r *http.Request) (l Login, isAttempt bool, err error) {
	if !rd.namedInQuery(r) {
		suspect, err := rd.search(r)
		if err != nil {
			closeAfterAnswer(w, r)
			return Login{}, true, err
		}
		if !suspect {
			return Login{}, false, nil
		}
	}
	f := newFindings(&rd.fields)
	l, err = rd.read(f, w, r)
	if err == nil && !f.named {
		return Login{}, false, nil
	}
	return l, true, err
}

// search reads the body until a name field may have turned up, or it ends, or it is over the limit.
func (rd *Reader) search(r *http.Request) (suspect bool, err error) {
	if !HasBody(r) {
		return false, nil
	}
	boundary, err := checkHeaders(r.Header, keepsASCII)
	if err != nil {
		return false, err
	}
	s := newScanner(&rd.fields, boundary, r.Header.Get("Content-Type"))
	watched := &Watched{ReadCloser: r.Body, scanner: s, left: r.ContentLength, limit: rd.maxBody}
	if r.ContentLength > rd.maxBody {
		r.Body = watched
		return false, nil
	}
	rest := &replay{ReadCloser: r.Body}
	r.Body = rest
	chunk := make([]byte, 4<<10)
	for rest.err == nil && !s.named && s.err == nil {
		if int64(len(rest.head)) > rd.maxBody {
			watched.head, r.Body = rest.head, watched
			return false, nil
		}
		n, err := rest.ReadCloser.Read(chunk)
		rest.head, rest.err = append(rest.head, chunk[:n]...), err
		s.write(chunk[:n])
	}
	// A body that broke off is searched to its end too: the app may act on what it gets.
	if rest.err != nil {
		s.end()
		rest.empty = len(rest.head) == 0 && errors.Is(rest.err, io.EOF)
	}
	return s.named, s.err
}

// Watched is a body that is too large to hold. It fails before it gives the value of a name field.
type Watched struct {
	io.ReadCloser
	head    []byte // already searched
	scanner *scanner
	left    int64 // of the declared length; negative if there is none
	limit   int64
	cut     atomic.Pointer[Unreadable]
}

// CutOff returns the *Unreadable that ended the body, or nil. It may be called while the body is being read.
func (b *Watched) CutOff() error {
	if u := b.cut.Load(); u != nil {
		return u
	}
	return nil
}

func (b *Watched) Read(p []byte) (int, error) {
	if len(b.head) > 0 {
		n := copy(p, b.head)
		b.head = b.head[n:]
		return n, nil
	}
	if err := b.CutOff(); err != nil {
		return 0, err
	}
	n, err := b.ReadCloser.Read(p)
	b.scanner.write(p[:n])
	b.left -= int64(n)
	// With a declared length the app has the body at its last byte, before we see the end.
	if err != nil || b.left == 0 {
		b.scanner.end()
	}
	u, cut := errors.AsType[*Unreadable](b.scanner.err)
	if b.scanner.named {
		cause := fmt.Sprintf("the body has the field of the user name, and is over the limit of %d bytes", b.limit)
		u, cut = &Unreadable{Status: http.StatusRequestEntityTooLarge, Cause: cause}, true
	}
	if cut {
		b.cut.Store(u)
		return 0, u
	}
	return n, err
}
