package throttle

import (
	"maps"
	"net/http"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/answer"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// firstLook and longestLook space the looks at whether basic_auth has passed.
const firstLook, longestLook = 5 * time.Millisecond, 250 * time.Millisecond

// prepare readies an attempt for the app. If the answer may be hidden, it gives the headers as they stood.
func (a *attempt) prepare(w http.ResponseWriter) (before http.Header) {
	if a.hides() {
		before = w.Header().Clone()
	}
	if a.t.readsBodies {
		// Left to itself, the proxy asks for gzip and decodes it.
		a.r.Header.Del("Accept-Encoding")
		if a.justPassed == nil {
			answer.AskForWholeBody(a.r)
		}
	}
	if a.Mode == limiter.Hold && a.awaitsUser() {
		a.lookForUser()
	}
	a.setQuota(w.Header(), 0)
	return before
}

func (a *attempt) hides() bool { return a.t.config.Opaque && !a.t.Observes }

// lookForUser gives the place back once basic_auth has passed, since a long poll may not answer for minutes.
func (a *attempt) lookForUser() {
	user, wait := a.request.Server.WatchUser(), firstLook
	var look func()
	look = func() {
		switch {
		case !a.holds():
		case user() == a.who.Name:
			a.settleAs(succeeded)
		default:
			wait = min(2*wait, longestLook)
			time.AfterFunc(wait, look)
		}
	}
	time.AfterFunc(wait, look)
}

// PassesInterim implements answer.Judge.
func (a *attempt) PassesInterim(http.Header) bool { return !a.hides() }

// NeedsBody implements answer.Judge.
func (a *attempt) NeedsBody(head answer.Answer) bool {
	return a.t.readsBodies && a.outcome() == undecided && !a.request.Answered && !a.authenticated() && a.t.answers.NeedsBody(head)
}

// Decide implements answer.Judge.
func (a *attempt) Decide(r answer.Reply) (pass bool) {
	uncounted := 1
	v := a.settle(func() verdict { return a.judge(r) })
	a.warnOfAnswer(v, r)
	switch {
	case v == failed && a.hides():
		return false
	case v == failed, v == counted:
		uncounted = 0
	case v == succeeded:
		a.rememberDevice(&a.watcher)
	}
	a.setQuota(r.Header, uncounted)
	return true
}

// rejectInstead gives the opaque rejection in place of the app's own.
func (a *attempt) rejectInstead(w http.ResponseWriter, headers http.Header) {
	a.t.challenges.learn(a.r.Host, w.Header(), true)
	clear(w.Header())
	maps.Copy(w.Header(), headers)
	a.reject(w, a.r)
}
