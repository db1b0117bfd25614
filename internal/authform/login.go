package authform

import (
	"cmp"
	"encoding/base64"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"go.uber.org/zap"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/domain"
	"github.com/caddyauthguard/caddy-authguard/internal/lang"
	"github.com/caddyauthguard/caddy-authguard/internal/request"
	"github.com/caddyauthguard/caddy-authguard/internal/warn"
	"github.com/caddyauthguard/caddy-authguard/limiter"
	"github.com/caddyauthguard/caddy-authguard/mfagate"
)

const (
	maxBody     = 64 << 10
	bodyTimeout = 10 * time.Second
	// maxPassword keeps the cookie within the 4 KiB that browsers store.
	maxPassword = 1024
)

var errSuspended = errors.New("the account is suspended")

// readPost gives the body of a POST from this very origin. Otherwise it answers, and ok is false.
func (v *visit) readPost() (body []byte, ok bool) {
	if v.r.Method != http.MethodPost {
		v.w.Header().Set("Allow", "GET, POST")
		v.refuse(http.StatusMethodNotAllowed, lang.Plain("This action takes GET or POST."))
		return nil, false
	}
	if request.CrossOrigin(v.r, v.request.Secure, v.request.Proxied) {
		v.refuse(http.StatusForbidden, lang.T("It came from another site, so nothing was changed."))
		return nil, false
	}
	control := http.NewResponseController(v.w)
	_ = control.SetReadDeadline(time.Now().Add(bodyTimeout)) // where it cannot be set, the server's own applies
	body, err := io.ReadAll(io.LimitReader(v.r.Body, maxBody+1))
	if err != nil || len(body) > maxBody {
		v.refuse(http.StatusBadRequest, lang.T("The form was too large, or did not arrive whole."))
		return nil, false
	}
	_ = control.SetReadDeadline(time.Time{})
	return body, true
}

func (v *visit) browsing() bool { return v.r.Method == http.MethodGet || v.r.Method == http.MethodHead }

// login is the action that the login page posts to.
func (v *visit) login() {
	if v.browsing() { // a reload, or the back button
		v.redirect(v.link(""))
		return
	}
	body, ok := v.readPost()
	if !ok {
		return
	}
	fields, _ := url.ParseQuery(string(body)) // a field that is damaged is missing
	// A phone's keyboard puts a space after the name that it completes.
	name, password := strings.TrimSpace(fields.Get("username")), fields.Get("password")
	again := loginPage{Name: name, Back: cmp.Or(localLink(fields.Get("back")), v.link(""))}
	if again.Problem = unusable(name, password); again.Problem != nil {
		v.showLogin(http.StatusBadRequest, again)
		return
	}

	// Where a GET passes without a password, it would pass with any.
	without := v.try("", nil)
	if without.outcome == relayed {
		return
	}
	if without.outcome != rejected {
		v.redirect(again.Back)
		return
	}
	with := v.try("Basic "+base64.StdEncoding.EncodeToString([]byte(name+":"+password)), without)
	if with.outcome == relayed {
		return
	}
	if with.outcome == accepted {
		switch err := v.startSignIn(with, cmp.Or(with.user, name)); {
		case err == nil:
			v.redirect(again.Back)
			return
		case !errors.Is(err, errSuspended): // that one must not confirm the password
			v.storeFailed(err)
			return
		}
	}
	again.Problem = lang.T("That name and password did not work.")
	if with.offersTrust {
		again.Trust = v.link("trust")
	}
	v.showLogin(http.StatusUnauthorized, again)
}

// unusable says why a name and password cannot be sent as Basic credentials, or gives nil.
func unusable(name, password string) lang.Text {
	switch {
	case limiter.Fold(name) == "" || password == "":
		return lang.T("Enter your name and your password.")
	case max(len(name), len(limiter.Fold(name))) > account.MaxName || len(password) > maxPassword:
		return lang.T("That name or password is too long.")
	case strings.Contains(name, ":") || !utf8.ValidString(name) || strings.ContainsFunc(name+password, unicode.IsControl):
		return lang.T("That name or password has a character that cannot be used here.")
	}
	return nil
}

// localLink gives a link that stays on this host, or else "".
func localLink(link string) string {
	// Browsers skip tabs and line breaks, and read a backslash as a slash.
	odd := func(r rune) bool { return r <= ' ' || r > '~' }
	if !strings.HasPrefix(link, "/") || strings.HasPrefix(link, "//") || strings.HasPrefix(link, `/\`) || strings.ContainsFunc(link, odd) {
		return ""
	}
	return link
}

// startSignIn puts a new sign-in in place of the browser's own.
func (v *visit) startSignIn(p *probe, user string) error {
	if w, found := domain.Doubt(v.config.CookieDomain, v.r.Host); found {
		v.warn(w)
	}
	if p.gateRealm != "" && p.gateRealm != v.realm {
		v.warn(warn.Warning{
			Problem: "auth_form is in another realm than the mfa_gate behind it, so suspend, reset and signing out reach only one of the two steps",
			Fix:     "give auth_form the gate's realm line",
		})
	}
	if v.signedIn() {
		if err := v.signIns.End(v.r.Context(), v.signIn); err != nil {
			return err
		}
	}
	id, s := account.ID{Realm: v.realm, Name: limiter.Fold(user)}, account.SignIn{User: user, App: app, Judged: true}
	found, ticket, err := v.signIns.Open(v.r.Context(), id, s, v.config.Session, func(a *account.Account) error {
		if a.SuspendedUntil > v.shared.Store.Now() {
			return errSuspended
		}
		return nil
	})
	if errors.Is(err, errSuspended) {
		entry := v.entry(audit.AttemptRefused, user)
		entry.Reason = limiter.Suspended.String()
		v.shared.Log.Fold(entry)
	}
	if err != nil {
		return err
	}
	// Among them is the throttle's, by which it will trust this browser.
	v.w.Header()["Set-Cookie"] = append(v.w.Header()["Set-Cookie"], p.header["Set-Cookie"]...)
	return v.setCookie(found, ticket, p.authorization)
}

func (f *Form) warn(w warn.Warning) {
	f.shared.Warnings.Once(w, app+f.config.Realm.Realm, zap.Strings("realm", f.names.List))
}

func (v *visit) link(action string) string { return mfagate.LinkTo(v.request.URL, action) }

func (v *visit) entry(event, user string) audit.Entry {
	return audit.Entry{Event: event, Realm: v.realm, Action: "form", User: user, ClientIP: v.request.ClientIP, Host: v.r.Host, Path: v.request.URL.Path}
}
