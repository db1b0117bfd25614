// Package login finds the account name in a request, as the app behind the
// proxy might. Apps disagree on how to parse, so it takes every plausible
// reading and refuses a request whose readings differ.
package login

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"net/http"
	"strings"
	"time"
)

// Login is what a request says about who is signing in.
type Login struct {
	// Name is exact, as the app would see it, or "" if there is none.
	// Invalid UTF-8 is read as Latin-1.
	Name string
	// Proves is false when even an answer that looks like a success says
	// nothing about Name's password.
	Proves bool
	// Guess is nil unless the Reader has a password field.
	Guess *Guess
}

// Unreadable is the error for a request that cannot be read as the app might.
type Unreadable struct {
	Status int    // the HTTP status to refuse with
	Cause  string // plain words, never the client's text

	err error
}

func (u *Unreadable) Error() string { return u.Cause }

// Unwrap returns the error from reading the body, if that was the cause.
func (u *Unreadable) Unwrap() error { return u.err }

func malformed(cause string) error {
	return &Unreadable{Status: http.StatusBadRequest, Cause: cause}
}

func unsupported(cause string) error {
	return &Unreadable{Status: http.StatusUnsupportedMediaType, Cause: cause}
}

// Only names a field that must have one of Values for a login to prove anything.
type Only struct {
	Field  string
	Values []string
}

// Reader reads logins from queries and bodies. It is safe for concurrent use.
type Reader struct {
	fields  fieldSet
	csrf    []string
	maxBody int64
	timeout time.Duration
}

// NewReader returns a Reader that takes the name from any of fields, which may
// be empty. Entries of only that name the same field are alternatives.
func NewReader(fields []string, only []Only, maxBody int64) (*Reader, error) {
	if maxBody <= 0 {
		return nil, errors.New("the body limit must be above zero")
	}
	rd := &Reader{maxBody: min(maxBody, math.MaxInt64-1), timeout: bodyTimeout}
	for _, name := range fields {
		if err := rd.fields.addName(name); err != nil {
			return nil, err
		}
	}
	for _, o := range only {
		if err := rd.fields.addOnly(o); err != nil {
			return nil, err
		}
	}
	return rd, nil
}

// Read finds the login in r. Every error is an *Unreadable. Whatever it
// returns, r.Body still gives the bytes that the client sent.
func (rd *Reader) Read(w http.ResponseWriter, r *http.Request) (Login, error) {
	return rd.read(newFindings(&rd.fields), w, r)
}

func (rd *Reader) read(f *findings, w http.ResponseWriter, r *http.Request) (Login, error) {
	boundary, err := checkHeaders(r.Header, isPlainCharset)
	if err != nil {
		return Login{}, err
	}
	body, err := rd.readBody(w, r)
	if err != nil {
		return Login{}, err
	}
	if err := f.readBody(body, boundary, r.Header.Get("Content-Type")); err != nil {
		return Login{}, err
	}
	inBody := f.name != ""
	if err := f.readQuery(r.URL.RawQuery); err != nil {
		return Login{}, err
	}
	// An app that takes a POST may never look at its query.
	seenByApp := inBody || f.name == "" || r.Method == http.MethodGet
	l := Login{Name: text([]byte(f.name)), Proves: seenByApp && !f.doubtful && f.onlyHolds()}
	if rd.fields.password != 0 {
		l.Guess = rd.guess(f, r, body, boundary)
	}
	return l, nil
}

func (f *findings) readQuery(raw string) error {
	if err := f.readForm([]byte(raw), plainBody); err != nil {
		return err
	}
	// Many servers drop a fragment, so "user=alice#1" would give one account endless names.
	query, _, cut := strings.Cut(raw, "#")
	if !cut {
		return nil
	}
	f.doubtful = true
	return f.readForm([]byte(query), plainBody)
}

// readBody runs every reader that could apply, since the app may not believe Content-Type.
func (f *findings) readBody(body []byte, boundary, contentType string) error {
	if len(body) == 0 {
		return nil
	}
	if looksWide(body) {
		return unsupported("the body looks like UTF-16 or UTF-32; send UTF-8")
	}
	kind := plainBody
	var err error
	if boundary != "" {
		kind, err = declaredMultipart, f.readMultipart(body, boundary)
	} else if boundary = sniffBoundary(body); boundary != "" {
		kind, err = structuredBody, f.readMultipart(body, boundary)
	} else if doc := sniffJSON(body); doc != nil {
		kind, err = structuredBody, f.readJSON(doc)
	}
	if err != nil {
		return err
	}
	if kind == plainBody {
		return f.readForm(body, kind)
	}
	// The app takes one of the two readings, and may find another kind of request in it.
	name, seen := f.name, f.seen
	err = f.readForm(body, kind)
	f.doubtful = f.name != name || f.seen != seen || containsFold(contentType, "urlencoded") && bytes.ContainsRune(body, '=')
	return err
}

func tooLarge(limit int64, err error) error {
	cause := fmt.Sprintf("the body is over the limit of %d bytes", limit)
	return &Unreadable{Status: http.StatusRequestEntityTooLarge, Cause: cause, err: err}
}
