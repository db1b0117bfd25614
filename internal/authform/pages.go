package authform

import (
	"context"
	"embed"
	"errors"
	"net/http"
	"net/url"

	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/lang"
	"github.com/caddyauthguard/caddy-authguard/internal/page"
	"github.com/caddyauthguard/caddy-authguard/mfagate"
)

//go:embed pages.html
var templates embed.FS

// script carries a link's fragment through the login, as far as scripts run. A redirect inherits it.
const script = `document.forms[0].action += location.hash;`

// challenge has a scheme that no browser knows. A 401 must have one, and Basic would bring the pop-up.
const challenge = `Form realm="restricted"`

// loginPage is the data of the page "login".
type loginPage struct {
	Problem lang.Text
	// Name is the one typed before. Back is where a login leads, and Trust where the owner of a locked name may turn.
	Name, Back, Trust string
	Host, Action      string
}

func (v *visit) showLogin(status int, p loginPage) {
	if status == http.StatusUnauthorized {
		v.w.Header().Set("WWW-Authenticate", challenge)
	}
	p.Host, p.Action = hostname(v.r.Host), v.link("login")
	v.request.Answered = true
	v.pages.Send(v.w, v.r, status, "login", p)
}

// askForLogin answers a browser's request that needs a password.
func (v *visit) askForLogin(why lang.Text) {
	if mfagate.RetireWorker(v.w, v.r) {
		return
	}
	if !v.wantsPage() {
		v.w.Header().Set("WWW-Authenticate", challenge)
		v.w.Header().Set("Cache-Control", "no-store")
		http.Error(v.w, "Open the site in your browser, and sign in.", http.StatusUnauthorized)
		return
	}
	p := loginPage{Problem: why, Back: v.link("")}
	switch {
	case !v.browsing():
		p.Problem, p.Back = lang.Join(why, lang.T("Your form was not sent. Sign in, and then send it again.")), v.pageBefore()
	case mfagate.ActionOf(v.request.URL) == "account":
		p.Back = v.link("account")
	}
	v.showLogin(http.StatusUnauthorized, p)
}

// pageBefore is where a form was posted from. The address that it was posted to may take no GET.
func (v *visit) pageBefore() string {
	if from, err := url.Parse(v.r.Referer()); err == nil && from.Host == v.r.Host {
		return mfagate.LinkTo(from, "")
	}
	return "/"
}

// signOutPage is the data of the pages "sign-out" and "signed-out".
type signOutPage struct {
	Host, Action, Back string
	// Remembered is the account for which a gate remembers this browser, if any.
	Remembered string
}

// showSignOut asks whether to sign out, or says that it is done.
func (v *visit) showSignOut(done bool, name string, cookies http.Header) {
	p, template := signOutPage{Host: hostname(v.r.Host), Action: v.link("logout"), Back: v.link("")}, "sign-out"
	a, _ := v.account(name) // a failing store only costs the offer to forget
	if _, remembered := mfagate.NamedBy(a, cookies); remembered != nil {
		p.Remembered = name
	}
	if done {
		template = "signed-out"
	}
	v.pages.Send(v.w, v.r, http.StatusOK, template, p)
}

func (v *visit) redirect(link string) {
	v.request.Answered = true
	v.w.Header().Set("Location", link)
	v.w.Header().Set("Cache-Control", "no-store")
	v.w.WriteHeader(http.StatusSeeOther)
}

func (v *visit) notify(status int, title, text lang.Text) {
	v.request.Answered = true
	v.pages.Notify(v.w, v.r, status, &page.Notice{Title: title, Text: text})
}

func (v *visit) refuse(status int, why lang.Text) {
	v.notify(status, lang.T("That request did not work"), why)
}

func (v *visit) refuseUnknownRealm() {
	entry := v.entry(audit.AttemptRefused, "")
	entry.Reason, entry.Err = "unknown_realm", errUnknownRealm
	v.shared.Log.Fold(entry)
	v.notify(http.StatusForbidden, lang.T("You cannot sign in here"),
		lang.T("This site could not tell who you are. Its administrator will find the cause in the log."))
}

func (v *visit) storeFailed(err error) {
	v.logStoreFailure(err)
	v.notify(http.StatusServiceUnavailable, lang.T("Sign-in is unavailable"),
		lang.T("Please try again in a moment. If this goes on, tell the site’s administrator."))
}

func (v *visit) logStoreFailure(err error) {
	if !errors.Is(err, context.Canceled) { // a client that hangs up is no fault of the store
		entry := v.entry(audit.StoreFailed, "")
		entry.Err = err
		v.shared.Log.Fold(entry)
	}
}
