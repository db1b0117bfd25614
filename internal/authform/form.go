// Package authform is auth_form: a login page in front of whatever checks Basic credentials.
//
// It judges no password. It keeps the one that a user typed, sealed in the
// browser's cookie, and sends it on with each request as a browser would.
package authform

import (
	"errors"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/answer"
	"github.com/caddyauthguard/caddy-authguard/internal/memo"
	"github.com/caddyauthguard/caddy-authguard/internal/page"
	"github.com/caddyauthguard/caddy-authguard/internal/passed"
	"github.com/caddyauthguard/caddy-authguard/internal/realm"
	"github.com/caddyauthguard/caddy-authguard/internal/request"
	"github.com/caddyauthguard/caddy-authguard/internal/signin"
	"github.com/caddyauthguard/caddy-authguard/mfagate"
)

// Form is one auth_form. It is safe for parallel use.
type Form struct {
	config Config
	// domain is the cookie_domain that browsers accept, or "".
	domain  string
	names   realm.Names
	shared  *realm.Set
	signIns *signin.Keeper
	cookies *memo.Map[cookiePlace, signin.Cookie]
	pages   *page.Set
}

// visit is one request at a form.
type visit struct {
	*Form
	w       http.ResponseWriter
	r       *http.Request
	request *request.State
	next    request.Next
	realm   string

	cookie signin.Cookie
	// ticket is what the request's cookie names, and signIn that sign-in, unless it has ended.
	ticket string
	signIn signin.Found
	// authorization is the sign-in's header. It and room are here to spare a request their allocations.
	authorization [1]string
	room          [256]byte

	watcher answer.Watcher
	answer  passed.Writer
	// began and undecided are about the answer to a signed-in request.
	began     time.Time
	undecided atomic.Bool
	// hadUser means that authentication came before this form.
	hadUser bool
}

const slowAnswer = 500 * time.Millisecond

var errUnknownRealm = errors.New("auth_form's realm has none of the values that its line allows")

// Serve is the way of one request: find its sign-in, then act, or forward it with the password.
func (f *Form) Serve(w http.ResponseWriter, r *http.Request, q *request.State, next request.Next) error {
	v := &visit{Form: f, w: w, r: r, request: q, next: next, realm: f.names.Of(q.Values)}
	_, v.hadUser = q.Server.Authenticated()
	v.cookie = f.cookieFor(v.realm, r.Host, q.Secure)
	var room [4]string
	values := takeCookies(r.Header, v.cookie.Name, room[:0])
	if p, ok := r.Context().Value(probeKey{}).(*probe); ok {
		return p.run(v)
	}

	action, ownCredentials := mfagate.ActionOf(q.URL), len(r.Header["Authorization"]) > 0
	if ownCredentials && action != "login" && action != "logout" {
		return next.ServeHTTP(w, r)
	}
	if v.realm == "" {
		v.refuseUnknownRealm()
		return nil
	}
	if err := v.findSignIn(values); err != nil {
		v.storeFailed(err)
		return nil
	}
	switch {
	case action == "login":
		v.login()
		return nil
	case action == "logout" && (v.signedIn() || !ownCredentials && v.fromBrowser()):
		return v.logout(values)
	case ownCredentials, !v.signedIn() && !v.fromBrowser():
		return next.ServeHTTP(w, r)
	case !v.signedIn():
		return v.ServeHTTP(w, r)
	}
	v.began = time.Now()
	v.undecided.Store(true)
	return v.answer.Serve(w, r, v, passed.Pass{Store: f.shared.Store, ID: v.signIn.Account.ID, Grant: v.grant(), Held: &v.undecided})
}

func (v *visit) grant() account.Grant {
	return account.Grant{SignIn: v.signIn.Hash, TrustAfter: v.signIn.Account.TrustAfter}
}

// endedMeanwhile reports whether the sign-in has ended while a slow answer, such as a long poll's, was awaited.
func (v *visit) endedMeanwhile() bool {
	if time.Since(v.began) < slowAnswer {
		return false
	}
	a, err := v.account(v.signIn.Account.Name)
	return err == nil && !a.Honours(v.grant(), v.shared.Store.Now())
}

func (v *visit) signedIn() bool { return v.signIn.SignIn != nil }

// wantsPage leaves out Java's HTTP client, which asks for HTML by default but waits for the Basic challenge.
func (v *visit) wantsPage() bool {
	return page.Wanted(v.r) && !strings.HasPrefix(v.r.UserAgent(), "Java/")
}

// fromBrowser includes the images and scripts of a page, whose challenge would bring the pop-up back.
func (v *visit) fromBrowser() bool {
	return v.ticket != "" || len(v.r.Header["Sec-Fetch-Site"]) > 0 || v.wantsPage()
}

// ServeHTTP hands a browser's request on, and shows the login page where the answer asks for a password.
func (v *visit) ServeHTTP(w http.ResponseWriter, _ *http.Request) error {
	v.w = w
	if err := v.watch(v); !v.watcher.Hidden() {
		return err
	}
	v.askInstead()
	return nil
}

// askInstead answers in place of what Decide has kept back.
func (v *visit) askInstead() {
	if v.signedIn() {
		v.passwordRefused()
	} else {
		v.askForLogin(nil)
	}
}

// watch sends the request on, with the sign-in's password if it has one.
func (v *visit) watch(judge answer.Judge) error {
	if v.signedIn() {
		v.r.Header["Authorization"], v.request.FromForm = v.authorization[:], true
	}
	v.watcher = answer.Watch(v.w, v.r, judge)
	err := v.watcher.End(v.next.ServeHTTP(&v.watcher, v.r), v.request.Server)
	if v.watcher.Hidden() {
		dropAnswer(v.w.Header())
	}
	return err
}

// PassesInterim implements answer.Judge.
func (*visit) PassesInterim(http.Header) bool { return true }

// NeedsBody implements answer.Judge.
func (*visit) NeedsBody(answer.Answer) bool { return false }

// Decide implements answer.Judge.
func (v *visit) Decide(r answer.Reply) (pass bool) {
	switch {
	case !v.signedIn():
		return !asksForBasic(r)
	case v.throttled(): // an opaque refusal looks like a wrong password, but says nothing of it
		delete(r.Header, "Www-Authenticate")
		if r.Status == http.StatusUnauthorized {
			r.Header.Set("WWW-Authenticate", challenge)
		}
	case !v.authenticated() && (asksForBasic(r) || v.rejected() && !appFailed(r.Status)):
		return false
	case !v.request.Answered && v.endedMeanwhile():
		v.signIn = signin.Found{}
		return false
	}
	v.undecided.Store(false)
	v.noteBrowser()
	return true
}

// throttled reports whether a throttle has refused the request, so that nothing saw its password.
func (v *visit) throttled() bool { return v.request.Reason != "" }

// rejected reports whether a throttle has judged the password wrong, by whatever answer the app gives for that.
func (v *visit) rejected() bool { return v.request.Attempts != nil && v.request.Attempts.Rejected() }

// authenticated reports whether Caddy has checked the password since this form. Any 401 is then about something else.
func (v *visit) authenticated() bool {
	user, _ := v.request.Server.Authenticated()
	return user != "" && !v.hadUser
}

func appFailed(status int) bool {
	return status >= answer.HungUp || status == http.StatusTooManyRequests
}

func asksForBasic(r answer.Reply) bool {
	return r.Status == http.StatusUnauthorized && slices.ContainsFunc(r.Header["Www-Authenticate"], func(line string) bool {
		for part := range strings.SplitSeq(line, ",") {
			if scheme, _, _ := strings.Cut(strings.TrimSpace(part), " "); strings.EqualFold(scheme, "Basic") {
				return true
			}
		}
		return false
	})
}

// dropAnswer removes the headers of an answer that one of ours replaces. The site's own stay.
func dropAnswer(h http.Header) {
	for name := range h {
		if strings.HasPrefix(name, "Content-") {
			delete(h, name)
		}
	}
	for _, name := range []string{"WWW-Authenticate", "Etag", "Last-Modified", "Location", "Refresh", "Trailer"} {
		h.Del(name)
	}
}
