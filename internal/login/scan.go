package login

import (
	"bytes"
	"strings"

	"golang.org/x/text/unicode/norm"
)

// scanner searches a body of any size for a name field, in bounded memory. It looks only at the names of fields,
// and where it is unsure it says that the field is there.
type scanner struct {
	*findings
	err error

	// Each reading is nil while it does not apply.
	form  *formScanner
	json  *jsonScanner
	parts *partScanner
	// begun means that the first visible character has chosen the readings.
	begun bool
	// oddStart means that something other than ASCII came before it, so that Read may see a plain form.
	oddStart bool
}

func newScanner(set *fieldSet, boundary, contentType string) *scanner {
	s := &scanner{findings: newFindings(set)}
	// An app that searches Content-Type for a word may find it in the boundary.
	if boundary == "" || containsFold(contentType, "urlencoded") {
		s.form = &formScanner{whole: key{findings: s.findings}, piece: key{findings: s.findings}}
	}
	if boundary != "" {
		s.parts = &partScanner{findings: s.findings, delimiter: []byte("--" + boundary), declared: true}
		s.begun = true
	}
	return s
}

func (s *scanner) write(p []byte) {
	for !s.begun && len(p) > 0 {
		if s.begun = s.begin(p[0]); !s.begun {
			s.form.write(p[:1])
			p = p[1:]
		}
	}
	if s.form != nil {
		s.form.write(p)
	}
	if s.json != nil {
		s.json.write(p)
	}
	if s.parts != nil && s.err == nil {
		s.err = s.parts.write(p)
	}
}

// begin reports whether c is the first visible character. It skips every byte that is not ASCII, which covers
// Unicode's spaces and the byte order marks.
func (s *scanner) begin(c byte) bool {
	switch {
	case c <= ' ' || c > '~':
		s.oddStart = s.oddStart || c > '~'
		return false
	case c == '-':
		s.parts = &partScanner{findings: s.findings}
	case strings.IndexByte("{[/#", c) >= 0:
		s.json = &jsonScanner{key: key{findings: s.findings}}
		s.form.structured = !s.oddStart
	}
	return true
}

func (s *scanner) end() {
	if s.form != nil {
		s.form.endPair()
	}
	if s.json != nil {
		s.json.end()
	}
	if s.parts != nil && s.err == nil {
		s.err = s.parts.end()
	}
}

const keyBuffer = 256

// key matches one field name as it comes. Punctuation can make it any length, so it is folded in pieces.
type key struct {
	*findings
	folded, raw []byte
	// closed means that the key has ended, or has too many letters to be ours.
	closed bool
}

func (k *key) start(parent []byte) {
	k.folded, k.raw, k.closed = append(k.folded[:0], parent...), k.raw[:0], false
}

func (k *key) add(c byte) {
	if k.closed {
		return
	}
	if k.raw = append(k.raw, c); len(k.raw) < keyBuffer {
		return
	}
	n := norm.NFKC.LastBoundary(k.raw)
	if n <= 0 {
		n = len(k.raw)
	}
	k.take(n)
	k.closed = len(k.folded) > k.set.longest
}

func (k *key) take(n int) {
	var r roles
	k.folded, r = k.match(k.folded, k.raw[:n])
	k.named = k.named || r&nameRole != 0
	k.raw = append(k.raw[:0], k.raw[n:]...)
}

func (k *key) close() {
	if !k.closed {
		k.take(len(k.raw))
		k.closed = true
	}
}

// formScanner is readForm for a stream.
type formScanner struct {
	whole, piece key // split at "&", and at ";" too
	structured   bool
	escape       []byte // an unfinished percent escape
}

func (s *formScanner) write(p []byte) {
	for i := 0; i < len(p); i++ {
		if s.whole.closed && s.piece.closed {
			skip := indexEither(p[i:], '&', ';')
			if skip < 0 {
				return
			}
			i += skip
		}
		s.step(p[i])
	}
}

func (s *formScanner) step(c byte) {
	if len(s.escape) > 0 && unhex(c) >= 0 {
		if s.escape = append(s.escape, c); len(s.escape) == 3 {
			s.add(byte(unhex(s.escape[1])<<4 | unhex(c)))
			s.escape = s.escape[:0]
		}
		return
	}
	s.dropEscape()
	switch {
	case c == '%':
		s.escape = append(s.escape, c)
	case c == '&':
		s.endPair()
	case c == ';':
		s.whole.add(c)
		s.piece.close()
		s.piece.start(nil)
	case c == '=':
		s.whole.close()
		s.piece.close()
	case c == '"' && s.structured: // see readPair
		for _, k := range [...]*key{&s.whole, &s.piece} {
			k.raw = k.raw[:max(0, bytes.LastIndexAny(k.raw, "\x00["))]
			k.close()
		}
	default:
		s.add(c)
	}
}

func (s *formScanner) add(c byte) {
	s.whole.add(c)
	s.piece.add(c)
}

// dropEscape takes a bad escape as it is.
func (s *formScanner) dropEscape() {
	for _, c := range s.escape {
		s.add(c)
	}
	s.escape = s.escape[:0]
}

func (s *formScanner) endPair() {
	s.dropEscape()
	for _, k := range [...]*key{&s.whole, &s.piece} {
		k.close()
		k.start(nil)
	}
}
