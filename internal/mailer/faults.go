package mailer

import (
	"errors"
	"fmt"
	"net/textproto"
	"strings"

	gomail "github.com/wneessen/go-mail"
)

var (
	errRecipient = errors.New("the recipient is not a valid address")
	errNoUTF8    = errors.New("an address has non-ASCII letters before its @, and the server does not offer SMTPUTF8")
)

// sendFault is a failure to hand over a mail. It never names the recipient, whom the log may have to hide.
type sendFault struct {
	text string
	code int // 0 if the server gave none
}

func (f *sendFault) Error() string { return f.text }

// withoutRecipient keeps only the codes of an answer that came after the server
// learnt the recipient, since servers repeat an address, or part of it, in many ways.
func withoutRecipient(err error) error {
	cause, ok := errors.AsType[*gomail.SendError](err)
	if !ok {
		return err
	}
	fault := &sendFault{code: cause.ErrorCode()}
	switch {
	case cause.Reason == gomail.ErrSMTPMailFrom:
		fault.text, _, _ = strings.Cut(cause.Error(), ", affected message ID")
	case fault.code == 0:
		fault.text = fmt.Sprintf("%s: the exchange broke off", cause.Reason)
	default:
		fault.text = strings.TrimSpace(fmt.Sprintf("%s: the server answered %d %s", cause.Reason, fault.code, cause.EnhancedStatusCode()))
	}
	return fault
}

// permanent reports whether another try would fail in the same way.
func permanent(err error) bool {
	if fault, ok := errors.AsType[*sendFault](err); ok {
		return fault.code >= 500
	}
	if answer, ok := errors.AsType[*textproto.Error](err); ok {
		return answer.Code >= 500
	}
	return errors.Is(err, errRecipient) || errors.Is(err, errNoUTF8)
}
