package authguard

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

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
	g           *Gate
	request     *request
	r           *http.Request
	realm, user string
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (g *Gate) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	q := requestOf(r)
	user, noUser := g.user.value(q.repl)
	if g.Mode == "off" {
		if q.user == "" && noUser == nil { // an app that goes by the placeholders still works
			q.user, q.amr = user, passwordOnly
		}
		return next.ServeHTTP(w, r)
	}
	if err := g.app.await(r.Context()); err != nil {
		return caddyhttp.Error(http.StatusServiceUnavailable, err)
	}

	q.cookies = mfagate.TakeCookies(r.Header, q.cookies)
	s := &site{g: g, request: q, r: r, realm: g.realms.of(q.repl), user: user}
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
		return nil
	}
	if amr == passwordOnly {
		s.passedWithoutFactor(w)
	}
	q.answered, q.user, q.amr = false, user, amr
	return next.ServeHTTP(w, r)
}

// flaw says why the request has no account to check, if it has none.
func (s *site) flaw(noUser error) (reason string, cause error) {
	switch name := s.name(); {
	case s.realm == "":
		return "unknown_realm", fmt.Errorf("%s has none of the values that the realm line allows", s.g.Realm)
	case noUser != nil:
		return "no_user", fmt.Errorf("%w; mfa_gate must come after the first factor, and after forward_auth it needs: user {rp.header.Remote-User}", noUser)
	case name == "" || len(name) > account.MaxName:
		return "no_user", fmt.Errorf("the user's name is blank, or longer than %d bytes", account.MaxName)
	case s.g.user.repeated(s.r):
		return "no_user", errors.New("the header or query key that names the user comes more than once")
	}
	return "", nil
}

func (s *site) name() string { return limiter.Fold(s.user) }

// gates gives the realm's gates, this one first.
func (s *site) gates() []*Gate {
	gates := []*Gate{s.g}
	for _, g := range s.g.app.guards.gates {
		if g != s.g && g.realms.has(s.realm) {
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
		// Another gate's placeholder may be sound behind its own first factor, and the client's to choose here.
		own, address := g.Email == s.g.Email, stored
		if address == "" && g.Email != "" && (own || g.email.fromServer()) {
			address, _ = g.email.value(s.request.repl) // no value is no address
		}
		mails := slices.Contains(g.plans.of(s.realm, s.name()).Factors, account.Email)
		switch {
		case !mailer.ValidAddress(address):
			box.Elsewhere = box.Elsewhere || mails && address == "" && g.Email != "" && !own
		case mails && !box.Usable:
			box.Address, box.Usable = address, true
		default:
			box.Address = cmp.Or(box.Address, address)
		}
	}
	return box
}

// Invited implements mfagate.Site.
func (s *site) Invited() bool {
	return slices.ContainsFunc(s.gates(), func(g *Gate) bool { return g.plans.of(s.realm, s.name()).invite })
}

// Peer implements mfagate.Site.
func (s *site) Peer(id string) (*mfagate.Gate, mfagate.Site) {
	for _, g := range s.gates() {
		// The same goes for a gate that takes the visit over.
		if g.id == id && (g.Email == s.g.Email || g.email.fromServer()) {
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
	if others := &s.g.plans.of(s.realm, s.name()).others; len(others.Rules) > 0 {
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
			plans = append(plans, t.plans.of(s.realm, s.name()))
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
