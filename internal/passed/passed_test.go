package passed

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

type handler func(http.ResponseWriter)

func (h handler) ServeHTTP(w http.ResponseWriter, _ *http.Request) error {
	h(w)
	return nil
}

func TestCaching(t *testing.T) {
	for _, test := range []struct{ kind, app, want, vary string }{
		{"text/html", "", "private, no-cache", ""},
		{"text/html; charset=utf-8", "public, max-age=600, no-transform", "private, no-cache, no-transform", ""},
		{"image/png", "", "private, no-cache", ""},
		{"image/png", "s-maxage=600", "private, no-cache", ""},
		{"image/png", "max-age=600, No-Cache", "private, no-cache", ""},
		{"image/png", "public, no-store, max-age=600", "no-store", ""},
		{"text/css", "Public, max-age=31536000, s-maxage=60, immutable", "private, max-age=31536000, immutable", ",Cookie"},
	} {
		out := httptest.NewRecorder()
		err := new(Writer).Serve(out, httptest.NewRequest(http.MethodGet, "/", nil), handler(func(w http.ResponseWriter) {
			for name, value := range map[string]string{"Content-Type": test.kind, "Cache-Control": test.app, "Vary": "Origin", "CDN-Cache-Control": "max-age=60"} {
				w.Header().Set(name, value)
			}
			_, _ = w.Write(nil)
		}), Pass{})
		h := out.Result().Header
		if err != nil || h.Get("Cache-Control") != test.want || strings.Join(h["Vary"], ",") != "Origin"+test.vary || h.Get("CDN-Cache-Control") != "" {
			t.Errorf("%s with %q: got %v (%v), want %q", test.kind, test.app, h, err, test.want)
		}
	}
}

type discard struct{ header http.Header }

func (d *discard) Header() http.Header          { return d.header }
func (*discard) Write(data []byte) (int, error) { return len(data), nil }
func (*discard) WriteHeader(int)                {}

func serveOnce() func() {
	out, r, w := &discard{http.Header{}}, httptest.NewRequest(http.MethodGet, "/", nil), new(Writer)
	cacheable := []string{"public, max-age=600"}
	app := handler(func(w http.ResponseWriter) {
		clear(w.Header())
		w.Header()["Cache-Control"] = cacheable
		w.WriteHeader(http.StatusOK)
	})
	return func() {
		w.answered = false
		_ = w.Serve(out, r, app, Pass{})
	}
}

func TestAnAnswerAllocatesNothing(t *testing.T) {
	if n := testing.AllocsPerRun(100, serveOnce()); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func BenchmarkServe(b *testing.B) {
	serve := serveOnce()
	for b.Loop() {
		serve()
	}
}
