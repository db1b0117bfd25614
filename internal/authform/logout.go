package authform

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/answer"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/lang"
	"github.com/caddyauthguard/caddy-authguard/internal/page"
	"github.com/caddyauthguard/caddy-authguard/internal/signin"
	"github.com/caddyauthguard/caddy-authguard/mfagate"
)

// logout is the action that ends both steps. It needs no gate, and no throttle can refuse it.
func (v *visit) logout(values []string) error {
	// A sign-in that has ended still names its account, whose session may have outlasted it.
	name, _ := signin.Read(v.ticket)
	cookies := http.Header{"Cookie": slices.Clone(v.r.Header["Cookie"])} // a gate would take its own
	if v.browsing() {                                                    // so that an app can link to it
		v.showSignOut(name == "", name, cookies)
		return nil
	}
	body, ok := v.readPost()
	if !ok {
		return nil
	}
	fields := fieldsOf(body)
	// Only a gate can end other browsers. Where it has not, the answer must not look as if it had.
	others := fields.Get("everywhere") == "true" || fields.Get("browser") != ""
	switch {
	case v.signedIn() && (others || fields.Has("step_token")):
		v.r.Body = io.NopCloser(bytes.NewReader(body))
		if err := v.watch(gateLogout{v, others}); !v.watcher.Hidden() {
			return err
		}
		if others && !mfagate.SignsOut(v.w.Header()) {
			v.askInstead()
			return nil
		}
	case others && !v.signedOutEverywhere(name): // as it is after a double click
		v.askForLogin(nil)
		return nil
	}
	name = cmp.Or(name, fields.Get("account"))
	if err := v.endAll(name, values, cookies, fields.Get("forget") == "true"); err != nil {
		v.storeFailed(err)
		return nil
	}
	v.request.Answered = true
	v.deleteCookie()
	// The Back button shows pages from the cache without asking, whatever their headers say.
	v.w.Header().Set("Clear-Site-Data", `"cache"`)
	if page.Wanted(v.r) {
		v.showSignOut(true, name, cookies)
		return nil
	}
	v.w.Header().Set("Content-Type", "application/json")
	v.w.Header().Set("Cache-Control", "no-store")
	_, _ = io.WriteString(v.w, "{}\n") // fails only if the client has gone
	return nil
}

// fieldsOf reads a form or a JSON object, as a gate does. A field that is damaged is missing.
func fieldsOf(body []byte) url.Values {
	var object map[string]any
	if json.Unmarshal(bytes.TrimPrefix(body, []byte("\ufeff")), &object) != nil {
		fields, _ := url.ParseQuery(string(bytes.TrimSpace(body)))
		return fields
	}
	fields := url.Values{}
	for name, value := range object {
		if value != nil {
			fields.Set(name, fmt.Sprint(value))
		}
	}
	return fields
}

// gateLogout lets a gate's answer through, unless it signs this browser out. The form has the true page for that.
type gateLogout struct {
	*visit
	// others means that the post is about other browsers, and so needs the password like any request.
	others bool
}

// Decide implements answer.Judge.
func (l gateLogout) Decide(r answer.Reply) (pass bool) {
	switch {
	case mfagate.SignsOut(r.Header):
		return false
	case l.others:
		return l.visit.Decide(r)
	}
	return l.request.Answered && !l.throttled() && !asksForBasic(r)
}

func (v *visit) signedOutEverywhere(name string) bool {
	a, _ := v.account(name) // a failing store shows nothing of the kind
	return a != nil && len(a.Sessions)+len(a.SignIns)+len(a.Remembered) == 0
}

func (v *visit) account(name string) (*account.Account, error) {
	if name == "" || len(name) > account.MaxName {
		return nil, nil
	}
	return v.shared.Store.Account(context.WithoutCancel(v.r.Context()), account.ID{Realm: v.realm, Name: name})
}

// endAll ends the sign-in of each cookie, or the next would take over. With no cookie it goes by the name.
func (v *visit) endAll(name string, values []string, cookies http.Header, forget bool) error {
	if v.ticket == "" {
		return v.endBothSteps(name, "", cookies, forget)
	}
	for _, value := range values {
		_, ticket, _ := strings.Cut(value, ".")
		name, hash := signin.Read(ticket)
		if err := v.endBothSteps(name, hash, cookies, forget); err != nil {
			return err
		}
	}
	return nil
}

// endBothSteps takes any name, since it ends only what the browser holds a cookie for.
func (v *visit) endBothSteps(name, signInHash string, cookies http.Header, forget bool) error {
	stored, err := v.account(name)
	if stored == nil || err != nil {
		return err
	}
	var user string
	end := func(a *account.Account) error {
		user = ""
		var browsers []string
		session, remembered := mfagate.NamedBy(a, cookies)
		if session != nil {
			user, browsers = session.User, append(browsers, session.BrowserID())
		}
		// Even one that is too old here, since another form may take it.
		if s := a.SignIn(signInHash, v.signIns.Now()); s != nil {
			user, browsers = s.User, append(browsers, s.Browsers...)
		}
		if forget && remembered != nil {
			user = remembered.User
			a.EndBrowser(remembered.Browser)
		}
		if user == "" {
			return account.ErrUnchanged
		}
		a.EndSignIn(signInHash)
		a.Sessions = slices.DeleteFunc(a.Sessions, func(s account.Session) bool { return slices.Contains(browsers, s.BrowserID()) })
		return nil
	}
	err = account.UpdateOne(context.WithoutCancel(v.r.Context()), v.shared.Store, stored.ID, end)
	if err == nil && user != "" && !mfagate.SignsOut(v.w.Header()) { // a gate has logged its own
		v.shared.Log.Write(v.entry(audit.Logout, user))
	}
	return err
}

// noteBrowser ties the sign-in to the browser that a gate has let pass, so that each ends with the other. It writes once.
func (v *visit) noteBrowser() {
	browser := v.request.Browser
	if browser == "" || slices.Contains(v.signIn.Browsers, browser) {
		return
	}
	err := account.UpdateOne(v.r.Context(), v.shared.Store, v.signIn.Account.ID, func(a *account.Account) error {
		return a.TieSignIn(v.signIn.Hash, browser, v.signIns.Now())
	})
	if err != nil {
		v.logStoreFailure(err) // the next request tries again
	}
}

// passwordRefused ends a sign-in whose password has been changed or removed.
func (v *visit) passwordRefused() {
	if err := v.signIns.End(v.r.Context(), v.signIn); err != nil {
		v.logStoreFailure(err) // the password is of no use to a copy of the cookie either
	}
	entry := v.entry(audit.Logout, v.signIn.User)
	entry.Reason = "password_refused"
	v.shared.Log.Fold(entry)
	v.deleteCookie()
	v.askForLogin(lang.T("Your password is no longer accepted. Please sign in again."))
}
