package login

import (
	"bytes"
	"strings"
	"unicode/utf8"
)

// text returns b as a string, reading invalid UTF-8 as Latin-1.
func text(b []byte) string {
	if utf8.Valid(b) {
		return string(b)
	}
	var s strings.Builder
	s.Grow(2 * len(b))
	for _, c := range b {
		s.WriteRune(rune(c))
	}
	return s.String()
}

func appendLatin1(dst, b []byte) []byte {
	for _, c := range b {
		dst = utf8.AppendRune(dst, rune(c))
	}
	return dst
}

// looksWide spots UTF-16 and UTF-32, which some JSON parsers detect unasked:
// a byte order mark, or a zero half in the first character.
func looksWide(b []byte) bool {
	if len(b) < 2 {
		return false
	}
	return b[0] == 0 || b[1] == 0 || bytes.HasPrefix(b, []byte("\xff\xfe")) || bytes.HasPrefix(b, []byte("\xfe\xff"))
}

func lower(c byte) byte {
	if 'A' <= c && c <= 'Z' {
		return c + 'a' - 'A'
	}
	return c
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

func isAlnum(c byte) bool { return isDigit(c) || 'a' <= lower(c) && lower(c) <= 'z' }

func isControl(r rune) bool { return r < ' ' || r == 0x7f }

func trimBlanks(s string) string { return strings.Trim(s, " \t") }

// madeOf reports whether s has only ASCII letters, digits and bytes of extra.
func madeOf(s, extra string) bool {
	for i := range len(s) {
		if !isAlnum(s[i]) && strings.IndexByte(extra, s[i]) < 0 {
			return false
		}
	}
	return true
}

// hasPrefixFold ignores ASCII case in s. The prefix must be in lower case.
func hasPrefixFold[T string | []byte](s T, prefix string) bool {
	if len(s) < len(prefix) {
		return false
	}
	for i := range len(prefix) {
		if lower(s[i]) != prefix[i] {
			return false
		}
	}
	return true
}

// cutFold returns what follows the first word in s, ignoring ASCII case in s.
func cutFold[T string | []byte](s T, word string) (after T, found bool) {
	for i := range len(s) {
		if lower(s[i]) == word[0] && hasPrefixFold(s[i:], word) {
			return s[i+len(word):], true
		}
	}
	return after, false
}

func containsFold[T string | []byte](s T, word string) bool {
	_, found := cutFold(s, word)
	return found
}
