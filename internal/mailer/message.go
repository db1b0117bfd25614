package mailer

import (
	"crypto/rand"
	"net/mail"
	"strings"
	"unicode"

	gomail "github.com/wneessen/go-mail"
)

const maxSubjectRunes = 200

// Message is a plain-text mail to one address.
type Message struct{ To, Subject, Body string }

func compose(from *mail.Address, msg Message) (*gomail.Msg, error) {
	to, ok := withASCIIDomain(msg.To)
	if !ok || !ValidAddress(msg.To) {
		return nil, errRecipient
	}
	out := gomail.NewMsg(gomail.WithNoDefaultUserAgent())
	out.FromMailAddress(from)
	out.ToMailAddress(&mail.Address{Address: to})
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
