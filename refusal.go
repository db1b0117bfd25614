package authguard

import (
	"errors"
	"net/http"
	"strconv"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"

	"github.com/caddyauthguard/caddy-authguard/internal/audit"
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
	return max(limiter.Wait(a.t.app.store.Now(), a.decision.Until), time.Millisecond)
}

func (a *attempt) logRefusal(wait time.Duration) {
	d := &a.decision
	if d.Reason == limiter.Busy && a.t.observes() { // it would have waited, not been refused
		return
	}
	entry, key := a.entry(audit.AttemptRefused), "user"
	if d.Rule >= 0 {
		key = a.Policy.Rules[d.Rule].Key
	}
	entry.Reason, entry.Rule, entry.Until, entry.Observed = d.Reason.String(), d.Reason.Rule(key), audit.Instant(d.Until), a.t.observes()
	if wait != limiter.Forever {
		entry.RetryAfter = wait
	}
	a.t.app.log.Fold(entry)
}

func (a *attempt) logUnreadable(cause error) {
	entry := a.entry(audit.AttemptRefused)
	entry.Reason, entry.Err, entry.Observed = unreadable, cause, a.t.observes()
	a.t.app.log.Fold(entry)
}

// refuse answers an attempt that the rules do not admit.
func (a *attempt) refuse(w http.ResponseWriter, r *http.Request, wait time.Duration) error {
	a.verdict = refused
	a.t.counters[refused].Inc()
	reason, q := a.decision.Reason, a.request
	if reason == limiter.Suspended { // only the audit log may tell that the account exists
		reason = limiter.Locked
	}
	p := a.t.refusals.of(reason, wait)
	if q.reason, q.remaining = p.Reason, 0; p.RetryAfter > 0 {
		q.retryAfter = p.RetryAfter
		w.Header()["Retry-After"] = []string{p.retryAfter}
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
	a.request.reason = unreadable
	p := &problem{Title: "That request cannot be read", Status: http.StatusBadRequest, Reason: unreadable, Detail: "The login was not tried, because " + cause.Error() + "."}
	if u := new(login.Unreadable); errors.As(cause, &u) {
		p.Status = u.Status
	}
	return a.answer(w, r, p)
}

// reject gives the one answer of an opaque throttle. It bypasses handle_errors, which could tell rejections apart.
func (a *attempt) reject(w http.ResponseWriter, r *http.Request) {
	a.t.app.process.floor.Wait(a.ctx, a.floor)
	if a.t.source == fromBasic {
		w.Header().Set("WWW-Authenticate", `Basic realm="restricted"`)
	}
	a.write(w, r, &problem{Title: "That did not work", Status: http.StatusUnauthorized, Detail: "Check what you entered, or try again later."})
}

// answer sends a problem through the site's handle_errors, if it has one for it.
func (a *attempt) answer(w http.ResponseWriter, r *http.Request, p *problem) error {
	if routes := a.errorRoutes(); routes != nil {
		err := caddyhttp.Error(p.Status, errors.New(p.Detail))
		handlers := handlersFor(routes.Routes, routes.WithError(r, err))
		if len(handlers) > 0 && (a.canDisarm() || !forwardsAsItIs(handlers)) {
			a.request.answered = true
			w.Header().Set("Cache-Control", "no-store")
			a.disarm(r)
			return err
		}
	}
	a.write(w, r, p)
	return nil
}

// errorRoutes gives nil if an error would meet none, as when this is one of them already.
func (a *attempt) errorRoutes() *caddyhttp.HTTPErrorConfig {
	if routes := serverOf(a.ctx).Errors; routes != nil && len(routes.Routes) > 0 && a.ctx.Value(caddyhttp.ErrorCtxKey) == nil {
		return routes
	}
	return nil
}

// handlersFor gives the handlers of the error routes that match. A server's list holds those of all its sites.
func handlersFor(routes caddyhttp.RouteList, r *http.Request) (handlers []caddyhttp.MiddlewareHandler) {
	for _, route := range routes {
		if matches, err := route.MatcherSets.AnyMatchWithError(r); err != nil || !matches {
			continue
		}
		for _, handler := range route.Handlers {
			if sub, ok := handler.(*caddyhttp.Subroute); ok {
				handlers = append(handlers, handlersFor(sub.Routes, r)...)
			} else {
				handlers = append(handlers, handler)
			}
		}
		if route.Terminal {
			break
		}
	}
	return handlers
}

// forwardsAsItIs reports whether handlers would proxy a request to the very path that it was refused for.
func forwardsAsItIs(handlers []caddyhttp.MiddlewareHandler) bool {
	for _, handler := range handlers {
		switch h := handler.(type) {
		case *rewrite.Rewrite:
			if h.URI != "" {
				return false
			}
		case *reverseproxy.Handler:
			return h.Rewrite == nil || h.Rewrite.URI == ""
		}
	}
	return false
}

// canDisarm reports whether disarm is sure to leave nothing for the app to act on. A guess that we
// do not read may be in any header. A body that we have not used up may come back, since error
// routes get the server's own request, and handlers such as forward_auth give us a copy.
func (a *attempt) canDisarm() bool {
	return a.credential != "" || a.t.source == fromField && a.verdict == refused
}

// disarm takes the guess out of a refused request, since an error route may proxy to the very same app.
func (a *attempt) disarm(r *http.Request) {
	r.Header.Del("Authorization")
	r.Header.Del("Content-Length")
	r.Body, r.ContentLength, r.TransferEncoding = http.NoBody, 0, nil
	if a.t.source != fromBasic {
		originalURL(a.ctx).RawQuery = ""
	}
}

func (a *attempt) write(w http.ResponseWriter, r *http.Request, p *problem) {
	a.request.answered = a.verdict != failed // a failure has reached the app, so an outer throttle must judge it too
	p.write(w, r, a.t.pages)
}

// setQuota takes how many attempts to give back to the quota, which assumes that this one counts.
func (a *attempt) setQuota(h http.Header, uncounted int) {
	quota := a.decision.Quota
	if !a.t.QuotaHeaders || quota.Remaining < 0 {
		return
	}
	h.Set("X-RateLimit-Limit", strconv.Itoa(quota.Limit))
	h.Set("X-RateLimit-Remaining", strconv.Itoa(min(quota.Remaining+uncounted, quota.Limit)))
	if quota.Reset < limiter.Never {
		h.Set("X-RateLimit-Reset", strconv.FormatInt(page.Seconds(limiter.Wait(a.t.app.store.Now(), quota.Reset)), 10))
	}
}
