package importer

import (
	"encoding/base32"
	"errors"
	"fmt"
	"strings"
	"unicode"
)

const (
	minSecretBytes = 10
	maxSecretBytes = 128

	base32Letters = "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567"
	hexLetters    = "0123456789abcdefABCDEF"
)

// decodeSecret reads Base32 in either case, padded or not, and grouped by spaces or dashes.
func decodeSecret(text string) ([]byte, error) {
	if looksBase64(text) {
		return nil, errors.New("the secret mixes upper and lower case, like Base64; it must be Base32 (A to Z, 2 to 7)")
	}
	text = strings.TrimRight(strings.Map(func(r rune) rune {
		switch {
		case isBlank(r) || r == '-':
			return -1
		case 'a' <= r && r <= 'z':
			return unicode.ToUpper(r)
		default:
			return r
		}
	}, text), "=")
	// Hex with no 0, 1, 8 or 9 would decode as Base32, to another key.
	if digits := strings.TrimPrefix(text, "0X"); len(digits) >= 2*minSecretBytes && consistsOf(digits, hexLetters) {
		return nil, errors.New("the secret looks like hexadecimal; convert it to Base32")
	}
	if !consistsOf(text, base32Letters) {
		return nil, errors.New("the secret is not Base32 (A to Z, 2 to 7)")
	}
	if size := len(text) * 5 / 8; size < minSecretBytes || size > maxSecretBytes {
		return nil, fmt.Errorf("the secret must be %d to %d bytes (16 to 205 Base32 characters)", minSecretBytes, maxSecretBytes)
	}
	// The decoder would drop such a tail without an error.
	if rest := len(text) % 8; rest == 1 || rest == 3 || rest == 6 {
		return nil, errors.New("the secret has a character too many or too few for Base32")
	}
	return base32.StdEncoding.WithPadding(base32.NoPadding).DecodeString(text)
}

// looksBase64 finds a capital straight after a small letter, which no change of case by an editor gives.
func looksBase64(text string) bool {
	for i := 1; i < len(text); i++ {
		if 'a' <= text[i-1] && text[i-1] <= 'z' && 'A' <= text[i] && text[i] <= 'Z' {
			return true
		}
	}
	return false
}

// looksRandom reports whether text has the shape of a secret rather than of words.
func looksRandom(text string) bool {
	if len(text) < 16 || !strings.ContainsAny(text, "234567") {
		return false
	}
	groups := strings.FieldsFunc(text, func(r rune) bool { return isBlank(r) || r == '-' })
	for i := 1; i < len(groups)-1; i++ {
		if len(groups[i]) != len(groups[0]) {
			return false
		}
	}
	_, err := decodeSecret(text)
	return err == nil
}

// looksSwapped catches a long name that happens to be valid Base32. It spares
// names that merely end in a number, and secrets that are in capitals.
func looksSwapped(user, secret string) bool {
	return !strings.ContainsAny(secret, "234567") && secret != strings.ToUpper(secret) &&
		strings.ContainsAny(strings.TrimRight(user, "234567"), "234567") && looksRandom(user)
}

func consistsOf(text, letters string) bool {
	return strings.Trim(text, letters) == ""
}
