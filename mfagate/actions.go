package mfagate

import (
	"slices"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/lang"
	"github.com/caddyauthguard/caddy-authguard/internal/page"
)

func (v *visit) mustBeEnrolled(a *account.Account) error {
	if !v.enrolled(a) {
		return errNotEnrolled()
	}
	return nil
}

func (v *visit) mustBeSignedIn(a *account.Account) error {
	if err := v.mustBeEnrolled(a); err != nil || v.signedIn(a) {
		return err
	}
	return errSignIn()
}

// verify is the action that signs in.
func (v *visit) verify() (*screen, error) {
	if err := v.mustBeEnrolled(v.account); err != nil {
		return nil, err
	}
	if !v.form.answered() {
		return nil, errNoAnswer()
	}
	factor, err := v.attempt(check{
		allowed: v.mustBeEnrolled,
		spend:   v.spendAny,
		then: func(a *account.Account, factor string) {
			v.startSession(a, v.formToken("session"), factor)
			v.remember(a, &a.Sessions[0])
			if a.Language == "" {
				v.keepLanguage(a)
			}
		},
	})
	if err != nil {
		return nil, err
	}
	v.noticeNewBrowser()
	return v.verified(factor)
}

func (v *visit) verified(factor string) (*screen, error) {
	v.setSessionCookie()
	if v.session(v.account) == nil { // a repeat, after signing out
		return nil, errSignIn()
	}
	v.setRememberCookie()
	v.setKnownCookie()
	return v.onward(factor), nil
}

// onward sends a browser that has passed to where it was going.
func (v *visit) onward(factor string) *screen {
	s := &screen{body: body{AMR: strings.Fields(v.factor(factor).amr())}, redirect: true}
	if v.form.Then == "account" { // that is the URL first asked for
		s.View.Then = "account"
	}
	return s
}

// askForCode deals with a change that came with no fresh code. A page's buttons send none: they lead to the form for it.
func (v *visit) askForCode() (*screen, error) {
	if page.Wanted(v.r) && v.form.Then == "" {
		return v.formAgain()
	}
	return nil, errNoAnswer()
}

// renewRecovery is the action that replaces the recovery codes.
func (v *visit) renewRecovery() (*screen, error) {
	if err := v.mustBeSignedIn(v.account); err != nil {
		return nil, err
	}
	if !v.form.answered() {
		return v.askForCode()
	}
	_, err := v.attempt(check{
		allowed: v.mustBeSignedIn,
		spend:   v.spendAny,
		then:    func(a *account.Account, _ string) { v.storeRecoveryCodes(a) },
	})
	if err != nil {
		return nil, err
	}
	v.record(audit.RecoveryRenewed, "")
	v.notify(v.account, lang.T("New recovery codes were made at %s", v.issuer()),
		lang.T("New recovery codes were made for your account. The old ones no longer work."))
	return v.renewed("")
}

func (v *visit) renewed(string) (*screen, error) {
	if codes := v.newRecoveryCodes(); len(codes) > 0 {
		return codesScreen(codes), nil
	}
	return v.formAgain()
}

func (v *visit) methods(a *account.Account) []method {
	list := []method{}
	for _, f := range v.factors {
		list = append(list, f.list(&v.caller, a)...)
	}
	return list
}

// toRemove gives what the form asks to remove: everything, if it names no factor.
func (v *visit) toRemove(a *account.Account) []method {
	return slices.DeleteFunc(v.methods(a), func(m method) bool {
		return !m.Removable || v.form.Factor != "" && m.Factor != v.form.Factor || v.form.Key != "" && m.Key != v.form.Key
	})
}

// disable is the action that removes a factor.
func (v *visit) disable() (*screen, error) {
	allowed := func(a *account.Account) error {
		if err := v.mustBeSignedIn(a); err != nil || len(v.toRemove(a)) > 0 {
			return err
		}
		return errNotEnrolled()
	}
	switch err := allowed(v.account); {
	case err != nil:
		return nil, err
	case !v.form.answered():
		return v.askForCode()
	case v.Reauth != "" && v.form.Password == "":
		return nil, errNoPassword()
	}

	was := v.account
	var removed []method
	_, err := v.attempt(check{
		password: v.Reauth != "", allowed: allowed, spend: v.spendAny,
		then: func(a *account.Account, _ string) {
			a.Revision++
			removed = v.toRemove(a)
			for _, m := range removed {
				v.factor(m.Factor).remove(a, m.Key)
				v.endSessionsOf(a, m.Factor)
			}
			if len(v.methods(a)) == 0 {
				v.factor(account.Recovery).remove(a, "")
				a.Sessions, a.Remembered = nil, nil
			}
		},
	})
	if err != nil {
		return nil, err
	}
	for _, m := range removed {
		v.record(audit.Disabled, m.Factor)
		v.notify(was, lang.T("A sign-in method was removed at %s", v.issuer()), lang.T("A way to pass two-step sign-in was removed from your account: %s.", m.Factor))
	}
	return v.disabled("")
}

func (v *visit) disabled(string) (*screen, error) {
	if v.session(v.account) == nil {
		v.setCookie(sessionCookie, "", 0)
	}
	return v.accountDone(lang.T("It has been removed."))
}
