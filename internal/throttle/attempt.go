package throttle

import (
	"cmp"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/answer"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/login"
	"github.com/caddyauthguard/caddy-authguard/internal/profile"
	"github.com/caddyauthguard/caddy-authguard/internal/realm"
	"github.com/caddyauthguard/caddy-authguard/internal/request"
	"github.com/caddyauthguard/caddy-authguard/internal/seen"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// passIsFresh is how long a Basic credential that has passed is taken to be right.
const passIsFresh = 5 * time.Minute

// attempt is one request at one throttle, from reading it to settling it.
type attempt struct {
	limiter.Attempt
	who     login.Login
	t       *Throttle
	plan    *realm.ThrottlePlan
	r       *http.Request
	request *request.State
	outer   *attempt
	// tenant is what a success is for: the realm, or a value that its list does not have.
	tenant string

	// standIn is an outer attempt that holds the place for both, and is charged for both.
	standIn *attempt
	// credential is the Authorization header, if Basic failures are counted.
	credential string
	// justPassed is the credential's record, if its pass is fresh.
	justPassed *seen.Login
	// hadUser means that authentication came before this throttle.
	hadUser bool
	// staleDevice means that the device cookie, though valid, is due to be replaced.
	staleDevice bool
	decision    limiter.Decision
	// earliest is when an opaque rejection may leave.
	earliest time.Time
	watcher  answer.Watcher
	// headerRoom spares a refusal a second allocation for its headers.
	headerRoom []string

	mu      sync.Mutex
	verdict verdict
	// status is that of the answer which the verdict is about.
	status int
}

// spareAttempts holds blank ones. An attempt is most of what a throttle adds to a request's garbage.
var spareAttempts = sync.Pool{New: func() any { return new(attempt) }}

// recycle takes an attempt out of a request that has been answered. A timer may
// still look at one that held a place, and auth_form at one that failed.
func (a *attempt) recycle() {
	v := a.outcome()
	done := v == refused || a.Mode != limiter.Hold && (v == counted || v == succeeded)
	if !done || a.outer != nil || a.request.Attempts != a {
		return
	}
	a.request.Attempts = nil
	*a = attempt{}
	spareAttempts.Put(a)
}

func (t *Throttle) newAttempt(r *http.Request, q *request.State, who login.Login) *attempt {
	a := spareAttempts.Get().(*attempt)
	a.who, a.t, a.r, a.request, a.tenant = who, t, r, q, t.Names.Of(q.Values)
	if t.config.Profile != nil && !profile.NewTarget(q.URL, q.URL, "").Clean { // the app may take the path for another, which answers alike
		a.who.Proves = false
	}
	realmName := cmp.Or(a.tenant, realm.Default)
	a.Name, a.Addr = limiter.NameOf(realmName, who.Name), q.Addr()
	if a.tenant == "" {
		// Unlisted values share their counts, but the same name under another one may be someone else.
		a.tenant = "*" + t.Names.Asked(q.Values)
		if a.Name.ID != 0 {
			a.Name.Spelling = limiter.ValueID(a.tenant, who.Name)
		}
	}
	a.plan = t.Plans.Of(realmName, a.Name.Folded)
	a.Policy, a.Values = a.plan.Policy.Policy, a.plan.ValuesOf(q.Values)
	a.SharesLock = !t.CountAll && t.shared.Of(realmName).SharesLockout
	if a.CanTrust() {
		a.Device, a.staleDevice = t.shared.Device(r, q, &a.Attempt, a.deviceOwner())
	}
	if t.login.From == login.FromBasic && !t.CountAll {
		if header := r.Header["Authorization"]; len(header) > 0 {
			a.credential = header[0]
		}
		_, a.hadUser = q.Server.Authenticated()
	}
	return a
}

// reserve decides the attempt, waiting for a free place if need be.
func (a *attempt) reserve() {
	shared := a.t.shared
	a.decision = a.try()
	if a.decision.Reason == limiter.Busy && !a.t.Observes {
		a.decision = shared.Queue.Wait(a.r.Context(), &a.Attempt, a.decision, a.try)
	}
	a.logLock(a.decision.Lock)
	if a.decision.Reason == limiter.Admitted {
		a.reservePassword()
	}
	// From here, not from the request's start: a client could use the floor up by sending slowly.
	if a.t.config.Opaque {
		a.earliest = time.Now().Add(a.t.config.Floor)
	}
	if left := int64(a.decision.Quota.Remaining); left >= 0 && (a.request.Remaining < 0 || left < a.request.Remaining) {
		a.request.Remaining = left
	}
	a.warnOfPlace()
}

func (a *attempt) try() limiter.Decision {
	shared := a.t.shared
	if a.credential != "" {
		now := shared.Store.Now()
		if record := shared.Seen.Find(a.seenKey()); record != nil && record.Passed.Within(passIsFresh, now) {
			a.justPassed = record
		}
	}
	switch {
	case a.t.CountAll && len(a.t.answers.Ignore) == 0:
		a.Mode = limiter.Spend
	case a.justPassed != nil, a.standIn != nil:
		a.Mode = limiter.Probe
	default:
		a.Mode = limiter.Hold
	}
	if a.standIn != nil {
		return limiter.Decision{Quota: a.standIn.decision.Quota}
	}
	return shared.Store.Reserve(a.r.Context(), &a.Attempt)
}

func (a *attempt) seenKey() seen.Key {
	return seen.Key{Handler: a.t.config.ID, Realm: a.tenant, Address: a.request.ClientIP, Credential: a.credential}
}

// nest keeps an attempt from waiting for a place that its own request holds at
// an outer throttle, and from counting twice. Under the same rules the outer
// attempt stands for both; under others this one gets counts of its own.
func (a *attempt) nest() {
	action := a.Policy.Action
	for o := a.outer; o != nil; o = o.outer {
		switch v := o.outcome(); {
		case !a.sharesCounts(o), v != undecided && v != counted:
		case a.t.CountAll == o.t.CountAll && a.t.Observes == o.t.Observes && a.credential == o.credential &&
			a.Policy.IPv6Prefix == o.Policy.IPv6Prefix && a.Policy.Trust == o.Policy.Trust && slices.Equal(a.Policy.Rules, o.Policy.Rules):
			a.standIn = o
			return
		default:
			action += " nested" // no operator's action has a space in its name
		}
	}
	if action != a.Policy.Action {
		own := *a.Policy
		own.Action = action
		a.Policy = limiter.NewPolicy(own)
		a.t.warn(nestedRules)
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
	if a.standIn != nil {
		a.standIn.settleAs(failed)
		return
	}
	a.t.counters[counted].Inc()
}

func (a *attempt) entry(event string) audit.Entry {
	user := a.who.Name
	if app := a.t.config.Profile; app != nil && app.IsToken(user) { // git sends a token as the name
		user = ""
	}
	return audit.Entry{
		Event: event, Realm: a.Policy.Realm, Action: a.Policy.Action, User: user,
		ClientIP: a.request.ClientIP, Host: a.r.Host, Path: a.request.URL.Path,
	}
}
