package importer

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/caddyauthguard/caddy-authguard/internal/mailer"
)

const maxUserBytes = 256

var errNoUser = errors.New("the user is empty; fill in the name that they sign in with")

// A record is one token, whichever form of file it came from.
type record struct {
	text [fieldCount]string
	key  []byte // the secret, in formats that do not write it as Base32
	dead string // why the token must not be imported, if so
}

// namedRecord is for formats in which each token names its own fields.
func (l *list) namedRecord(line int, what string, names, values []string) (record, error) {
	columns, err := layout(names, what)
	if err != nil {
		return record{}, err
	}
	return l.newRecord(line, columns, values)
}

func (l *list) newRecord(line int, columns []column, values []string) (r record, err error) {
	for i := range columns {
		c, value := &columns[i], ""
		if i < len(values) {
			value = trim(values[i])
		}
		if c.field != ignored {
			r.text[c.field] = c.unescape(value)
			continue
		}
		dead, err := c.validity.verdict(value, l.Now)
		if err != nil {
			return r, fmt.Errorf("%s %w", c.label, err)
		}
		r.dead = cmp.Or(r.dead, dead)
		if value != "" && dead == "" && c.unused != "" {
			l.noteOnce(line, c.unused)
		}
	}
	return r, nil
}

func (r *record) token() (Token, error) {
	t := Token{User: strings.Clone(r.text[fieldUser]), Email: strings.Clone(r.text[fieldEmail])}
	err := checkUser(t.User)
	if err != nil {
		return t, err
	}
	if t.Type, err = r.tokenType(); err != nil {
		return t, err
	}
	if t.Email != "" && (!mailer.ValidAddress(t.Email) || garbled(t.Email)) {
		return t, errors.New("the email is not one bare address, such as alice@example.com")
	}
	if r.text[fieldCounter] != "" && t.Type != typeHOTP {
		return t, errors.New("there is a counter but the type is not hotp; set the type, or clear the counter")
	}
	if t.Type == typeEmail {
		return t, nil
	}
	if r.key != nil {
		if len(r.key) < minSecretBytes || len(r.key) > maxSecretBytes {
			return t, fmt.Errorf("the secret must be %d to %d bytes", minSecretBytes, maxSecretBytes)
		}
		t.Secret = r.key
		return t, r.settings(&t)
	}
	if looksSwapped(t.User, r.text[fieldSecret]) {
		return t, errors.New("the user looks like a secret and the secret like a name; are the columns swapped?")
	}
	if t.Secret, err = decodeSecret(r.text[fieldSecret]); err != nil {
		return t, err
	}
	return t, r.settings(&t)
}

func (r *record) tokenType() (string, error) {
	kind := strings.ToLower(r.text[fieldType])
	hasSecret, hasEmail := r.text[fieldSecret] != "" || len(r.key) > 0, r.text[fieldEmail] != ""
	switch {
	case kind == "" && hasSecret:
		return typeTOTP, nil
	case (kind == "" || kind == typeEmail) && hasEmail && !hasSecret:
		return typeEmail, nil
	case kind == typeEmail:
		return "", errors.New("type email takes an address and no secret")
	case kind != "" && kind != typeTOTP && kind != typeHOTP:
		return "", errors.New("the type must be totp, hotp or email")
	case !hasSecret:
		return "", errors.New("the secret is missing")
	default:
		return strings.Clone(kind), nil
	}
}

func (r *record) settings(t *Token) error {
	digits, ok := wholeNumber(r.text[fieldDigits], 6)
	if !ok || digits < 6 || digits > 8 {
		return errors.New("digits must be 6, 7 or 8")
	}
	seconds := r.text[fieldPeriod]
	if len(seconds) > 1 {
		seconds = trim(strings.TrimSuffix(seconds, "s"))
	}
	period, ok := wholeNumber(seconds, 30)
	if !ok || period < 1 || period > 300 {
		return errors.New("the period must be a whole number of seconds from 1 to 300")
	}
	t.Digits, t.Period = int(digits), int(period)
	if t.Counter, ok = wholeNumber(r.text[fieldCounter], 0); !ok {
		return errors.New("the counter must be a whole number from 0, with no separators or exponent")
	}
	switch name := strings.TrimPrefix(canonical(r.text[fieldAlgorithm]), "hmac"); {
	case r.text[fieldAlgorithm] == "":
		t.Algorithm = "SHA1"
	case name == "sha1" || name == "sha256" || name == "sha512":
		t.Algorithm = strings.ToUpper(name)
	default:
		return errors.New("the algorithm must be SHA1, SHA256 or SHA512")
	}
	return nil
}

// wholeNumber takes the "6.0" of a spreadsheet but not "6.000", which is six thousand in some countries.
func wholeNumber(text string, fallback uint64) (uint64, bool) {
	if text == "" {
		return fallback, true
	}
	if i := strings.IndexAny(text, ".,"); i >= 0 && (text[i+1:] == "0" || text[i+1:] == "00") {
		text = text[:i]
	}
	n, err := strconv.ParseUint(text, 10, 64)
	return n, err == nil
}

func checkUser(name string) error {
	control := func(r rune) bool {
		return unicode.IsControl(r) || r > unicode.MaxLatin1 && unicode.In(r, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
	}
	switch {
	case name == "":
		return errNoUser
	case len(name) > maxUserBytes:
		return fmt.Errorf("the user is longer than %d bytes", maxUserBytes)
	case strings.ContainsFunc(name, control):
		return errors.New("the user has a control character or a line break in it")
	case strings.ContainsRune(name, utf8.RuneError) || garbled(name):
		return errors.New("the user has letters damaged by a wrong encoding; export the list again as UTF-8")
	default:
		return nil
	}
}
