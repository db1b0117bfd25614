package mfagate

import (
	"crypto/subtle"
	"net/http"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/keys"
	"github.com/caddyauthguard/caddy-authguard/internal/lang"
	"github.com/caddyauthguard/caddy-authguard/internal/mailer"
)

// addressCodeLength gives 60 bits, which cannot be guessed in a token's life. So a typing mistake need not count as a failure.
const addressCodeLength = len("abcd-efgh-jkmn")

// newAddress is an address for notices that has yet to be confirmed.
type newAddress struct {
	Address string `json:"address"`
	// Replaces and Browser keep the token from serving a later change, or another browser.
	Replaces string `json:"replaces,omitempty"`
	Browser  string `json:"browser"`
}

// notices is the action that sets or removes the address for notices. That takes a fresh code, and then a code mailed to the address.
func (v *visit) notices() (*screen, error) {
	if err := v.mustBeSignedIn(v.account); err != nil {
		return nil, err
	}
	address := v.form.Address
	switch {
	case v.Mailer == nil:
		return nil, &problem{status: http.StatusBadRequest, code: "no_mail_server", message: lang.T("That cannot be set up here.")}
	case v.token.Address != nil:
		return v.confirmAddress()
	case address != "" && !mailer.ValidAddress(address):
		return nil, &problem{status: http.StatusBadRequest, code: "invalid_address", message: lang.T("That is not an email address.")}
	case !v.form.answered():
		return v.askForCode()
	}
	if address != "" {
		if err := v.mayMail(v.account.Notices.Mailed); err != nil {
			return nil, err
		}
	}

	was := v.account
	_, err := v.attempt(check{
		allowed: v.mustBeSignedIn, spend: v.spendAny, mails: address != "",
		then: func(a *account.Account, _ string) {
			if address == "" {
				a.Notices.Address = ""
			} else {
				a.Notices.Mailed = append(v.lastHour(a.Notices.Mailed), v.now)
			}
		},
	})
	if err != nil {
		return nil, err
	}
	if address == "" {
		v.addressChanged(was)
	} else if err := v.mailAddressCode(); err != nil {
		return nil, err
	}
	return v.noticesAsked("")
}

func (v *visit) addressCode(tokenID, address string) string {
	return account.CodeFrom(v.Ring.MAC(keys.Browser, "address", tokenID, address))[:addressCodeLength]
}

func (v *visit) mailAddressCode() error {
	return v.sendNow(v.mail(lang.Of(v.r), v.form.Address, lang.T("Confirm your address for %s", v.issuer()),
		lang.T("Your code is %s", v.addressCode(v.formToken("token"), v.form.Address)), nil,
		lang.T("Enter it within 15 minutes to get notices about your account at this address. If you did not ask for that, ignore this email."),
	), func(*account.Account) {})
}

func (v *visit) noticesAsked(string) (*screen, error) {
	if v.form.Address == "" {
		return v.accountDone(lang.T("It has been removed."))
	}
	t := v.newToken()
	t.ID, t.Address = v.formToken("token"), &newAddress{v.form.Address, v.account.Notices.Address, v.ownBrowser(v.account)}
	if err := v.sign(t, enrolLife); err != nil {
		return nil, err
	}
	return v.addressScreen(t), nil
}

func (v *visit) addressScreen(t *stepToken) *screen {
	s := &screen{page: "address", View: view{Title: lang.T("Confirm your email address"), Address: t.Address.Address}}
	s.Hint = "POST step_token and the mailed code to ?authguard=notices."
	s.carry(v, t)
	return s
}

func (v *visit) confirmAddress() (*screen, error) {
	pending := v.token.Address
	if subtle.ConstantTimeCompare([]byte(v.form.Code), []byte(account.Normalize(v.addressCode(v.token.ID, pending.Address)))) != 1 {
		return nil, forbidden("invalid_code", lang.T("That code is not right."), "Send the code that was mailed to the new address.")
	}
	var was *account.Account
	err := v.update(func(a *account.Account) error {
		was = a.Clone()
		switch {
		case !v.signedIn(a):
			return errSignIn()
		case a.Notices.Address == pending.Address: // sent twice
			return account.ErrUnchanged
		case a.Notices.Address != pending.Replaces || v.ownBrowser(a) != pending.Browser,
			!a.Spent.SpendChallenge(v.token.ID, v.token.Answered): // or it would bring back an address that was removed
			v.token = nil
			return errNotEnrolling()
		}
		a.Notices.Address = pending.Address
		v.keepLanguage(a)
		return nil
	})
	if err != nil {
		return nil, err
	}
	v.addressChanged(was)
	v.setKnownCookie()
	return v.accountDone(lang.T("Your address is confirmed."))
}

func (v *visit) addressChanged(was *account.Account) {
	if was.Notices.Address == v.account.Notices.Address {
		return
	}
	v.record(audit.AddressChanged, "")
	v.notify(was, lang.T("Your address for notices was changed at %s", v.issuer()), lang.T("The email address for notices about your account was changed or removed."))
}
