package mailer

import (
	"crypto/rand"
	"errors"
	"net/mail"
	"strings"
	"unicode"
	"unicode/utf8"

	gomail "github.com/wneessen/go-mail"
)

const (
	maxAddress      = 254
	maxSubjectRunes = 200
)

// Message is a plain-text mail to one address.
type Message struct{ To, Subject, Body string }

// ValidAddress reports whether s is one bare address of at most 254 bytes,
// with no display name and no control characters.
func ValidAddress(s string) bool {
	invisible := func(r rune) bool { return unicode.IsSpace(r) || !unicode.IsGraphic(r) }
	if len(s) > maxAddress || !utf8.ValidString(s) || strings.ContainsFunc(s, invisible) {
		return false
	}
	parsed, err := mail.ParseAddress(s)
	return err == nil && parsed.Name == "" && parsed.Address == s
}

// parseSender also takes a display name, since the operator writes it.
func parseSender(from string) (*mail.Address, error) {
	parsed, err := mail.ParseAddress(from)
	if err != nil || !ValidAddress(parsed.Address) || strings.ContainsFunc(from+parsed.Name, unicode.IsControl) {
		// Not quoted: with the arguments swapped, this is the URL and its password.
		return nil, errors.New("the sender must be one address, such as login@example.com")
	}
	return parsed, nil
}

func compose(from *mail.Address, msg Message) (*gomail.Msg, error) {
	if !ValidAddress(msg.To) {
		return nil, errors.New("the recipient is not a valid address")
	}
	out := gomail.NewMsg(gomail.WithNoDefaultUserAgent())
	out.FromMailAddress(from)
	out.ToMailAddress(&mail.Address{Address: msg.To})
	out.Subject(oneLine(msg.Subject))
	out.SetGenHeader("Auto-Submitted", "auto-generated")
	// The library's own Message-ID would give away this machine's name.
	out.SetMessageIDWithValue(rand.Text() + from.Address[strings.LastIndexByte(from.Address, '@'):])
	out.SetBodyString(gomail.TypeTextPlain, msg.Body)
	return out, nil
}

// oneLine makes text fit for a header: short, and with no line break.
func oneLine(text string) string {
	words := strings.FieldsFunc(text, func(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) })
	runes := []rune(strings.Join(words, " "))
	return string(runes[:min(len(runes), maxSubjectRunes)])
}
