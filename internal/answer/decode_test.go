package answer

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"encoding/hex"
	"io"
	"math/rand/v2"
	"net/http"
	"runtime"
	"strings"
	"testing"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/zstd"
)

var formats = []string{"gzip", "deflate", "raw deflate", "br", "zstd"}

// compressed returns an answer whose body is pieces, flushed after each.
func compressed(tb testing.TB, format string, pieces ...string) Answer {
	tb.Helper()
	var out bytes.Buffer
	var w interface {
		io.WriteCloser
		Flush() error
	}
	var err error
	switch format {
	case "gzip":
		w = gzip.NewWriter(&out)
	case "deflate":
		w = zlib.NewWriter(&out)
	case "raw deflate":
		w, err = flate.NewWriter(&out, flate.DefaultCompression)
	case "br":
		w = brotli.NewWriterOptions(&out, brotli.WriterOptions{Quality: 2, LGWin: 24})
	case "zstd":
		w, err = zstd.NewWriter(&out, zstd.WithWindowSize(32<<20), zstd.WithEncoderConcurrency(1))
	}
	if err != nil {
		tb.Fatal(err)
	}
	for _, piece := range pieces {
		_, _ = io.WriteString(w, piece) // Close reports any error
		_ = w.Flush()
	}
	if err := w.Close(); err != nil {
		tb.Fatal(err)
	}
	header := http.Header{"Content-Encoding": {strings.TrimPrefix(format, "raw ")}}
	return Answer{Status: 200, Header: header, Body: out.Bytes()[:min(out.Len(), Peek)]}
}

func noise(size int) string {
	b := make([]byte, size/2)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return hex.EncodeToString(b)
}

func verdict(a Answer) Match {
	return (&Rules{Failure: []Condition{{Bodies: []string{"wrong"}}}}).Match(a)
}

func TestCompressedBodies(t *testing.T) {
	for _, format := range formats {
		for _, c := range []struct {
			about  string
			pieces []string
			cut    int
			want   Match
		}{
			{"short", []string{"a wrong password"}, 0, Failure},
			{"absent", []string{"hello"}, 0, None},
			{"last bytes seen", []string{noise(16378) + " wrong"}, 0, Failure},
			{"too late", []string{noise(16380) + "wrong"}, 0, None},
			{"cut in a later block", []string{"wrong", noise(200_000)}, 0, Failure},
			{"cut after enough", []string{noise(20_000), noise(200_000)}, 0, None},
			{"cut before any text", []string{"a wrong password"}, 1, Undecodable},
		} {
			a := compressed(t, format, c.pieces...)
			if c.cut > 0 {
				a.Body = a.Body[:c.cut]
			}
			if got := verdict(a); got != c.want {
				t.Errorf("%s, %s: got %v, want %v", format, c.about, got, c.want)
			}
		}
	}
}

// A zstd block decodes whole or not at all.
func TestBlockLongerThanPeek(t *testing.T) {
	for format, want := range map[string]Match{"gzip": Failure, "br": Failure, "zstd": Undecodable} {
		if got := verdict(compressed(t, format, "hello", "wrong"+noise(200_000))); got != want {
			t.Errorf("%s: got %v, want %v", format, got, want)
		}
	}
}

func TestCodingNames(t *testing.T) {
	a := compressed(t, "gzip", "wrong")
	for coding, want := range map[string]Match{"X-GZIP": Failure, "identity, gzip": Failure, "gzip, gzip": Undecodable, "zstd": Undecodable} {
		a.Header.Set("Content-Encoding", coding)
		if got := verdict(a); got != want {
			t.Errorf("%s: got %v, want %v", coding, got, want)
		}
	}
}

func TestBombsTakeBoundedMemory(t *testing.T) {
	bomb := "wrong" + strings.Repeat("x", 24<<20)
	// Brotli's decoder allocates the window, which is at most 16 MiB.
	for format, limit := range map[string]uint64{"gzip": 1 << 20, "zstd": 2 << 20, "br": 18 << 20} {
		a := compressed(t, format, bomb)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		got := verdict(a)
		runtime.ReadMemStats(&after)
		used := after.TotalAlloc - before.TotalAlloc
		t.Logf("%s: %d bytes", format, used)
		if got != Failure || used > limit {
			t.Errorf("%s: got %v using %d bytes", format, got, used)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, format := range formats {
		a := compressed(f, format, "wrong", strings.Repeat("password ", 3000))
		f.Add(a.Header.Get("Content-Encoding"), a.Body)
	}
	f.Fuzz(func(t *testing.T, coding string, body []byte) {
		if got := decode(Answer{Status: 200, Header: http.Header{"Content-Encoding": {coding}}, Body: body}); len(got.text) > 16<<10 {
			t.Errorf("decoded %d bytes", len(got.text))
		}
	})
}
