package mfagate

import (
	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/lang"
)

// logout is the action that ends this browser's session, another browser, or all of them.
func (v *visit) logout() (*screen, error) {
	var ended bool
	var reason string
	err := v.update(func(a *account.Account) error {
		ended, reason = true, ""
		switch {
		case v.receipt(a) != nil:
			return errRepeat
		case (v.form.Everywhere || v.form.Browser != "") && !v.signedIn(a):
			return errSignIn()
		case v.form.Everywhere:
			reason = "everywhere"
			a.SignOutEverywhere()
			a.Notices.SignOuts++
		case v.form.Browser != "" && v.form.Forget:
			ended = false
			a.ForgetBrowser(v.form.Browser)
		case v.form.Browser != "":
			reason = "browser"
			a.EndBrowser(v.form.Browser)
		case v.form.Forget && v.remembered(a) != nil:
			reason = "browser"
			a.EndBrowser(v.ownBrowser(a))
			a.EndSignIn(v.signInHash())
		case v.SignIn != nil:
			a.EndSignIn(v.SignIn.Hash)
		case v.session(a) != nil:
			v.endSession(a)
		default:
			ended = false
			return account.ErrUnchanged
		}
		v.closeReceipt(a, "", "")
		return nil
	})
	if err != nil {
		return nil, err
	}
	if ended {
		entry := v.entry(audit.Logout)
		entry.Reason = reason
		v.Log.Write(entry)
	}
	return v.loggedOut("")
}

func (v *visit) loggedOut(string) (*screen, error) {
	switch another := v.form.Browser != "" && v.signedIn(v.account); {
	case another && v.form.Forget:
		return v.accountDone(lang.T("That browser will be asked for your second step again."))
	case another:
		return v.accountDone(lang.T("That browser has been signed out."))
	}
	v.setCookie(sessionCookie, "", 0)
	// The Back button shows pages from the cache without asking, whatever their headers say.
	v.w.Header().Set("Clear-Site-Data", `"cache"`)
	if v.SignIn != nil { // the app shows that nobody is signed in
		return &screen{redirect: true}, nil
	}
	s := &screen{page: "signed-out", View: view{Title: lang.T("You are signed out")}}
	if v.remembered(v.account) != nil && v.fromBrowser() {
		s.View.Remembered = true
		s.carry(v, v.token)
	}
	return s, nil
}

func (v *visit) signOutScreen() (*screen, error) {
	s, _, err := v.newScreen("sign-out", lang.T("Sign out?"))
	if err == nil {
		s.View.Remembered = v.remembered(v.account) != nil
	}
	return s, err
}
