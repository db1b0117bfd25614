package throttle

import (
	"net/http"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/answer"
	"github.com/caddyauthguard/caddy-authguard/internal/login"
	"github.com/caddyauthguard/caddy-authguard/internal/request"
	"github.com/caddyauthguard/caddy-authguard/internal/trial"
)

// rehearsal is a login of `caddy authguard check`. It is read and judged like an attempt, but it meets no rule,
// and leaves no count, trust or audit line.
type rehearsal struct {
	*attempt
	around request.Attempts
}

// rehearses reports whether the request came with an operator's ticket.
func (t *Throttle) rehearses(r *http.Request, q *request.State) bool {
	if q.Trial == nil {
		q.Trial = t.shared.Trials.Redeem(r, time.Now)
	}
	return q.Trial != nil
}

func (t *Throttle) rehearse(w http.ResponseWriter, r *http.Request, q *request.State, next request.Next) error {
	who, isAttempt, err := t.read(w, r, q)
	a := &rehearsal{attempt: t.newAttempt(r, q, who), around: q.Attempts}
	seen := trial.Sighting{
		Realm: a.Policy.Realm, Action: t.action, From: t.login.From, User: who.Name, ClientIP: q.ClientIP, Observes: t.Observes, Proves: who.Proves,
	}
	if err == nil {
		err = login.Repeated(r, a.plan.Keys...)
	}
	switch {
	case !isAttempt:
		seen.Verdict = trial.NoAttempt
	case err != nil:
		seen.Verdict, seen.Cause = trial.Unreadable, err.Error()
	}
	if seen.Verdict != "" {
		q.Trial.Note(seen)
		return next.ServeHTTP(w, r)
	}

	if t.readsBodies {
		r.Header.Del("Accept-Encoding")
		answer.AskForWholeBody(r)
	}
	q.Attempts = a
	// Before the client has its answer, since it then asks what was seen.
	watcher := answer.Watch(w, r, &noter{a, seen})
	return watcher.End(next.ServeHTTP(&watcher, r), q.Server)
}

// ReachedGate implements request.Attempts.
func (a *rehearsal) ReachedGate(user string, action bool) {
	if a.vouchedFor(user) {
		a.verdict = succeeded
	}
	if a.around != nil {
		a.around.ReachedGate(user, action)
	}
}

// Mistyped implements request.Attempts.
func (*rehearsal) Mistyped() bool { return false }

// noter is a rehearsal's answer.Judge.
type noter struct {
	*rehearsal
	seen trial.Sighting
}

// Decide implements answer.Judge.
func (n *noter) Decide(r answer.Reply) bool {
	if n.verdict == undecided {
		n.verdict, n.seen.Status = n.judge(r), r.Status
	}
	switch {
	case n.verdict == succeeded:
		n.seen.Verdict = trial.Success
	case n.verdict == ignored:
		n.seen.Verdict = trial.Ignored
	case n.t.CountAll:
		n.seen.Verdict = trial.Counted
	default:
		n.seen.Verdict = trial.Failure
	}
	n.request.Trial.Note(n.seen)
	return true
}
