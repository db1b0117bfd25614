package throttle

import (
	"embed"
	"encoding/json"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/lang"
	"github.com/caddyauthguard/caddy-authguard/internal/login"
	"github.com/caddyauthguard/caddy-authguard/internal/page"
	"github.com/caddyauthguard/caddy-authguard/internal/placeholder"
	"github.com/caddyauthguard/caddy-authguard/internal/request"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// This file is the owner's way in: ?authguard=trust takes a name and a code, and gives a device cookie.

const (
	trustQuery = "authguard=trust"
	// Wrong codes and requests for mail are limited by address alone. A limit by name would let strangers shut this door too.
	trustTries   = 10
	trustWindow  = 15 * time.Minute
	maxTrustBody = 4 << 10
)

var (
	//go:embed trust.html
	trustPages embed.FS
	origins    = http.NewCrossOriginProtection()
)

// newTrustReader reads the code as a password.
func newTrustReader() (*login.Reader, error) {
	reader, err := login.NewReader([]string{"user"}, nil, maxTrustBody)
	if err != nil {
		return nil, err
	}
	return reader, reader.ReadPasswords([]string{"code"}, nil)
}

// AsksForTrust reports whether ServeTrust must answer a request.
func (t *Throttle) AsksForTrust(q *request.State) bool {
	if !t.TakesTrustCodes || q.URL.RawQuery == "" {
		return false
	}
	for pair := range strings.SplitSeq(q.URL.RawQuery, "&") {
		if pair == trustQuery {
			return true
		}
	}
	return false
}

// trustURL is what a refusal offers, or "".
func (t *Throttle) trustURL() string {
	if !t.TakesTrustCodes {
		return ""
	}
	return "?" + trustQuery
}

// trustView is the data of the "trust" and "trusted" pages.
type trustView struct {
	Title, Problem, Done lang.Text
	User, Back           string
	Mails                bool
}

// trustVisit is one request for trust. Its attempt only names the user: it is never reserved.
type trustVisit struct {
	*attempt
	w http.ResponseWriter
}

// ServeTrust answers ?authguard=trust. Whether the name exists changes nothing in its answers.
func (t *Throttle) ServeTrust(w http.ResponseWriter, r *http.Request, q *request.State) {
	q.Answered = true
	if request.IsEarly(r) { // its address may be forged, and it may be a replay
		q.RefuseEarly(w)
		return
	}
	var who login.Login
	var err error
	if r.Method == http.MethodPost {
		who, err = t.trustReader.Read(w, r)
	}
	v := trustVisit{t.newAttempt(r, q, who), w}
	switch unread, isUnread := errors.AsType[*login.Unreadable](err); {
	case isUnread:
		v.decline(unread.Status, unreadable, lang.T("The code was not tried, because %s.", unread.Cause))
	case origins.Check(r) != nil:
		v.decline(http.StatusForbidden, "cross_origin", lang.T("That request came from another site. Enter the code here."))
	case v.Name.ID == 0 && page.Wanted(r):
		v.show(http.StatusOK, trustView{})
	case r.Method != http.MethodPost:
		w.Header().Set("Allow", http.MethodPost)
		v.decline(http.StatusMethodNotAllowed, "method", lang.Plain("Send user and code in a POST."))
	case v.Name.ID == 0, who.Guess.Password == "" && t.shared.Mailer == nil:
		v.decline(http.StatusBadRequest, "missing", lang.T("Enter your name and a code."))
	case t.shared.Mailer != nil && q.URL.Query().Has("mail"): // the page's button, whatever is in the code's box
		v.act("")
	default:
		v.act(who.Guess.Password)
	}
}

// act checks a code, or mails one if there is none, within the limit of the client's address.
func (v trustVisit) act(code string) {
	shared := v.t.shared
	count := limiter.Attempt{Policy: v.plan.TrustTries, Addr: v.Addr}
	try := func() limiter.Decision { return shared.Store.Reserve(v.r.Context(), &count) }
	d := try()
	if d.Reason == limiter.Busy {
		d = shared.Queue.Wait(v.r.Context(), &count, d, try)
	}
	if d.Reason != limiter.Admitted {
		v.refuseAddress(d)
		return
	}
	var source string
	var err error
	if code == "" {
		err = v.mailCode()
	} else {
		source, err = v.checkCode(code)
	}
	outcome := limiter.Failure
	if source != "" || err != nil {
		outcome = limiter.Ignored
	}
	shared.Store.Settle(&count, outcome)
	shared.Queue.Wake(&count)

	switch {
	case err != nil:
		entry := v.entry(audit.StoreFailed)
		entry.Err = err
		shared.Log.Fold(entry)
		v.decline(http.StatusServiceUnavailable, "unavailable", lang.T("Codes cannot be checked just now. Please try again in a moment."))
	case code == "":
		v.confirmMail()
	case source == "":
		shared.Log.Fold(v.entry(audit.TrustFailed))
		v.decline(http.StatusForbidden, "wrong_code", lang.T("That code is wrong, used or too old, or it is for another name."))
	default:
		v.grant(source)
	}
}

func (v trustVisit) refuseAddress(d limiter.Decision) {
	wait := max(limiter.Wait(v.t.shared.Store.Now(), d.Until), time.Second)
	entry := v.entry(audit.AttemptRefused)
	entry.Action, entry.Reason, entry.Rule, entry.RetryAfter = v.plan.TrustTries.Action, d.Reason.String(), d.Reason.Rule("ip"), wait
	v.t.shared.Log.Fold(entry)
	p := newRefusal(d.Reason, wait)
	v.w.Header().Set("Retry-After", p.retryAfter)
	p.write(v.w, v.r, v.t.pages, nil)
}

func (v trustVisit) confirmMail() {
	done := lang.T("If we have an address for that name, a code is on its way, or is in your mailbox already. Each works once, for 24 hours.")
	if page.Wanted(v.r) {
		v.show(http.StatusOK, trustView{Done: done})
		return
	}
	v.sendJSON(http.StatusAccepted, false, done)
}

func (v trustVisit) grant(source string) {
	entry := v.entry(audit.TrustGranted)
	entry.Factor = source
	v.t.shared.Log.Write(entry)
	v.t.shared.SetDevice(v.w, v.request, &v.Attempt, v.deviceOwner())
	done := lang.T("Now sign in with your password, and type your name exactly as you did here.")
	if !page.Wanted(v.r) {
		v.sendJSON(http.StatusOK, true, done)
		return
	}
	// A path that starts with two slashes would name another host.
	back := "/" + strings.TrimLeft(v.request.URL.EscapedPath(), "/")
	v.t.pages.Send(v.w, v.r, http.StatusOK, "trusted", trustView{Title: lang.T("This browser is now trusted"), Done: done, Back: back})
}

func (v trustVisit) decline(status int, reason string, detail lang.Text) {
	if page.Wanted(v.r) {
		v.show(status, trustView{Problem: detail})
		return
	}
	p := &problem{Title: lang.T("That did not work"), Status: status, Reason: reason, Detail: detail}
	p.write(v.w, v.r, v.t.pages, nil)
}

func (v trustVisit) show(status int, view trustView) {
	view.Title, view.User, view.Mails = lang.T("This is my account"), v.who.Name, v.t.shared.Mailer != nil
	if fixed := v.t.login.Value.String(); view.User == "" && !placeholder.In(fixed) { // an app with one user never shows that name
		view.User = fixed
	}
	v.t.pages.Send(v.w, v.r, status, "trust", view)
}

func (v trustVisit) sendJSON(status int, trusted bool, detail lang.Text) {
	v.w.Header().Set("Content-Type", "application/json")
	v.w.Header().Set("Cache-Control", "no-store")
	v.w.WriteHeader(status)
	_ = json.NewEncoder(v.w).Encode(struct { // fails only if the client has gone
		Trusted bool      `json:"trusted"`
		Detail  lang.Text `json:"detail"`
	}{trusted, detail})
}
