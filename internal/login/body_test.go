package login

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"testing/iotest"
	"time"
)

type closeSpy struct {
	io.Reader
	closed bool
}

func (c *closeSpy) Close() error { c.closed = true; return nil }

func TestBodyLimit(t *testing.T) {
	for _, c := range []struct {
		size, declared, status, unread int
	}{
		{1000, 1000, 0, 0}, {1000, -1, 0, 0}, {1001, 1001, 413, 1001}, {1001, -1, 413, 0}, {5000, -1, 413, 3999},
	} {
		sent := strings.Repeat("x", c.size)
		source := strings.NewReader(sent)
		spy := &closeSpy{Reader: iotest.HalfReader(source)}
		r := httptest.NewRequest(http.MethodPost, "/", spy)
		r.ContentLength = int64(c.declared)
		_, err := mustReader(t, nil, nil, 1000).Read(httptest.NewRecorder(), r)
		if statusOf(t, err) != c.status || source.Len() != c.unread {
			t.Errorf("%+v: %v with %d bytes unread", c, err, source.Len())
		}
		if err := iotest.TestReader(r.Body, []byte(sent)); err != nil {
			t.Errorf("%+v: %v", c, err)
		}
		if err := r.Body.Close(); err != nil || !spy.closed {
			t.Errorf("%+v: Close did not reach the body", c)
		}
	}
}

func TestBodyErrorIsKept(t *testing.T) {
	for cause, status := range map[error]int{io.ErrUnexpectedEOF: 400, &http.MaxBytesError{Limit: 6}: 413, os.ErrDeadlineExceeded: 408} {
		r := httptest.NewRequest(http.MethodPost, "/", io.MultiReader(strings.NewReader("user=a"), iotest.ErrReader(cause)))
		_, err := mustReader(t, nil, nil, 1000).Read(httptest.NewRecorder(), r)
		if statusOf(t, err) != status || !errors.Is(err, cause) {
			t.Errorf("%v: got %#v, want status %d", cause, err, status)
		}
		if left, err := io.ReadAll(r.Body); string(left) != "user=a" || !errors.Is(err, cause) {
			t.Errorf("%v: the app would get %q, %v", cause, left, err)
		}
	}
}

func TestStalledBodyGets408(t *testing.T) {
	rd := mustReader(t, []string{"user"}, nil, 1000)
	rd.timeout = 20 * time.Millisecond
	for _, http2 := range []bool{false, true} {
		server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			_, err := rd.Read(w, r)
			if u, ok := errors.AsType[*Unreadable](err); ok {
				w.WriteHeader(u.Status)
			}
		}))
		server.EnableHTTP2 = http2
		server.StartTLS()
		t.Cleanup(server.Close)
		stalled, stop := io.Pipe()
		resp, err := server.Client().Post(server.URL, "text/plain", struct {
			io.Reader
			io.Closer
		}{io.MultiReader(strings.NewReader("user=a"), stalled), stalled})
		_ = stop.Close()
		if err != nil {
			t.Fatal(err)
		}
		_ = resp.Body.Close()
		if resp.StatusCode != http.StatusRequestTimeout {
			t.Errorf("%s: status %d", resp.Proto, resp.StatusCode)
		}
	}
}

type deadlineSpy struct {
	http.ResponseWriter
	deadlines []time.Time
}

func (d *deadlineSpy) SetReadDeadline(t time.Time) error {
	d.deadlines = append(d.deadlines, t)
	return nil
}

func TestDeadlineIsSetOnceAndCleared(t *testing.T) {
	w := &deadlineSpy{ResponseWriter: httptest.NewRecorder()}
	r := httptest.NewRequest(http.MethodPost, "/", iotest.OneByteReader(strings.NewReader("user=a")))
	if _, err := mustReader(t, nil, nil, 1000).Read(w, r); err != nil {
		t.Fatal(err)
	}
	if len(w.deadlines) != 2 || w.deadlines[0].IsZero() || !w.deadlines[1].IsZero() {
		t.Errorf("deadlines: %v", w.deadlines)
	}
}

func TestHasBody(t *testing.T) {
	for _, c := range []struct {
		proto    int
		declared int64
		body     string
		want     bool
	}{
		{1, 0, "", false}, {2, 0, "", false}, {1, 2, "ab", true}, {1, -1, "ab", true}, {3, -1, "", false}, {3, -1, "ab", true},
	} {
		r := httptest.NewRequest(http.MethodGet, "/", strings.NewReader(c.body))
		r.ProtoMajor, r.ContentLength = c.proto, c.declared
		got := HasBody(r)
		if left, _ := io.ReadAll(r.Body); got != c.want || string(left) != c.body {
			t.Errorf("%+v: got %v, leaving %q", c, got, left)
		}
	}
	if HasBody(&http.Request{ContentLength: -1}) {
		t.Error("a nil body counts as a body")
	}
}
