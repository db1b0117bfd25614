package mfagate

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/lang"
	"github.com/caddyauthguard/caddy-authguard/internal/mailer"
	"github.com/caddyauthguard/caddy-authguard/internal/page"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const (
	mailDigits  = 8
	mailLife    = 10 * time.Minute
	mailGap     = 30 * time.Second
	mailsAnHour = 5
	// mailFailed is the failure in the receipt of a form whose mail did not go.
	mailFailed = "mail"
)

// emailFactor is a code that is mailed on request.
type emailFactor struct{}

func (emailFactor) name() string { return account.Email }
func (emailFactor) amr() string  { return "pwd mfa email" }

func (emailFactor) usable(c *caller, a *account.Account) bool {
	return c.Mailer != nil && c.mailbox(a).Usable
}

func (emailFactor) ask(v *visit, t *stepToken, s *screen) {
	s.View.Address, s.View.Mailed = maskAddress(v.mailbox(v.account).Address), t.Mailed
	if t.Mailed {
		s.View.Sources = slices.Insert(s.View.Sources, 0, lang.T("the email"))
	}
}

// maskAddress shows enough to recognise, since whoever asks may have only the password.
func maskAddress(address string) string {
	at := strings.LastIndex(address, "@")
	if at < 1 {
		return ""
	}
	return string([]rune(address[:at])[:1]) + "…" + address[at:]
}

// mailHash includes the token's ID, which is not stored, so a copy of the store is no help in guessing.
func (v *visit) mailHash(code string) string { return v.id.Hash("mail", v.token.ID, code) }

func (emailFactor) spend(v *visit, a *account.Account) (verdict, error) {
	switch {
	case len(v.form.Code) != mailDigits:
		return otherShape, nil
	case subtle.ConstantTimeCompare([]byte(a.MailCode.Hash), []byte(v.mailHash(v.form.Code))) != 1:
		return wrong, nil
	case a.MailCode.Expires == 0:
		return replayed, nil
	case a.MailCode.Expires <= v.now:
		return wrong, nil
	}
	a.MailCode.Expires = 0
	return right, nil
}

func (emailFactor) list(c *caller, a *account.Account) []method {
	box := c.mailbox(a)
	if !box.Usable {
		return nil
	}
	return []method{{Factor: account.Email, Name: lang.T("Email to %s", box.Address), Removable: a.Email != ""}}
}

func (emailFactor) remove(a *account.Account, _ string) { a.Email, a.MailCode = "", account.Code{} }

// email is the action that sends a code.
func (v *visit) email() (*screen, error) {
	if !slices.Contains(names(v.offered(v.account)), account.Email) {
		return nil, errNotEnrolled()
	}
	n, err := rand.Int(rand.Reader, big.NewInt(1e8))
	if err != nil {
		return nil, err
	}
	code := fmt.Sprintf("%0*d", mailDigits, n)
	var refused error
	err = v.update(func(a *account.Account) error {
		if v.receipt(a) != nil {
			return errRepeat
		}
		if err := v.refuseSuspended(a); err != nil {
			return err
		}
		d, clockStepped := v.admission(a)
		if d.Reason != limiter.Admitted {
			refused = v.refusal(d, v.settings.Rule.Key)
		} else {
			refused = v.storeMailCode(a, code)
		}
		if refused != nil && !clockStepped {
			return account.ErrUnchanged
		}
		return nil
	})
	if err = cmp.Or(err, refused); err != nil {
		return nil, err
	}

	asked := v.now
	err = v.sendNow(v.mail(lang.Of(v.r), v.mailbox(v.account).Address, lang.T("Your sign-in code for %s", v.issuer()),
		lang.T("Your code is %s", code), nil,
		lang.T("It works once, for 10 minutes, on the page that asked for it."), nil,
		lang.T("If that was not you, someone knows your password for %s. Change it.", v.issuer()),
	), func(a *account.Account) {
		// The gap stays, but a mail server's outage must not use up the hour's mails.
		a.Mailed = slices.DeleteFunc(a.Mailed, func(at int64) bool { return at == asked })
		a.MailTried = asked
	})
	if err != nil {
		return nil, err
	}
	v.record(audit.EmailSent, account.Email)
	return v.emailed("")
}

// sendNow sends a mail that the user is waiting for, and closes the form's receipt. If the mail does not go, undo runs.
func (v *visit) sendNow(m mailer.Message, undo func(*account.Account)) error {
	// A client that hangs up has used its turn, so the mail must still go.
	v.r = v.r.WithContext(context.WithoutCancel(v.r.Context()))
	failed := v.Mailer.Send(v.r.Context(), m)
	_ = v.update(func(a *account.Account) error { // failing that, the limit is merely stricter
		switch {
		case failed != nil:
			undo(a)
			v.closeReceipt(a, "", mailFailed)
		case v.browserKey() == "":
			return account.ErrUnchanged
		default:
			v.closeReceipt(a, "", "")
		}
		return nil
	})
	if failed != nil {
		v.Log.Fold(v.mailEntry(failed))
		return errMailFailed()
	}
	return nil
}

func (v *visit) emailed(string) (*screen, error) {
	// The same ID for longer, since the code outlives the token that asked.
	v.token.Mailed = true
	if err := v.sign(v.token, mailLife); err != nil {
		return nil, err
	}
	if !page.Wanted(v.r) {
		s := &screen{}
		s.carry(v, v.token)
		return s, nil
	}
	s, err := v.formAgain()
	if err != nil {
		return nil, err
	}
	s.status, s.View.Done = 0, lang.T("We sent a code to %s. It works for 10 minutes.", maskAddress(v.mailbox(v.account).Address))
	return s, nil
}

func (v *visit) storeMailCode(a *account.Account, code string) error {
	if err := v.mayMail(a.Mailed, a.MailTried); err != nil {
		return err
	}
	v.openReceipt(a)
	a.Mailed = append(v.lastHour(a.Mailed), v.now)
	a.MailCode = account.Code{Hash: v.mailHash(code), Expires: v.now + mailLife.Milliseconds()}
	return nil
}

// lastHour drops stamps from the future too, or a clock that was wrong would stop all mail.
func (v *visit) lastHour(stamps []int64) []int64 {
	return slices.DeleteFunc(slices.Clone(stamps), func(at int64) bool { return v.now-at >= time.Hour.Milliseconds() || at > v.now+clockSlack })
}

// mayMail refuses a mail that comes too soon after those sent at these times.
func (v *visit) mayMail(sent []int64, alsoTried ...int64) error {
	var next int64
	sent = v.lastHour(sent)
	for _, at := range append(v.lastHour(alsoTried), sent...) {
		next = max(next, at+mailGap.Milliseconds())
	}
	if n := len(sent); n >= mailsAnHour {
		next = max(next, sent[n-mailsAnHour]+time.Hour.Milliseconds())
	}
	if next > v.now {
		return errTooManyMails(v.now, next)
	}
	return nil
}
