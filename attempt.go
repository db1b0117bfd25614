package authguard

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/login"
	"github.com/caddyauthguard/caddy-authguard/internal/recent"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// justPassed is how long a Basic credential that has passed is taken to be right.
const justPassed = 5 * time.Minute

// attempt is one request at one throttle, from reading it to settling it.
type attempt struct {
	limiter.Attempt
	who     login.Login
	t       *Throttle
	plan    *throttlePlan
	request *request
	outer   *attempt
	ctx     context.Context
	host    string
	// tenant is what a success is for: the realm, or a value that its list does not have.
	tenant string

	// twin is an outer attempt that holds the place for both, and is charged for both.
	twin *attempt
	// credential is the Authorization header, if Basic failures are counted.
	credential string
	// passed is the credential's record, if it has just passed.
	passed *recent.Login
	// hadUser means that authentication came before this throttle.
	hadUser bool
	// staleDevice means that the device cookie, though valid, is due to be replaced.
	staleDevice bool
	decision    limiter.Decision
	// floor is the earliest that an opaque rejection may leave.
	floor time.Time

	mu      sync.Mutex
	verdict verdict
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (t *Throttle) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if t.Mode == "off" {
		return next.ServeHTTP(w, r)
	}
	if err := t.app.await(r.Context()); err != nil {
		return caddyhttp.Error(http.StatusServiceUnavailable, err)
	}
	q := requestOf(r)
	for outer := q.attempts; outer != nil; outer = outer.outer {
		// The same line twice, as from a snippet. In handle_errors it takes up what the first could not judge.
		if outer.t.id == t.id && outer.outcome() != ignored {
			return next.ServeHTTP(w, r)
		}
	}

	login.KeepHeaders(r)
	// A credential that has passed is read anew too: a short cut would show in the time of a refusal, and those are free.
	who, isAttempt, err := t.read(w, r, q)
	if !isAttempt {
		return t.passOther(w, r, next)
	}
	a := t.newAttempt(r, q, who)
	if err == nil {
		err = repeatedValue(r, a.plan.values...)
	}
	if err != nil {
		if a.logUnreadable(err); !t.observes() {
			return a.refuseUnreadable(w, r, err)
		}
	}

	a.outer, q.attempts = q.attempts, a
	a.nest()
	if a.reserve(); a.decision.Reason != limiter.Admitted {
		wait := a.wait()
		if a.logRefusal(wait); !t.observes() {
			return a.refuse(w, r, wait)
		}
	}
	if a.Mode == limiter.Spend {
		a.spent(w)
		return next.ServeHTTP(w, r)
	}
	return a.forward(w, r, next)
}

// read tells whether a request is an attempt, and whose.
func (t *Throttle) read(w http.ResponseWriter, r *http.Request, q *request) (who login.Login, isAttempt bool, err error) {
	who.Proves = true
	needsBody := false // to be an attempt
	switch t.source {
	case fromBasic:
		var present bool
		if who, present, err = login.Basic(r); !present && !t.countAll {
			return who, false, nil
		}
		if err != nil && t.countAll && !t.byUser { // no rule needs the name, so it is counted all the same
			err = nil
		}
	case fromField:
		safe := r.Method == http.MethodGet || r.Method == http.MethodHead || r.Method == http.MethodOptions
		if needsBody = safe && (r.URL.RawQuery == "" || !t.carriesLogin(r.Method)); needsBody && !login.HasBody(r) {
			return who, false, nil
		}
	case fromValue:
		if err = repeatedValue(r, t.value); err == nil {
			who.Name, _ = t.value.value(q.repl) // no value is no name
		}
	}
	if t.reader == nil || err != nil {
		return who, true, err
	}
	if t.observes() { // a read deadline that passes would end the request
		w = struct{ http.ResponseWriter }{w}
	}
	found, err := t.reader.Read(w, r)
	if needsBody && !login.HasBody(r) { // a proxy in front may pass a plain GET on with an unknown length
		return who, false, nil
	}
	return login.Login{Name: cmp.Or(found.Name, who.Name), Proves: who.Proves && found.Proves}, true, err
}

func repeatedValue(r *http.Request, values ...placeholder) error {
	if slices.ContainsFunc(values, func(p placeholder) bool { return p.repeated(r) }) {
		return &login.Unreadable{Status: http.StatusBadRequest, Cause: "a header, cookie or query key that identifies the client comes more than once, or beside a fragment"}
	}
	return nil
}

func (t *Throttle) newAttempt(r *http.Request, q *request, who login.Login) *attempt {
	a := &attempt{who: who, t: t, request: q, ctx: r.Context(), host: r.Host, tenant: t.realms.of(q.repl)}
	realm := cmp.Or(a.tenant, defaultRealm)
	a.Name, a.Addr = limiter.NameOf(realm, who.Name), q.addr()
	if a.tenant == "" {
		// Unlisted values share their counts, but the same name under another one may be someone else.
		value, _ := t.realms.source.value(q.repl) // no value is one more of them
		if a.tenant = "*" + strings.ToLower(value); a.Name.ID != 0 {
			a.Name.Spelling = limiter.ValueID(a.tenant, who.Name)
		}
	}
	a.plan = t.plans.of(realm, a.Name.Folded)
	a.Policy, a.Values = a.plan.Policy, a.plan.valuesOf(q.repl)
	a.SharesLock = !t.countAll && t.app.guards.sharesLockout(realm)
	if a.CanTrust() {
		a.Device, a.staleDevice = t.app.device(r, q, &a.Attempt, a.deviceOwner())
	}
	if t.source == fromBasic && !t.countAll {
		if header := r.Header["Authorization"]; len(header) > 0 {
			a.credential = header[0]
		}
		_, a.hadUser = q.repl.Get(authUserID)
	}
	return a
}

// reserve decides the attempt, waiting for a free place if need be.
func (a *attempt) reserve() {
	app := a.t.app
	a.decision = a.try()
	if a.decision.Reason == limiter.Busy && !a.t.observes() {
		a.decision = app.queue.Wait(a.ctx, &a.Attempt, a.decision, a.try)
	}
	a.logLock(a.decision.Lock)
	// From here, not from the request's start: a client could use the floor up by sending slowly.
	if a.t.Opaque != nil {
		a.floor = time.Now().Add(a.t.Opaque.floor())
	}
	if left := int64(a.decision.Quota.Remaining); left >= 0 && (a.request.remaining < 0 || left < a.request.remaining) {
		a.request.remaining = left
	}
	a.doubt()
}

func (a *attempt) try() limiter.Decision {
	app := a.t.app
	if a.credential != "" {
		now := app.store.Now()
		if seen := app.process.recent.Find(a.recentKey()); seen != nil && seen.Passed.Within(justPassed, now) {
			a.passed = seen
		}
	}
	switch {
	case a.t.countAll && len(a.t.Ignore) == 0:
		a.Mode = limiter.Spend
	case a.passed != nil, a.twin != nil:
		a.Mode = limiter.Probe
	default:
		a.Mode = limiter.Hold
	}
	if a.twin != nil {
		return limiter.Decision{Quota: a.twin.decision.Quota}
	}
	return app.store.Reserve(a.ctx, &a.Attempt)
}

func (a *attempt) recentKey() recent.Key {
	return recent.Key{Handler: a.t.id, Realm: a.tenant, Address: a.request.clientIP, Credential: a.credential}
}

// nest keeps an attempt from waiting for a place that its own request holds at
// an outer throttle, and from counting twice. Under the same rules the outer
// attempt stands for both; under others this one gets counts of its own.
func (a *attempt) nest() {
	action := a.Policy.Action
	for o := a.outer; o != nil; o = o.outer {
		switch v := o.outcome(); {
		case !a.sharesCounts(o), v != undecided && v != counted:
		case a.t.countAll == o.t.countAll && a.t.observes() == o.t.observes() && a.credential == o.credential &&
			a.Policy.IPv6Prefix == o.Policy.IPv6Prefix && a.Policy.Trust == o.Policy.Trust && slices.Equal(a.Policy.Rules, o.Policy.Rules):
			a.twin = o
			return
		default:
			action += " nested" // no operator's action has a space in its name
		}
	}
	if action != a.Policy.Action {
		own := *a.Policy
		own.Action = action
		a.Policy = limiter.NewPolicy(own)
		a.t.raise(nestedRules)
	}
}

func (a *attempt) sharesCounts(o *attempt) bool {
	return o.t.action == a.t.action && o.Policy.Realm == a.Policy.Realm && o.Name.ID == a.Name.ID &&
		slices.ContainsFunc(a.Policy.Rules, func(mine limiter.Rule) bool {
			return slices.ContainsFunc(o.Policy.Rules, func(other limiter.Rule) bool { return other.Key == mine.Key })
		})
}

func (a *attempt) outcome() verdict {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.verdict
}

func (a *attempt) holds() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.Mode == limiter.Hold && a.Place.Open
}

// spent finishes an attempt that was counted as it was admitted.
func (a *attempt) spent(w http.ResponseWriter) {
	a.verdict = counted
	a.setQuota(w.Header(), 0)
	if a.twin != nil {
		a.twin.settleAs(failed)
		return
	}
	a.t.counters[counted].Inc()
}

func (a *attempt) entry(event string) audit.Entry {
	return audit.Entry{
		Event: event, Realm: a.Policy.Realm, Action: a.Policy.Action, User: a.who.Name,
		ClientIP: a.request.clientIP, Host: a.host, Path: originalURL(a.ctx).Path,
	}
}
