package answer

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"errors"
	"io"
	"net/http"
	"strings"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/zstd"
)

const (
	maxText = 16 << 10
	// The largest window that HTTP allows zstd (RFC 9659).
	maxZstdWindow = 8 << 20
)

// content is the decoded start of a body.
type content struct {
	text string
	// partial means that text may lack some of what conditions are to see, so
	// one that does not hold on it is undecided.
	partial bool
}

func decode(a Answer) content {
	if a.Status == http.StatusPartialContent {
		return content{partial: true} // the client chose what we see
	}
	if len(a.Body) == 0 || !mayHaveBody(a.Status) {
		return content{}
	}
	coding := contentCoding(a.Header)
	if coding == "" {
		return content{text: string(a.Body[:min(len(a.Body), maxText)])}
	}
	text, err := decompress(coding, a.Body)
	switch {
	case err == nil:
		return content{text: text}
	case errors.Is(err, io.ErrUnexpectedEOF):
		return content{text: text, partial: text == "" || len(a.Body) >= Peek}
	}
	return content{partial: true}
}

// contentCoding returns the codings other than identity, joined by commas.
func contentCoding(h http.Header) string {
	var codings []string
	for _, value := range h["Content-Encoding"] {
		for coding := range strings.SplitSeq(strings.ToLower(value), ",") {
			if coding = strings.TrimSpace(coding); coding != "" && coding != "identity" {
				codings = append(codings, coding)
			}
		}
	}
	return strings.Join(codings, ",")
}

func decompress(coding string, raw []byte) (string, error) {
	switch coding {
	case "gzip", "x-gzip":
		r, err := gzip.NewReader(bytes.NewReader(raw))
		if err != nil {
			return "", err
		}
		return readText(r)
	case "deflate":
		// The name means zlib, but some servers leave out its wrapper.
		if r, err := zlib.NewReader(bytes.NewReader(raw)); err == nil {
			return readText(r)
		}
		return readText(flate.NewReader(bytes.NewReader(raw)))
	case "br":
		return readText(brotli.NewReader(bytes.NewReader(raw)))
	case "zstd":
		r, err := zstd.NewReader(withSmallWindow(raw), zstd.WithDecoderConcurrency(1),
			zstd.WithDecoderLowmem(true), zstd.WithDecoderMaxMemory(maxZstdWindow))
		if err != nil {
			return "", err
		}
		defer r.Close()
		return readText(r)
	}
	return "", errors.ErrUnsupported
}

func readText(r io.Reader) (string, error) {
	text, err := io.ReadAll(io.LimitReader(r, maxText))
	if len(text) == maxText {
		return string(text), nil
	}
	return string(text), err
}

// withSmallWindow lowers the window that a zstd frame declares, which the
// decoder allocates up front. We stop within one 128 KiB block after maxText,
// so nothing that we decode reaches back further than 256 KiB.
func withSmallWindow(raw []byte) io.Reader {
	const (
		magic         = "\x28\xb5\x2f\xfd"
		singleSegment = 1 << 5 // such a frame declares no window
		window256KiB  = (18 - 10) << 3
	)
	if len(raw) < 6 || string(raw[:4]) != magic || raw[4]&singleSegment != 0 || raw[5] <= window256KiB {
		return bytes.NewReader(raw)
	}
	return io.MultiReader(bytes.NewReader(raw[:5]), bytes.NewReader([]byte{window256KiB}), bytes.NewReader(raw[6:]))
}
