package throttle

import (
	"net/http"
	"slices"

	"github.com/caddyauthguard/caddy-authguard/internal/answer"
	"github.com/caddyauthguard/caddy-authguard/internal/login"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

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

// judge follows the order that docs/throttle.md gives.
func (a *attempt) judge(r answer.Reply) verdict {
	t := a.t
	a.status = r.Status
	switch {
	case a.authenticated():
		return succeeded
	case a.request.Answered, r.Unreachable:
		return ignored
	case r.Status == answer.HungUp && a.hasPassed():
		return ignored
	case r.Status == answer.HungUp:
		return failed
	}
	match := t.answers.Verdict(r)
	switch {
	case match == answer.Ignore:
		return ignored
	case appError(r.Status) && (match != answer.Failure || !t.namesAsFailure(r.Status)):
		if a.hasPassed() || a.errorIsFree() {
			return ignored
		}
		return failed
	case t.CountAll, match == answer.Failure:
		return failed
	case match == answer.Success:
		if !a.who.Proves {
			return ignored
		}
		return succeeded
	case t.login.From != login.FromBasic, r.Status == http.StatusUnauthorized:
		return failed
	case (match == answer.Undecodable || r.Partial && !answer.IsStream(r.Header)) && answer.MayMatch(t.answers.Failure, r.Answer):
		// The body may have said "wrong password", and the client can tell.
		return a.unlessJustPassed()
	}
	return ignored
}

func (a *attempt) unlessJustPassed() verdict {
	if a.justPassed != nil {
		return ignored
	}
	return failed
}

// hasPassed reports whether the credential is known to have been right, however long ago. It is
// then no guess, and a client that keeps sending it through an outage must not lock its account.
func (a *attempt) hasPassed() bool {
	if a.justPassed != nil || a.credential == "" {
		return a.justPassed != nil
	}
	record := a.t.shared.Seen.Find(a.seenKey())
	return record != nil && record.Passed.IsSet()
}

// authenticated reports whether Caddy has checked this very name's password since the throttle.
func (a *attempt) authenticated() bool {
	if !a.awaitsUser() {
		return false
	}
	user, _ := a.request.Server.Authenticated()
	return user == a.who.Name
}

// vouchedFor reports whether a first factor, which has named user, has passed this attempt's credential.
func (a *attempt) vouchedFor(user string) bool {
	return a.authenticated() || a.credential != "" && !a.hadUser && a.who.Proves && user != "" && a.who.Name == user
}

func (a *attempt) awaitsUser() bool { return a.credential != "" && !a.hadUser && a.who.Name != "" }

func appError(status int) bool {
	return status >= http.StatusInternalServerError || status == http.StatusTooManyRequests
}

// namesAsFailure reports whether the operator has said that this very status means a wrong password.
func (t *Throttle) namesAsFailure(status int) bool {
	return slices.ContainsFunc(t.config.Answers.Failure, func(c answer.Condition) bool { return slices.Contains(c.Status, status) })
}

// errorIsFree counts an error of the app's, and reports whether it is within the allowance.
func (a *attempt) errorIsFree() bool {
	if a.request.Trial != nil {
		return true
	}
	count := limiter.Attempt{Policy: a.plan.NamedErrors, Name: a.Name, Addr: a.Addr, Mode: limiter.Spend}
	if a.Name.ID == 0 {
		count.Policy = a.plan.NamelessErrors
	}
	return a.t.shared.Store.Reserve(a.r.Context(), &count).Reason == limiter.Admitted
}
