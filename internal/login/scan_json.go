package login

import (
	"bytes"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// jsonScanner is readJSON for a stream. Lenient parsers each find other keys in what is not valid JSON,
// so there the letters of the field's name count wherever they stand.
type jsonScanner struct {
	key
	open []jsonLevel
	// expect has the characters that may come next, outside strings and words; "v" stands for a value.
	expect   string
	inString bool
	inKey    bool
	inWord   bool
	done     bool

	escape    []byte // an unfinished one
	surrogate rune
	// beforeNUL is the path of a key cut at its first NUL, if hasNUL.
	beforeNUL []byte
	hasNUL    bool

	invalid, mentioned bool
	letters            []byte // the last ones
}

type jsonLevel struct {
	path     []byte
	isObject bool
}

func (s *jsonScanner) write(p []byte) {
	for _, c := range p {
		switch {
		case s.done:
			return
		case c == 0: // half of a character in UTF-16
		case len(s.escape) > 0:
			s.stepEscape(c)
		case c == '\\':
			s.invalid = s.invalid || !s.inString
			s.escape = append(s.escape, c)
		case s.invalid, s.inString && c != '"':
			s.text(c)
		default:
			s.text(c)
			s.step(c)
		}
		s.named = s.named || s.invalid && s.mentioned
	}
}

func (s *jsonScanner) end() { s.named = s.named || !s.done && s.mentioned }

// text takes one decoded byte.
func (s *jsonScanner) text(c byte) {
	if s.inKey && !s.invalid {
		if c == 0 && !s.hasNUL && !s.closed {
			s.take(len(s.raw))
			s.beforeNUL, s.hasNUL = append(s.beforeNUL[:0], s.folded...), true
		}
		s.add(c)
	}
	if s.mentioned || !isAlnum(c) {
		return
	}
	if len(s.letters) > keyBuffer+s.set.longest {
		s.letters = append(s.letters[:0], s.letters[keyBuffer:]...)
	}
	s.letters = append(s.letters, lower(c))
	for _, leaf := range s.set.leaves {
		s.mentioned = s.mentioned || string(s.letters[max(0, len(s.letters)-len(leaf)):]) == leaf
	}
}

func (s *jsonScanner) stepEscape(c byte) {
	s.escape = append(s.escape, c)
	kind, r := s.escape[1], rune(c)
	switch {
	case len(s.escape) > 2 && unhex(c) < 0:
		s.invalid = true
	case kind == 'u' && len(s.escape) == 6:
		r = hex4(s.escape[2:])
	case kind == 'x' && len(s.escape) == 4:
		s.invalid, r = true, unhex(s.escape[2])<<4|unhex(c)
	case kind == 'u', kind == 'x':
		return
	case strings.IndexByte(`"\/bfnrt`, c) >= 0:
		r = ' '
	default:
		s.invalid = true
	}
	s.escape = s.escape[:0]
	if pair := utf16.DecodeRune(s.surrogate, r); pair != utf8.RuneError {
		r = pair
	}
	if s.surrogate = r; utf16.IsSurrogate(r) {
		return
	}
	var buf [utf8.UTFMax]byte
	for _, b := range utf8.AppendRune(buf[:0], r) {
		s.text(b)
	}
}

// step takes a character outside strings, or the quote that ends one.
func (s *jsonScanner) step(c byte) {
	wordy := isAlnum(c) || c == '.' || c == '+' || c == '-'
	if s.inWord = s.inWord && wordy; s.inWord || c <= ' ' {
		return
	}
	if s.inString {
		s.endString()
		return
	}
	isValue := (wordy || c == '"' || c == '{' || c == '[') && strings.HasPrefix(s.expect, "v")
	switch {
	case len(s.open) == 0 && (c == '{' || c == '['), isValue && (c == '{' || c == '['):
		s.push(c == '{')
	case isValue:
		s.inString, s.inWord, s.expect = c == '"', wordy, ",]}"
	case wordy, strings.IndexByte(s.expect, c) < 0:
		s.invalid = true
	case c == '"':
		s.inString, s.inKey, s.hasNUL, s.expect = true, true, false, ":"
		s.start(s.open[len(s.open)-1].path)
	case c == ',' && s.open[len(s.open)-1].isObject:
		s.expect = `"`
	case c == ',', c == ':':
		s.expect = "v"
	default:
		s.invalid = s.open[len(s.open)-1].isObject != (c == '}')
		s.open, s.expect = s.open[:len(s.open)-1], ",]}"
		s.done = len(s.open) == 0 && !s.invalid
	}
}

func (s *jsonScanner) endString() {
	if s.inKey {
		s.close()
		if s.hasNUL && !s.set.leadsOn(s.folded) {
			s.folded = append(s.folded[:0], s.beforeNUL...)
		}
	}
	s.inString, s.inKey = false, false
}

func (s *jsonScanner) push(isObject bool) {
	if len(s.open) == maxJSONDepth {
		s.invalid = true
		return
	}
	path := s.folded
	if n := len(s.open); n > 0 && !s.open[n-1].isObject {
		path = s.open[n-1].path
	}
	s.open, s.expect = append(s.open, jsonLevel{bytes.Clone(path), isObject}), "v]"
	if isObject {
		s.expect = `"}`
	}
}
