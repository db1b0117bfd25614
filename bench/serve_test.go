package main

import (
	"io"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	_ "github.com/caddyserver/caddy/v2/modules/standard"

	_ "github.com/caddyauthguard/caddy-authguard"
)

// BenchmarkServe gives Caddy's server the requests of each comparison with no network between, for profiling.
func BenchmarkServe(b *testing.B) {
	upstream := httptest.NewServer(http.HandlerFunc(app))
	defer upstream.Close()
	for _, c := range comparisons() {
		if c.guarded.redis {
			continue
		}
		b.Run(c.name+"/guarded", func(b *testing.B) { serve(b, c.guarded, upstream.Listener.Addr().String()) })
		b.Run(c.name+"/against", func(b *testing.B) { serve(b, c.against, upstream.Listener.Addr().String()) })
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func serve(b *testing.B, side side, app string) {
	b.Setenv("XDG_DATA_HOME", b.TempDir())
	srv := &server{side: side, header: http.Header{}, admin: "off\nlog {\noutput discard\n}", site: "http://127.0.0.1:" + must(freePorts(1))[0]}
	config, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(must(srv.caddyfile(app, ""))), nil)
	if err == nil {
		err = caddy.Load(config, true)
	}
	if err == nil {
		defer func() { _ = caddy.Stop() }()
		err = srv.prepare(b.Context())
	}
	if err != nil {
		b.Fatal(err)
	}
	handler := must(caddy.ActiveContext().App("http")).(*caddyhttp.App).Servers["srv0"]
	r, w := httptest.NewRequest(http.MethodGet, srv.site+"/", nil), &sink{header: http.Header{}}
	r.RemoteAddr, r.RequestURI = "127.0.0.1:1234", "/"
	values := make([]string, len(srv.header))
	b.ReportAllocs()
	for b.Loop() {
		clear(w.header)
		clear(r.Header)
		i := 0
		for name, value := range srv.header { // anew, since the guards change them
			values[i], r.Header[name] = value[0], values[i:i+1:i+1]
			i++
		}
		handler.ServeHTTP(w, r)
		if w.status != side.status {
			b.Fatalf("status %d, want %d", w.status, side.status)
		}
	}
}

// sink is a ResponseWriter that costs nothing.
type sink struct {
	header http.Header
	status int
}

func (s *sink) Header() http.Header               { return s.header }
func (s *sink) WriteHeader(status int)            { s.status = status }
func (*sink) Write(p []byte) (int, error)         { return len(p), nil }
func (*sink) ReadFrom(r io.Reader) (int64, error) { return io.Copy(io.Discard, r) }
func (*sink) SetReadDeadline(time.Time) error     { return nil }
func (*sink) SetWriteDeadline(time.Time) error    { return nil }
