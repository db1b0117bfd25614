package throttle

import (
	"errors"
	"net/http"
	"strconv"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/lang"
	"github.com/caddyauthguard/caddy-authguard/internal/login"
	"github.com/caddyauthguard/caddy-authguard/internal/page"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const unreadable = "unreadable"

// wait is how long a refused attempt must wait.
func (a *attempt) wait() time.Duration {
	if a.decision.Reason == limiter.Busy {
		return time.Second
	}
	return max(limiter.Wait(a.t.shared.Store.Now(), a.decision.Until), time.Millisecond)
}

func (a *attempt) logRefusal(wait time.Duration) {
	d := &a.decision
	if d.Reason == limiter.Busy && a.t.Observes { // it would have waited, not been refused
		return
	}
	entry, key := a.entry(audit.AttemptRefused), "user"
	if d.Rule >= 0 {
		key = a.Policy.Rules[d.Rule].Key
	}
	entry.Reason, entry.Rule, entry.Until, entry.Observed = d.Reason.String(), d.Reason.Rule(key), audit.Instant(d.Until), a.t.Observes
	if wait != limiter.Forever {
		entry.RetryAfter = wait
	}
	a.t.shared.Log.Fold(entry)
	if d.Reason == limiter.Limited {
		count, _ := a.Key(d.Rule, limiter.Strangers) // a rule with no key is followed as a whole
		by := a.Policy.Rules[d.Rule].By
		a.t.shared.Log.Limited(entry, count, !a.t.CountAll && (by == limiter.ByIP || by == limiter.ByIPUser))
	}
}

func (a *attempt) logUnreadable(cause error) {
	entry := a.entry(audit.AttemptRefused)
	entry.Reason, entry.Err, entry.Observed = unreadable, cause, a.t.Observes
	a.t.shared.Log.Fold(entry)
}

// refuse answers an attempt that the rules do not admit.
func (a *attempt) refuse(w http.ResponseWriter, r *http.Request, wait time.Duration) error {
	a.verdict = refused
	a.t.counters[refused].Inc()
	reason, q := a.decision.Reason, a.request
	if reason == limiter.Suspended { // only the audit log may tell that the account exists
		reason = limiter.Locked
	}
	p := a.t.refusals.of(reason, wait, a.t.trustURL())
	q.Reason, q.Remaining = p.Reason, 0
	if p.RetryAfter > 0 {
		q.RetryAfter = p.RetryAfter
		values := []string{p.retryAfter, "", ""}
		w.Header()["Retry-After"], a.headerRoom = values[:1:1], values[1:1]
	}
	if a.hides() {
		a.reject(w, r)
		return nil
	}
	a.decision.Quota.Remaining, a.decision.Quota.Reset = min(a.decision.Quota.Remaining, 0), max(a.decision.Quota.Reset, a.decision.Until)
	a.setQuota(w.Header(), 0)
	return a.answer(w, r, p)
}

func (a *attempt) refuseUnreadable(w http.ResponseWriter, r *http.Request, cause error) error {
	a.t.counters[refused].Inc()
	a.request.Reason = unreadable
	p := &problem{Title: lang.T("That request cannot be read"), Status: http.StatusBadRequest, Reason: unreadable, Detail: lang.T("The login was not tried, because %s.", cause.Error())}
	if u := new(login.Unreadable); errors.As(cause, &u) {
		p.Status = u.Status
	}
	return a.answer(w, r, p)
}

// reject gives the one answer of an opaque throttle. It bypasses handle_errors, which could tell rejections apart.
func (a *attempt) reject(w http.ResponseWriter, r *http.Request) {
	a.t.shared.Rejections.Wait(r.Context(), a.earliest)
	w.Header().Set("WWW-Authenticate", a.t.challenge(r.Host))
	a.write(w, r, &problem{
		Title: lang.T("That did not work"), Status: http.StatusUnauthorized,
		Detail: lang.T("Check what you entered, or try again later."), Trust: a.t.trustURL(),
	})
}

// answer sends a problem through the site's handle_errors, if it has one for it.
func (a *attempt) answer(w http.ResponseWriter, r *http.Request, p *problem) error {
	if server := a.request.Server; server.HasErrorRoutes(r) {
		err := server.Error(p.Status, p.Detail.String())
		if route := server.ErrorRoute(r, err); route.Exists && (a.canDisarm() || !route.Proxies) {
			a.request.Answered = true
			w.Header().Set("Cache-Control", "no-store")
			a.disarm(r)
			return err
		}
	}
	a.write(w, r, p)
	return nil
}

// canDisarm reports whether disarm is sure to leave nothing for the app to act on. A guess that we
// do not read may be in any header. A body that we have not used up may come back, since error
// routes get the server's own request, and handlers such as forward_auth give us a copy.
func (a *attempt) canDisarm() bool {
	return a.credential != "" || a.t.login.From == login.FromField && a.verdict == refused
}

// disarm takes the guess out of a refused request, since an error route may proxy to the very same app.
func (a *attempt) disarm(r *http.Request) {
	r.Header.Del("Authorization")
	r.Header.Del("Content-Length")
	r.Body, r.ContentLength, r.TransferEncoding = http.NoBody, 0, nil
	if a.t.login.From != login.FromBasic {
		a.request.URL.RawQuery = ""
	}
}

func (a *attempt) write(w http.ResponseWriter, r *http.Request, p *problem) {
	a.request.Answered = a.verdict != failed // a failure has reached the app, so an outer throttle must judge it too
	p.write(w, r, a.t.pages, a.headerRoom)
}

// setQuota takes how many attempts to give back to the quota, which assumes that this one counts.
func (a *attempt) setQuota(h http.Header, uncounted int) {
	quota := a.decision.Quota
	if !a.t.config.QuotaHeaders || quota.Remaining < 0 {
		return
	}
	h.Set("X-RateLimit-Limit", strconv.Itoa(quota.Limit))
	h.Set("X-RateLimit-Remaining", strconv.Itoa(min(quota.Remaining+uncounted, quota.Limit)))
	if quota.Reset < limiter.Never {
		h.Set("X-RateLimit-Reset", strconv.FormatInt(page.Seconds(limiter.Wait(a.t.shared.Store.Now(), quota.Reset)), 10))
	}
}
