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
	"github.com/caddyauthguard/caddy-authguard/internal/mailer"
	"github.com/caddyauthguard/caddy-authguard/internal/page"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const (
	mailDigits  = 8
	mailLife    = 10 * time.Minute
	mailGap     = 30 * time.Second
	mailsAnHour = 5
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
		s.View.Sources = slices.Insert(s.View.Sources, 0, "the email")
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
	return []method{{Factor: account.Email, Name: "Email to " + box.Address, Removable: a.Email != ""}}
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

	// A client that hangs up has used its turn, so the mail must still go.
	ctx, asked := context.WithoutCancel(v.r.Context()), v.now
	err = v.Mailer.Send(ctx, mailer.Message{
		To:      v.mailbox(v.account).Address,
		Subject: "Your sign-in code for " + v.issuer(),
		Body: fmt.Sprintf("Your code is %s\n\nIt works once, for 10 minutes, on the page that asked for it.\n\n"+
			"If that was not you, someone knows your password for %s. Change it.\n", code, v.issuer()),
	})
	if err != nil {
		v.Log.Fold(v.mailEntry(err))
		// The gap stays, but a mail server's outage must not use up the hour's mails.
		_ = v.update(func(a *account.Account) error { // failing that, the limit is merely stricter
			a.Mailed = slices.DeleteFunc(a.Mailed, func(at int64) bool { return at == asked })
			a.MailTried = asked
			return nil
		})
		return nil, errUnavailable("email_unavailable", "We could not send the email. Try again in a minute, or use another way.")
	}
	v.record(audit.EmailSent, account.Email)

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
	s.status, s.View.Done = 0, "We sent a code to "+maskAddress(v.mailbox(v.account).Address)+". It works for 10 minutes."
	return s, nil
}

func (v *visit) storeMailCode(a *account.Account, code string) error {
	// Stamps from the future are dropped, or a clock that was wrong would stop all mail.
	recent := func(at int64) bool { return v.now-at < time.Hour.Milliseconds() && at <= v.now+clockSlack }
	a.Mailed = slices.DeleteFunc(a.Mailed, func(at int64) bool { return !recent(at) })
	var next int64
	for _, at := range append([]int64{a.MailTried}, a.Mailed...) {
		if recent(at) {
			next = max(next, at+mailGap.Milliseconds())
		}
	}
	if n := len(a.Mailed); n >= mailsAnHour {
		next = max(next, a.Mailed[n-mailsAnHour]+time.Hour.Milliseconds())
	}
	if next > v.now {
		return errTooManyMails(v.now, next)
	}
	a.Mailed = append(a.Mailed, v.now)
	a.MailCode = account.Code{Hash: v.mailHash(code), Expires: v.now + mailLife.Milliseconds()}
	return nil
}
