package authguard

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/mailer"
	"github.com/caddyauthguard/caddy-authguard/internal/recent"
	"github.com/caddyauthguard/caddy-authguard/limiter"
	"github.com/caddyauthguard/caddy-authguard/mfagate"
)

// passwordOnly is the amr of a request that met no second factor.
const passwordOnly = "pwd"

// site is one request at one gate, with its view of the other handlers.
type site struct {
	// g's settings apply. It is not at, where the request stands, once a peer has taken the visit over.
	g, at       *Gate
	request     *request
	r           *http.Request
	realm, user string
	// name is the folded user.
	name string
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (g *Gate) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	q := requestOf(r)
	q.cookies = mfagate.TakeCookies(r.Header, q.cookies)
	user, noUser := g.user.value(q.repl)
	if g.Mode == "off" {
		if q.user == "" && noUser == nil { // an app that goes by the placeholders still works
			q.user, q.amr = user, passwordOnly
		}
		return next.ServeHTTP(w, r)
	}
	if err := g.app.await(r.Context()); err != nil {
		g.app.logger.Error("mfa_gate refused a request", zap.Error(err))
		// Not as an error, since an error route may lead to the app.
		q.answered = true
		http.Error(w, "Sign-in is unavailable. Please try again in a moment.", http.StatusServiceUnavailable)
		return nil
	}

	s := &site{g: g, at: g, request: q, r: r, realm: g.realms.of(q.repl), user: user, name: limiter.Fold(user)}
	who := mfagate.Visitor{
		Realm: s.realm, User: user, URL: originalURL(r.Context()), Secure: q.secure(r), ClientIP: q.clientIP, Cookies: q.cookies, Site: s,
	}
	q.reachedGate(user, mfagate.ActionOf(who.URL) != "")

	q.answered = true
	if reason, cause := s.flaw(noUser); cause != nil {
		g.gate.Deny(w, r, who, reason, cause)
		return nil
	}
	amr := g.gate.Serve(w, r, who)
	if amr == "" {
		s.doubtNesting()
		return nil
	}
	if amr == passwordOnly {
		s.passedWithoutFactor(w)
	}
	q.answered, q.user, q.amr, q.passed = false, user, amr, s
	return next.ServeHTTP(w, r)
}

// doubtNesting warns of a form that nobody can answer, since an outer gate takes every action and refuses this one's tokens.
func (s *site) doubtNesting() {
	if outer := s.request.passed; outer != nil && (outer.realm != s.realm || outer.user != s.user) {
		s.g.app.warn(warning{
			"mfa_gate stands behind another of a different realm or user, so its forms cannot be answered",
			"give the outer mfa_gate a matcher that leaves this route out, or give both the same realm and user",
		}, s.g.id, zap.Strings("realm", s.g.realms.names))
	}
}

// flaw says why the request has no account to check, if it has none.
func (s *site) flaw(noUser error) (reason string, cause error) {
	switch {
	case s.realm == "":
		return "unknown_realm", fmt.Errorf("%s has none of the values that the realm line allows", s.g.Realm)
	case noUser != nil:
		return "no_user", fmt.Errorf("%w; mfa_gate must come after the first factor, and after forward_auth it needs: user {rp.header.Remote-User}", noUser)
	case s.name == "" || len(s.name) > account.MaxName:
		return "no_user", fmt.Errorf("the user's name is blank, or longer than %d bytes", account.MaxName)
	case s.g.user.repeated(s.r):
		return "no_user", errors.New("the header or query key that names the user comes more than once")
	}
	return "", nil
}

// gates gives the realm's gates, first the one where the request stands.
func (s *site) gates() []*Gate {
	gates := []*Gate{s.at}
	for _, g := range s.g.app.guards.gates {
		if g != s.at && g.realms.has(s.realm) {
			gates = append(gates, g)
		}
	}
	return gates
}

// Mailbox implements mfagate.Site.
func (s *site) Mailbox(stored string) (box mfagate.Mailbox) {
	if s.g.app.mailer == nil {
		return box
	}
	for _, g := range s.gates() {
		address, certain := stored, true
		if address == "" && g.Email != "" {
			address, certain = s.addressAt(g)
		}
		mails := s.mails(g)
		switch {
		case !mailer.ValidAddress(address):
			box.Elsewhere = box.Elsewhere || mails && !certain
		case mails && !box.Usable:
			box.Address, box.Usable = address, true
		default:
			box.Address = cmp.Or(box.Address, address)
		}
	}
	return box
}

func (s *site) mails(g *Gate) bool {
	return slices.Contains(g.plans.of(s.realm, s.name).Factors, account.Email)
}

// addressAt gives the address that g would find for this user, if this request can tell. Another gate's
// placeholder is sound behind its own first factor; here it may be unset, someone else's or the client's to choose.
func (s *site) addressAt(g *Gate) (address string, certain bool) {
	address, _ = g.email.value(s.request.repl) // no value is no address
	alike := g.Email == s.at.Email && g.user.text == s.at.user.text
	if g == s.at || alike && (s.mails(s.at) || !g.email.fromClient()) {
		return address, true
	}
	if user, _ := g.user.value(s.request.repl); user == s.user && g.email.fromServer() {
		return address, address != ""
	}
	return "", false
}

// Invited implements mfagate.Site.
func (s *site) Invited() bool {
	return slices.ContainsFunc(s.gates(), func(g *Gate) bool { return g.plans.of(s.realm, s.name).invite })
}

// Peer implements mfagate.Site.
func (s *site) Peer(id string) (*mfagate.Gate, mfagate.Site) {
	for _, g := range s.gates() {
		if g.id == id {
			peer := *s
			peer.g = g
			return g.gate, &peer
		}
	}
	return nil, nil
}

// Attempts implements mfagate.Site.
func (s *site) Attempts() []*limiter.Attempt {
	var attempts []*limiter.Attempt
	if others := &s.g.plans.of(s.realm, s.name).others; len(others.Rules) > 0 {
		attempts = append(attempts, s.attempt(others.Policy, others.valuesOf(s.request.repl)))
	}
	for _, plan := range s.sharers() {
		charged := slices.ContainsFunc(attempts, func(a *limiter.Attempt) bool { return a.Policy.Action == plan.Action })
		if !charged && !plan.observed && len(plan.userRules.Rules) > 0 {
			attempts = append(attempts, s.attempt(plan.userRules, nil))
		}
	}
	return attempts
}

// sharers gives the plans of the throttles that share this realm's lockout.
func (s *site) sharers() []*throttlePlan {
	all := &s.g.app.guards
	if !all.sharesLockout(s.realm) {
		return nil
	}
	var plans []*throttlePlan
	for _, t := range all.throttles {
		if !t.countAll && t.counts(s.realm) {
			plans = append(plans, t.plans.of(s.realm, s.name))
		}
	}
	return plans
}

func (s *site) attempt(p *limiter.Policy, values []string) *limiter.Attempt {
	a := &limiter.Attempt{Policy: p, Name: limiter.NameOf(s.realm, s.user), Addr: s.request.addr(), Values: values}
	if a.CanTrust() {
		a.Device, _ = s.g.app.device(s.r, s.request, a, s.user)
	}
	return a
}

// Passed implements mfagate.Site. It gives the credit that share_lockout kept back from the password.
func (s *site) Passed(w http.ResponseWriter) {
	app := s.g.app
	var trusting *limiter.Attempt
	for _, plan := range s.sharers() {
		a := s.attempt(plan.Policy, plan.valuesOf(s.request.repl))
		a.Mode = limiter.Probe
		if app.store.Reserve(s.r.Context(), a).Reason == limiter.Admitted {
			app.store.Settle(a, limiter.Success)
			app.queue.Wake(a)
		}
		if a.CanTrust() && (trusting == nil || a.Policy.Trust > trusting.Policy.Trust) {
			trusting = a
		}
	}
	if trusting != nil {
		app.setDevice(w, s.request.secure(s.r), trusting, s.user)
	}
}

// passedWithoutFactor gives that credit to someone who has no second step to earn it by.
func (s *site) passedWithoutFactor(w http.ResponseWriter) {
	app := s.g.app
	if !app.guards.sharesLockout(s.realm) {
		return
	}
	mistyped := false
	for a := s.request.attempts; a != nil; a = a.outer {
		mistyped = mistyped || a.SharesLock && !a.decision.Clean
	}
	key := recent.Key{Handler: s.g.id, Realm: s.realm, Address: s.request.clientIP, Credential: s.user}
	if app.process.recent.Note(key).Passed.Renew(time.Minute, app.store.Now()) || mistyped {
		s.Passed(w)
	}
}

var _ mfagate.Site = (*site)(nil)
