// Package throttle counts failed logins, and refuses further tries before the app sees them.
package throttle

import (
	"net/http"
	"sync/atomic"

	"github.com/caddyauthguard/caddy-authguard/internal/answer"
	"github.com/caddyauthguard/caddy-authguard/internal/login"
	"github.com/caddyauthguard/caddy-authguard/internal/page"
	"github.com/caddyauthguard/caddy-authguard/internal/realm"
	"github.com/caddyauthguard/caddy-authguard/internal/request"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// Throttle is one auth_throttle. It is safe for parallel use.
type Throttle struct {
	realm.Throttle
	config  Config
	action  string
	login   *login.Spec
	answers answer.Rules
	// readsBodies means that some condition looks at the answer's body.
	readsBodies bool
	// byUser and byPassword mean that some rule counts by name, and that some counts by password.
	byUser, byPassword bool
	repeatsOnce        bool
	trustReader        *login.Reader
	challenges         challenges

	shared   *realm.Set
	pages    *page.Set
	refusals refusals
	counters counters

	warned [warningKinds]atomic.Bool
	// appChecks means that nothing in the site's routes checks a password, and basicWorks that a Basic credential has passed.
	appChecks  bool
	basicWorks atomic.Bool
	// hasNamed and hasFailed mean that some attempt has had a name, and that some has failed.
	hasNamed, hasFailed atomic.Bool
}

// Join puts the throttle into its realms.
func (t *Throttle) Join(realms *realm.Set) {
	t.shared = realms
	realms.Add(t.Names.List...)
	if !t.Names.Fixed() {
		realms.Add(realm.Default)
	}
	if t.off() {
		return
	}
	realms.AddThrottle(&t.Throttle)
	t.pages, t.counters = page.New(realms.Brand, ""), newCounters(realms.Metrics, t.action)
	if t.TakesTrustCodes {
		_, _ = t.pages.ParseFS(trustPages, "trust.html") // our own template
	}
	t.warnOfOptions()
}

func (t *Throttle) off() bool { return t.config.Mode == "off" }

// Serve is the way of one request, at a throttle that is not off: read, reserve, forward, judge, settle.
func (t *Throttle) Serve(w http.ResponseWriter, r *http.Request, q *request.State, next request.Next) (err error) {
	if t.AsksForTrust(q) {
		t.ServeTrust(w, r, q)
		return nil
	}
	if t.rehearses(r, q) {
		return t.rehearse(w, r, q, next)
	}
	outer, _ := q.Attempts.(*attempt)
	if outer.isAt(t) {
		return next.ServeHTTP(w, r)
	}

	// Read. A credential that has passed is read anew too: a short cut would show in the time of a refusal, and those are free.
	who, isAttempt, err := t.read(w, r, q)
	if !isAttempt {
		if t.config.Opaque && t.login.From == login.FromBasic {
			defer t.challenges.learn(r.Host, w.Header(), false)
		}
		return t.passOther(w, r, q, next)
	}
	if request.IsEarly(r) {
		return t.deferEarly(w, r, q, next)
	}
	a := t.newAttempt(r, q, who)
	if err == nil {
		err = login.Repeated(r, a.plan.Keys...)
	}
	if err != nil {
		a.logUnreadable(err)
		if !t.Observes {
			return a.refuseUnreadable(w, r, err)
		}
	}

	// Reserve a place under every rule.
	a.outer, q.Attempts, q.Attempted = outer, a, true
	defer func() {
		if err == nil { // or the request goes on to the error routes
			a.recycle()
		}
	}()
	a.nest()
	a.reserve()
	if a.decision.Reason != limiter.Admitted {
		wait := a.wait()
		a.logRefusal(wait)
		if !t.Observes {
			return a.refuse(w, r, wait)
		}
	}
	if a.Mode == limiter.Spend {
		a.spent(w)
		return next.ServeHTTP(w, r)
	}

	// Forward. The watcher has Decide judge the answer and settle the attempt, before the client sees it.
	headers := a.prepare(w)
	// A panic is how the proxy ends an answer that broke off.
	defer a.settle(func() verdict { return a.judge(answer.Reply{Answer: answer.Answer{Status: answer.HungUp}}) })
	a.watcher = answer.Watch(w, r, a)
	err = a.watcher.End(next.ServeHTTP(&a.watcher, r), q.Server)
	if a.watcher.Hidden() {
		a.rejectInstead(w, headers)
		return nil
	}
	if err != nil {
		a.warnOfErrorRoutes(err)
	}
	return err
}

// deferEarly counts nothing against an address that may be forged.
func (t *Throttle) deferEarly(w http.ResponseWriter, r *http.Request, q *request.State, next request.Next) error {
	if t.Observes {
		return next.ServeHTTP(w, r)
	}
	q.RefuseEarly(w)
	return nil
}

// isAt finds the same line twice, as from a snippet. In handle_errors it takes up what the first could not judge.
func (a *attempt) isAt(t *Throttle) bool {
	return a != nil && (a.t.config.ID == t.config.ID && a.outcome() != ignored || a.outer.isAt(t))
}

// read tells whether a request is an attempt, and whose.
func (t *Throttle) read(w http.ResponseWriter, r *http.Request, q *request.State) (who login.Login, isAttempt bool, err error) {
	login.KeepHeaders(r)
	if t.Observes { // a read deadline that passes would end the request
		w = struct{ http.ResponseWriter }{w}
	}
	if t.login.From != login.FromBasic || !t.CountAll {
		who, isAttempt, err = t.login.Read(w, r, q.Values)
		// The app may have taken such a path for another route, whose answer only looks like a success.
		if isAttempt && (request.HasDots(q.URL.Path) || request.AfterHost(q.URL.Path) != "") {
			who.Proves = false
		}
		return who, isAttempt, err
	}
	// Every request counts, with credentials or without. They need to be readable only if a rule goes by the name.
	if who, _, err = login.Basic(r); err == nil || !t.byUser {
		who, err = t.login.ReadFields(w, r, who)
	}
	return who, true, err
}
