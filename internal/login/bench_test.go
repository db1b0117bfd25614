package login

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

// BenchmarkRead grows each body by repeating its middle, to ten times the default limit.
func BenchmarkRead(b *testing.B) {
	filler := "--B\r\n" + disposition + "name=x\r\n\r\n"
	for _, shape := range []struct {
		name, contentType, head, middle, tail string
		status                                int
	}{
		{"form", "", "user=alice", "&field=some+value", "", 0},
		{"form-tiny-pairs", "", "user=alice", "&a;b", "", 0},
		{"form-same-name", "", "user=alice", "&user=%61lice", "", 0},
		{"form-brackets", "", "user=alice&", "[", "", 0},
		{"form-unicode-keys", "", "user=alice", "&\ufdfa", "", 0},
		{"form-expanding-key", "", "user=alice&", "\ufdfa", "", 0},
		{"form-combining-key", "", "user=alice&", "\u0301\u0316", "", 0},
		{"json", "", `{"user":"alice"`, `,"field":"some value"`, "}", 0},
		{"json-tiny-values", "", `{"user":"alice","x":[0`, ",0", "]}", 0},
		{"json-escaped-keys", "", `{"user":"alice"`, `,"\u017f":{"":0}`, "}", 0},
		{"json-deep", "", "", "[", "", 400},
		{"multipart", multipartType, alicePart + filler, "some value ", "\r\n--B--", 0},
		{"multipart-near-boundaries", multipartType, alicePart + filler, "\r\n--&", "\r\n--B--", 0},
		{"multipart-many-parts", multipartType, alicePart, filler + "\r\n", "--B--", 400},
	} {
		for _, size := range []int{6554, 64 << 10, 640 << 10} {
			b.Run(fmt.Sprintf("%s/%.1fKiB", shape.name, float64(size)/1024), func(b *testing.B) {
				repeats := (size - len(shape.head) - len(shape.tail)) / len(shape.middle)
				body := shape.head + strings.Repeat(shape.middle, repeats) + shape.tail
				rd := mustReader(b, []string{"user"}, nil, 640<<10)
				w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/", nil)
				r.Header.Set("Content-Type", shape.contentType)
				r.ContentLength = int64(len(body))
				b.SetBytes(r.ContentLength)
				b.ReportAllocs()
				for b.Loop() {
					r.Body = &closeSpy{Reader: strings.NewReader(body)}
					if l, err := rd.Read(w, r); l.Name != "alice" && (err == nil || statusOf(b, err) != shape.status) {
						b.Fatalf("got %+v, %v", l, err)
					}
				}
			})
		}
	}
}

func BenchmarkBasic(b *testing.B) {
	r := basicRequest("", "Basic "+encode("alice:correct horse battery"))
	b.ReportAllocs()
	for b.Loop() {
		if l, _, err := Basic(r); l.Name != "alice" {
			b.Fatalf("got %+v, %v", l, err)
		}
	}
}
