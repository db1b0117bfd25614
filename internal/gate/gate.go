// Package gate is mfa_gate: it finds out who a visitor is, and has package mfagate ask them for their second factor.
package gate

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"time"

	"go.uber.org/zap"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/domain"
	"github.com/caddyauthguard/caddy-authguard/internal/passed"
	"github.com/caddyauthguard/caddy-authguard/internal/realm"
	"github.com/caddyauthguard/caddy-authguard/internal/request"
	"github.com/caddyauthguard/caddy-authguard/internal/rules"
	"github.com/caddyauthguard/caddy-authguard/internal/seen"
	"github.com/caddyauthguard/caddy-authguard/internal/warn"
	"github.com/caddyauthguard/caddy-authguard/limiter"
	"github.com/caddyauthguard/caddy-authguard/mfagate"
)

// PasswordOnly is the amr of a request that met no second factor.
const PasswordOnly = "pwd"

// Gate is one mfa_gate. It is safe for parallel use.
type Gate struct {
	realm.Gate
	config   Config
	plans    *rules.Plans[plan]
	shared   *realm.Set
	networks []netip.Prefix
	// Hosts are the names and patterns of the sites that the gate stands in. Set them before Start.
	Hosts []string

	// These are set by Start. peers holds every gate of the configuration, by ID.
	secondStep *mfagate.Gate
	peers      map[string]*Gate
}

// Request is a request's state, with what only its gates need to know.
type Request struct {
	request.State
	// cookies are the session cookies that a gate has taken off the request.
	cookies []mfagate.Cookie
	room    [1]mfagate.Cookie
	// passed is the last gate that let the request through.
	passed *Visitor
}

// Off reports whether the gate lets everyone through.
func (g *Gate) Off() bool { return g.config.Mode == "off" }

// Serve is the way of one request that a first factor has let in: identify, then check the session, challenge or act.
func (g *Gate) Serve(w http.ResponseWriter, r *http.Request, q *Request, next request.Next) error {
	q.TakeCookies(r)
	user, noUser := g.User.Value(q.Values)
	if g.Off() {
		if q.User == "" && noUser == nil { // an app that goes by the placeholders still works
			q.User, q.AMR = user, PasswordOnly
		}
		return next.ServeHTTP(w, r)
	}
	if q.Attempts != nil {
		q.Attempts.ReachedGate(user, mfagate.ActionOf(q.URL) != "")
	}

	v := g.Visitor(r, q, user)
	q.Answered = true
	if q.Probe != nil && noUser == nil && q.Probe.ReachedGate(v.Name, user) {
		w.WriteHeader(http.StatusNoContent)
		return nil
	}
	if reason, cause := v.unidentified(noUser); cause != nil {
		v.Deny(w, reason, cause)
		return nil
	}
	return v.Serve(w, next)
}

// TakeCookies keeps the gates' own cookies from the app.
func (q *Request) TakeCookies(r *http.Request) {
	if q.cookies == nil {
		q.cookies = q.room[:0]
	}
	q.cookies = mfagate.TakeCookies(r.Header, q.cookies)
}

// Visitor is one user at one gate, in one request. It is the mfagate.Site, and asks the realm.
type Visitor struct {
	realm.Visitor
	// gate's settings apply. It is not at, where the request stands, once a peer has taken the visit over.
	gate, at *Gate
	request  *Request
	// SignIn is set if the password went to an app's own login.
	SignIn *account.SignIn
	pass   mfagate.Pass
	answer passed.Writer
}

// Visitor puts a user before the gate. Its realm has no name if the request is in none of the gate's.
func (g *Gate) Visitor(r *http.Request, q *Request, user string) *Visitor {
	in := g.shared.Of(g.Names.Of(q.Values))
	return &Visitor{Visitor: realm.Visitor{Realm: in, User: user, Folded: limiter.Fold(user), HTTP: r, Request: &q.State}, gate: g, at: g, request: q}
}

func (v *Visitor) identity() mfagate.Visitor {
	q := v.request
	return mfagate.Visitor{
		Realm: v.Name, User: v.User, URL: q.URL, Secure: q.Secure, ClientIP: q.ClientIP, Proxied: q.Proxied,
		TrustedNetwork: v.onTrustedNetwork(), SignIn: v.SignIn, FromForm: q.FromForm, Cookies: q.cookies, Site: v,
	}
}

// unidentified says why the request has no account to check, if it has none.
func (v *Visitor) unidentified(noUser error) (reason string, cause error) {
	switch {
	case v.Name == "":
		return "unknown_realm", fmt.Errorf("%s has none of the values that the realm line allows", v.gate.config.Realm.Realm)
	case noUser != nil:
		return "no_user", fmt.Errorf("%w; mfa_gate must come after the first factor, and after forward_auth it needs: user {rp.header.Remote-User}", noUser)
	case v.Folded == "" || len(v.Folded) > account.MaxName:
		return "no_user", fmt.Errorf("the user's name is blank, or longer than %d bytes", account.MaxName)
	case v.gate.User.Repeated(v.HTTP):
		return "no_user", errors.New("the header or query key that names the user comes more than once")
	}
	return "", nil
}

// Deny answers that the visitor cannot sign in here, and logs the cause.
func (v *Visitor) Deny(w http.ResponseWriter, reason string, cause error) {
	v.gate.secondStep.Deny(w, v.HTTP, v.identity(), reason, cause)
}

// Serve lets the visitor go on to the app, or else answers.
func (v *Visitor) Serve(w http.ResponseWriter, next request.Next) error {
	g := v.gate
	v.request.Answered = true
	v.pass = g.secondStep.Admit(w, v.HTTP, v.identity())
	if v.pass.AMR == "" {
		g.warnOfCrossSiteForm(v.HTTP, v.request)
		v.warnOfNesting()
		g.warnOfDomain(v.HTTP.Host)
		return nil
	}
	return v.Forward(w, next)
}

// Forward sends a visitor who has passed on to the app.
func (v *Visitor) Forward(w http.ResponseWriter, next request.Next) error {
	q, pass := v.request, v.pass
	q.Answered, q.User, q.AMR, q.passed = false, v.User, pass.AMR, v
	q.Browser = cmp.Or(pass.Grant.Session, pass.Grant.Remembered)
	if pass.Grant.Session == "" && v.SharesLockout && q.Trial == nil {
		v.credit(w)
	}
	return v.answer.Serve(w, v.HTTP, next, passed.Pass{Store: v.gate.shared.Store, ID: account.ID{Realm: v.Name, Name: v.Folded}, Grant: pass.Grant})
}

// credit gives someone who was asked for no second step what a shared lockout keeps back until it has passed.
func (v *Visitor) credit(w http.ResponseWriter) {
	q, shared := v.request, v.gate.shared
	key := seen.Key{Handler: v.gate.config.ID, Realm: v.Name, Address: q.ClientIP, Credential: v.User}
	if shared.Seen.Note(key).Passed.Renew(time.Minute, shared.Store.Now()) || q.Attempts != nil && q.Attempts.Mistyped() {
		v.Passed(w)
	}
}

// warnOfNesting warns of a form that nobody can answer, since an outer gate takes every action and refuses this one's tokens.
func (v *Visitor) warnOfNesting() {
	if outer := v.request.passed; outer != nil && (outer.Name != v.Name || outer.User != v.User) {
		v.gate.warn(
			"mfa_gate stands behind another of a different realm or user, so its forms cannot be answered",
			"give the outer mfa_gate a matcher that leaves this route out, or give both the same realm and user")
	}
}

func (g *Gate) warnOfDomain(host string) {
	if w, found := domain.Doubt(g.config.CookieDomain, host); found {
		g.warn(w.Problem, w.Fix)
	}
}

// warnOfCrossSiteForm warns of what an app's SAML or OIDC sign-in looks like. Browsers send it without the session cookie.
func (g *Gate) warnOfCrossSiteForm(r *http.Request, q *Request) {
	if r.Method == http.MethodPost && r.Header.Get("Sec-Fetch-Site") == "cross-site" && r.Header.Get("Sec-Fetch-Mode") == "navigate" && mfagate.ActionOf(q.URL) == "" {
		g.warn("mfa_gate stopped a form from another site, which browsers send without the session cookie",
			"if that is how the app signs in (SAML, or OIDC with form_post), give mfa_gate a matcher that leaves out POSTs to that one path")
	}
}

func (g *Gate) warn(problem, fix string) {
	g.shared.Warnings.Once(warn.Warning{Problem: problem, Fix: fix}, g.config.ID, zap.Strings("realm", g.Names.List))
}

// Mailbox implements mfagate.Site.
func (v *Visitor) Mailbox(stored string) mfagate.Mailbox {
	return mfagate.Mailbox(v.MailboxAt(&v.at.Gate, stored))
}

// Attempts implements mfagate.Site.
func (v *Visitor) Attempts() []*limiter.Attempt { return v.AttemptsAt(&v.gate.Gate) }

// Peer implements mfagate.Site.
func (v *Visitor) Peer(id string) (*mfagate.Gate, mfagate.Site) {
	g := v.gate.peers[id]
	if g == nil || !v.Has(&g.Gate) {
		return nil, nil
	}
	return g.secondStep, &Visitor{Visitor: v.Visitor, gate: g, at: v.at, request: v.request, SignIn: v.SignIn}
}
