package account

import (
	"crypto/rand"
	"encoding/base32"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

// CodeLength is the length of a recovery or invitation code, once normalised: 120 bits.
const CodeLength = 24

// alphabet has no i, l or o, which people confuse with 1 and 0.
const alphabet = "0123456789abcdefghjkmnpqrstvwxyz"

// NewCode makes a recovery or invitation code, in groups for reading.
func NewCode() string {
	var raw [CodeLength * 5 / 8]byte
	_, _ = rand.Read(raw[:]) // never fails
	return CodeFrom(raw[:])
}

// CodeFrom spells the first 120 of these random bits as a code.
func CodeFrom(random []byte) string {
	return Grouped(base32.NewEncoding(alphabet).EncodeToString(random[:CodeLength*5/8]), "-")
}

// Grouped splits ASCII text into groups of four.
func Grouped(text, separator string) string {
	var groups []string
	for ; len(text) > 4; text = text[4:] {
		groups = append(groups, text[:4])
	}
	return strings.Join(append(groups, text), separator)
}

// Normalize gives the one spelling of a code that was typed or pasted.
func Normalize(typed string) string {
	return strings.Map(func(r rune) rune {
		switch r = unicode.ToLower(r); {
		case unicode.IsSpace(r), unicode.In(r, unicode.Dash, unicode.Cf), r == 'ー': // what a Japanese keyboard types for a dash
			return -1
		case r == 'o':
			return '0'
		case r == 'i', r == 'l':
			return '1'
		case r >= '٠' && r <= '٩':
			return '0' + r - '٠'
		case r >= '۰' && r <= '۹':
			return '0' + r - '۰'
		}
		return r
	}, norm.NFKC.String(typed))
}

// InviteHash is how an invitation code is stored.
func (id ID) InviteHash(code string) string { return id.Hash("invite", Normalize(code)) }
