// Package importer reads one-time-password tokens as other tools and
// spreadsheets save them. It tells the format by the content.
//
// Errors give a line and a cause but never quote the file, because in a file
// with a mistake any cell may hold a secret.
package importer

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// MaxSize is the size in bytes of the largest file that Parse reads.
const MaxSize = 64 << 20

const (
	typeTOTP  = "totp"
	typeHOTP  = "hotp"
	typeEmail = "email"
)

// Options is what Parse must know besides the file.
type Options struct {
	// Fold maps the names of one user to the same text.
	Fold func(string) string
	// User owns the token of a file that names nobody.
	User string
	// Now decides which tokens have expired.
	Now time.Time
}

// File is what a file holds.
type File struct {
	Format string
	// Tokens are the live ones, in order.
	Tokens []Token
	Notes  []Note
}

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

// Note tells of something in the file that was not used, or had to be assumed.
type Note struct {
	Line int    `json:"line"`
	User string `json:"user,omitempty"`
	Text string `json:"text"`
}

// Parse reads the whole file, or returns an error and nothing.
func Parse(data []byte, o Options) (*File, error) {
	if len(data) > MaxSize {
		return nil, fmt.Errorf("the file is larger than %d MiB; split it", MaxSize>>20)
	}
	if err := checkNotEncrypted(data); err != nil {
		return nil, err
	}
	text, guessed, err := decode(data)
	if err != nil {
		return nil, err
	}
	l := &list{Options: o, guessedCharset: guessed, users: map[string]userLines{}, noted: map[string]bool{}, dead: map[ownedSecret]int{}}
	switch err := readerOf(text)(text, l); {
	case err != nil && l.Format != "":
		return nil, fmt.Errorf("%w (read as %s)", err, l.Format)
	case err != nil:
		return nil, err
	case len(l.Tokens) == 0 && !slices.ContainsFunc(l.Notes, func(n Note) bool { return n.User != "" }):
		return nil, errors.New("the file holds no tokens")
	case o.User != "" && !l.usedUser:
		return nil, fmt.Errorf("the file (%s) names its own users; leave out --user", l.Format)
	}
	for _, t := range l.Tokens {
		if line, isDead := l.dead[ownedSecret{l.Fold(t.User), string(t.Secret)}]; isDead {
			return nil, atLine(t.Line, fmt.Errorf("line %d gives the same token as no longer valid; keep the one that is true", line))
		}
	}
	return &l.File, nil
}

// list gathers the tokens of a file and checks them against each other.
type list struct {
	Options
	File
	guessedCharset bool
	usedUser       bool
	users          map[string]userLines
	noted          map[string]bool
	// dead has the lines of the tokens that were left out.
	dead map[ownedSecret]int
}

// ownedSecret has the user too, since a hardware token may pass from one to the next.
type ownedSecret struct{ user, secret string }

// userLines says on which lines a user has been seen; 0 is not yet.
type userLines struct {
	totp, hotp, email int // by type of token
	addressLine       int
	address           string
}

// add takes a token, unless the file says that it is no longer valid.
func (l *list) add(line int, r record) error {
	if r.dead != "" {
		if r.key == nil {
			r.key, _ = decodeSecret(r.text[fieldSecret]) // it need not have one
		}
		if len(r.key) > 0 {
			l.dead[ownedSecret{l.Fold(r.text[fieldUser]), string(r.key)}] = line
		}
		return l.note(line, r.text[fieldUser], "the token was left out: "+r.dead)
	}
	token, err := r.token()
	if err == nil {
		err = l.checkCharset(token.User + " " + token.Email)
	}
	if err != nil {
		return atLine(line, err)
	}
	token.Line = line
	if err := l.claim(&token); err != nil {
		return atLine(line, err)
	}
	l.Tokens = append(l.Tokens, token)
	return nil
}

func (l *list) checkCharset(name string) error {
	if l.guessedCharset && !plausibleWestern(name) {
		return errors.New("the file is not UTF-8, and this name does not read as Windows-1252; save the file as UTF-8")
	}
	return nil
}

// note records what was not used of a user's. The name is held back if it may be a secret in the wrong column.
func (l *list) note(line int, user, text string) error {
	if user = trim(user); looksRandom(user) {
		user = ""
	}
	if user != "" {
		if err := errors.Join(checkUser(user), l.checkCharset(user)); err != nil {
			return atLine(line, err)
		}
	}
	l.Notes = append(l.Notes, Note{line, strings.Clone(user), text})
	return nil
}

// noteOnce records what may be true of many lines, at the first.
func (l *list) noteOnce(line int, text string) {
	if !l.noted[text] {
		l.noted[text] = true
		l.Notes = append(l.Notes, Note{Line: line, Text: text})
	}
}

// noteComment keeps a token that is commented out from vanishing without a word.
func (l *list) noteComment(line int, comment string) {
	if holdsSecret(comment) || isOathLine(strings.TrimLeft(comment, "# \t")) {
		l.Notes = append(l.Notes, Note{Line: line, Text: "a token was left out: it is commented out"})
	}
}

// givenUser is the user of a file that names none.
func (l *list) givenUser() (string, error) {
	l.usedUser = true
	if l.User == "" {
		return "", errors.New("the file names no user; say whose token it is with --user <name>")
	}
	l.guessedCharset = false // this name is not from the file
	return trim(l.User), nil
}

func (l *list) claim(t *Token) error {
	name := l.Fold(t.User)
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
