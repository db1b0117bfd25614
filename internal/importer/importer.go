// Package importer reads lists of one-time-password tokens as other tools and
// spreadsheets save them: CSV with a header, otpauth:// lines, or the JSON of
// caddy-postauth-2fa.
//
// Errors give a line and a cause but never quote the file, because in a file
// with a mistake any cell may hold a secret.
package importer

import (
	"errors"
	"fmt"
	"strings"
)

// MaxSize is the size in bytes of the largest file that Parse reads.
const MaxSize = 64 << 20

const (
	typeTOTP  = "totp"
	typeHOTP  = "hotp"
	typeEmail = "email"
)

// Token is one factor of one user. One of type "email" has only Line, User and Email.
type Token struct {
	Line      int
	User      string // as written, but trimmed
	Type      string // "totp", "hotp" or "email"
	Secret    []byte
	Digits    int
	Period    int    // seconds
	Algorithm string // SHA1, SHA256 or SHA512
	Counter   uint64
	Email     string
}

// Parse returns every token in data, in order, or an error and none. Names
// that fold maps to the same text are one user.
func Parse(data []byte, fold func(string) string) ([]Token, error) {
	if len(data) > MaxSize {
		return nil, fmt.Errorf("the file is larger than %d MiB; split it", MaxSize>>20)
	}
	text, guessed, err := decode(data)
	if err != nil {
		return nil, err
	}
	l := &list{fold: fold, guessedCharset: guessed, users: map[string]userLines{}}
	if strings.HasPrefix(trim(text), "{") {
		err = readJSON(text, l)
	} else {
		err = readLines(text, l)
	}
	if err != nil {
		return nil, err
	}
	if len(l.tokens) == 0 {
		return nil, errors.New("the file holds no tokens")
	}
	return l.tokens, nil
}

// list gathers the tokens of a file and checks them against each other.
type list struct {
	fold           func(string) string
	guessedCharset bool
	tokens         []Token
	users          map[string]userLines
}

// userLines says on which lines a user has been seen; 0 is not yet.
type userLines struct {
	totp, hotp, email int // by type of token
	addressLine       int
	address           string
}

func (l *list) add(line int, r record) error {
	token, err := r.token()
	if err != nil {
		return atLine(line, err)
	}
	if l.guessedCharset && !plausibleWestern(token.User+" "+token.Email) {
		return atLine(line, errors.New("the file is not UTF-8, and this name does not read as Windows-1252; save the file as UTF-8"))
	}
	token.Line = line
	if err := l.claim(&token); err != nil {
		return atLine(line, err)
	}
	l.tokens = append(l.tokens, token)
	return nil
}

func (l *list) claim(t *Token) error {
	name := l.fold(t.User)
	if name == "" {
		return errNoUser
	}
	seen := l.users[name]
	first := &seen.email
	switch t.Type {
	case typeTOTP:
		first = &seen.totp
	case typeHOTP:
		first = &seen.hotp
	}
	if *first != 0 {
		return fmt.Errorf("the same user already has a token of type %s on line %d (names are compared without case); keep one", t.Type, *first)
	}
	*first = t.Line
	if t.Email != "" {
		if seen.address != "" && !strings.EqualFold(seen.address, t.Email) {
			return fmt.Errorf("the same user has another email address on line %d; keep one", seen.addressLine)
		}
		seen.address, seen.addressLine = t.Email, t.Line
	}
	l.users[name] = seen
	return nil
}

func atLine(line int, err error) error {
	return fmt.Errorf("line %d: %w", line, err)
}
