package authguard

import (
	"errors"
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/caddyauthguard/caddy-authguard/internal/answer"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// statusHungUp is Caddy's status for a client that left before the answer.
const statusHungUp = 499

// verdict is how an attempt ended.
type verdict uint8

const (
	undecided verdict = iota
	ignored
	failed
	succeeded
	// counted is a request under `count all`.
	counted
	refused
	verdicts
)

// reply is what came back from the handlers after the throttle.
type reply struct {
	answer.Answer
	// err is set if a handler returned an error instead of answering.
	err error
	// partial means that a condition needs the body, and it has not come whole.
	partial bool
}

// judge follows the order that docs/throttle.md gives.
func (a *attempt) judge(r reply) verdict {
	t := a.t
	switch {
	case a.authenticated():
		return succeeded
	case a.request.answered, unreachable(r.err):
		return ignored
	case r.Status == statusHungUp && a.hasPassed():
		return ignored
	case r.Status == statusHungUp:
		return failed
	}
	match := t.answers.Match(r.Answer)
	switch {
	case match == answer.Ignore:
		return ignored
	case appError(r.Status) && (match != answer.Failure || !t.namesAsFailure(r.Status)):
		if a.hasPassed() || a.errorIsFree() {
			return ignored
		}
		return failed
	case t.countAll, match == answer.Failure:
		return failed
	case match == answer.Success && (!r.partial || !mayMatch(r, t.answers.Ignore, t.answers.Failure)):
		if !a.who.Proves {
			return ignored
		}
		return succeeded
	case t.source != fromBasic, r.Status == http.StatusUnauthorized:
		return failed
	case (match == answer.Undecodable || r.partial && !isStream(r.Header)) && mayMatch(r, t.answers.Failure):
		// The body may have said "wrong password", and the client can tell.
		return a.unlessJustPassed()
	}
	return ignored
}

// mayMatch reports whether some body would make one of the conditions hold.
func mayMatch(r reply, lists ...[]answer.Condition) bool {
	return slices.ContainsFunc(lists, func(list []answer.Condition) bool { return (&answer.Rules{Failure: list}).NeedsBody(r.Answer) })
}

func (a *attempt) unlessJustPassed() verdict {
	if a.passed != nil {
		return ignored
	}
	return failed
}

// hasPassed reports whether the credential is known to have been right, however long ago. It is
// then no guess, and a client that keeps sending it through an outage must not lock its account.
func (a *attempt) hasPassed() bool {
	if a.passed != nil || a.credential == "" {
		return a.passed != nil
	}
	seen := a.t.app.process.recent.Find(a.recentKey())
	return seen != nil && seen.Passed.IsSet()
}

// authenticated reports whether Caddy has checked this very name's password since the throttle.
func (a *attempt) authenticated() bool { return a.authenticatedAs(a.request.repl.Get(authUserID)) }

func (a *attempt) authenticatedAs(id any, _ bool) bool {
	return a.credential != "" && !a.hadUser && a.who.Name != "" && id == a.who.Name
}

// unreachable reports whether the request never got to the app.
func unreachable(err error) bool {
	if err == nil {
		return false
	}
	var dial reverseproxy.DialError
	var handler caddyhttp.HandlerError
	return errors.As(err, &dial) ||
		errors.As(err, &handler) && handler.Err != nil && handler.Err.Error() == "no upstreams available"
}

func appError(status int) bool {
	return status >= http.StatusInternalServerError || status == http.StatusTooManyRequests
}

// namesAsFailure reports whether the operator has said that this very status means a wrong password.
func (t *Throttle) namesAsFailure(status int) bool {
	return slices.ContainsFunc(t.Failure, func(c condition) bool { return slices.Contains(c.Status, status) })
}

// errorIsFree counts an error of the app's, and reports whether it is within the allowance.
func (a *attempt) errorIsFree() bool {
	count := limiter.Attempt{Policy: a.plan.namedErrors, Name: a.Name, Addr: a.Addr, Mode: limiter.Spend}
	if a.Name.ID == 0 {
		count.Policy = a.plan.namelessErrors
	}
	return a.t.app.store.Reserve(a.ctx, &count).Reason == limiter.Admitted
}
