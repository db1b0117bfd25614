package ownlogin

import (
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/answer"
	"github.com/caddyauthguard/caddy-authguard/internal/gate"
	"github.com/caddyauthguard/caddy-authguard/internal/login"
	"github.com/caddyauthguard/caddy-authguard/internal/profile"
	"github.com/caddyauthguard/caddy-authguard/internal/request"
	"github.com/caddyauthguard/caddy-authguard/internal/signin"
)

// maxTickets bounds the reading of accounts that one request can ask for.
const maxTickets = 4

// standing is how far a browser has got.
type standing uint8

const (
	signedOut standing = iota
	// pending is a sign-in whose code is due.
	pending
	passed
)

// visit is one request at an app's gate.
type visit struct {
	*Gate
	r       *http.Request
	request *gate.Request
	outer   *visit
	realm   string
	target  profile.Target

	ticketCookie signin.Cookie
	tickets      []string
	ticketRoom   [1]string
	// basicAuth is the credentials for a basic_auth before the gate, which a who request needs too.
	basicAuth []string
	// sent is the sealed cookies that came, and opened those that the app was given.
	sent, opened []cookie

	standing standing
	// signIn and visitor are set unless the browser is signed out.
	signIn  signin.Found
	visitor *gate.Visitor
	// sessionless is the visitor of a sign-in that has passed, if the request lacks its session. It counts as signed out.
	sessionless *gate.Visitor

	// beforeSignIn marks a login or anonymous route, where the app needs its cookies before anyone has signed in.
	beforeSignIn bool
	attempt      *attempt
	loggingOut   bool

	watcher answer.Watcher
	// problem is why the app's answer was kept back.
	problem *problem
	// over means that the handlers after the gate have returned. If they failed, an error route may meet a gate again.
	over bool
}

// attempt is a request that tries a password.
type attempt struct {
	login.Login
	answers *answer.Rules
}

// Visits is the apps whose gates one request has met. Cookies are opened and sealed once for each.
type Visits struct{ latest *visit }

func (vs *Visits) to(app string) *visit {
	v := vs.latest
	for v != nil && v.app.Name != app {
		v = v.outer
	}
	return v
}

func (g *Gate) newVisit(r *http.Request, q *gate.Request, visits *Visits) *visit {
	v := &visit{Gate: g, r: r, request: q, outer: visits.latest, realm: g.SecondStep.Names.Of(q.Values)}
	v.target = profile.NewTarget(q.URL, r.URL, g.prefix)
	v.ticketCookie = g.signIns.Cookie(v.realm, g.app.Name, g.domain, r.Host, q.Secure)
	v.tickets = v.ticketRoom[:0]
	if earlier := visits.to(g.app.Name); earlier != nil { // which has taken these off the request
		v.tickets, v.sent, v.basicAuth = earlier.tickets, earlier.sent, earlier.basicAuth
	}
	visits.latest = v
	return v
}

// takeCookies removes the ticket, and the app's session cookies in any spelling.
func (v *visit) takeCookies() {
	login.KeepHeaders(v.r)
	profile.RewriteCookies(v.r.Header, func(pair string) string {
		name, value, _ := strings.Cut(pair, "=")
		switch {
		case name == v.ticketCookie.Name:
			if len(v.tickets) < maxTickets {
				v.tickets = append(v.tickets, value)
			}
		case !v.app.Cookies.In(pair):
			return pair
		case profile.IsSealed(value) && len(v.sent) < maxSealed:
			v.sent = append(v.sent, cookie{name: name, value: value})
		}
		return ""
	})
}

// shutOtherDoors refuses a password where no code can follow it, also from those who have passed.
func (v *visit) shutOtherDoors(w http.ResponseWriter) *problem {
	for _, deny := range v.app.Deny {
		if !deny.Match(&v.target) {
			continue
		}
		if deny.Field == nil {
			return errDenied(nil)
		}
		if has, err := deny.Field.Has(w, v.r); has || err != nil {
			return errDenied(err)
		}
	}

	who, present, err := login.Basic(v.r)
	if !present {
		return nil
	}
	if user, _ := v.request.Server.Authenticated(); user != "" && user == who.Name { // they were for basic_auth
		v.basicAuth = v.r.Header["Authorization"]
		v.r.Header.Del("Authorization")
		return nil
	}
	if v.app.Basic != nil && v.app.Basic.Any {
		return nil
	}
	if err == nil && who.Proves { // or the app might read other credentials than we do
		password := login.BasicPassword(v.r)
		if v.app.IsToken(password) || v.app.IsToken(who.Name) && (password == "" || password == "x-oauth-basic") {
			return nil
		}
	}
	return errTokenRequired()
}

// findSignIn sets the standing. A browser without a ticket costs the store nothing.
func (v *visit) findSignIn() *problem {
	if v.realm == "" {
		return errUnknownRealm()
	}
	for _, ticket := range v.tickets {
		found, err := v.signIns.Find(v.r.Context(), v.realm, v.app.Name, ticket)
		if err != nil {
			return errStore(err)
		}
		if found.SignIn != nil {
			return v.judgeSignIn(found)
		}
	}
	return nil
}

func (v *visit) judgeSignIn(found signin.Found) *problem {
	v.signIn = found
	if found.Account.BelongsToAnother(found.SignIn) { // who has enrolled since the password was given
		p := errNameTaken(found.User, found.Account.Owner.User)
		v.endSignIn()
		return p
	}
	v.visitor = v.SecondStep.Visitor(v.r, v.request, found.User)
	v.visitor.SignIn = found.SignIn
	// The email option may be made of the name, but the app gets it only once a code has passed.
	before := v.request.User
	v.request.User = found.User
	passes, hasSession, err := v.visitor.Check()
	v.request.User = before
	switch session, idle := v.visitor.Lifetimes(); {
	case err != nil:
		return errStore(err)
	case found.Passed && !hasSession:
		v.signIn, v.visitor, v.sessionless = signin.Found{}, nil, v.visitor
	case passes && !found.Passed && !v.signIns.Use(found, session, idle):
		v.signIn, v.visitor = signin.Found{}, nil
	case !passes:
		v.standing = pending
	default:
		v.standing = passed
		if !found.Passed { // with no code, as under enroll optional, there is no session for it to last as long as
			return errStore(v.signIns.Extend(v.r.Context(), found, found.Started+session.Milliseconds()))
		}
	}
	return nil
}

// endSignIn leaves the browser signed out. If the store fails, that still holds once the ticket is deleted.
func (v *visit) endSignIn() {
	if v.signIn.SignIn == nil {
		return
	}
	if err := v.signIns.End(v.r.Context(), v.signIn); err != nil {
		v.log(errStore(err))
	}
	v.standing, v.signIn = signedOut, signin.Found{}
}

// readRoute finds out what the request is to the app.
func (v *visit) readRoute(w http.ResponseWriter) {
	v.beforeSignIn, v.loggingOut = v.app.Anonymous.Match(&v.target), v.app.Logout.Match(&v.target)
	for i := range v.logins {
		l := &v.logins[i]
		if !l.Route.Match(&v.target) {
			continue
		}
		v.beforeSignIn = true
		who, isAttempt, err := l.spec.Read(w, v.r, v.request.Values)
		if !isAttempt {
			continue
		}
		who.Proves = who.Proves && err == nil && v.target.Clean
		v.attempt, v.loggingOut = &attempt{who, &l.Answers}, false
		l.Route.Strip(v.r.Header)
		if l.Answers.ReadsBodies() {
			v.r.Header.Del("Accept-Encoding")
			answer.AskForWholeBody(v.r)
		}
		return
	}
}

// signedIn reports whether the app is shown a signed-in browser. A login attempt never is, or it could pass with no password.
func (v *visit) signedIn() bool { return v.standing == passed && v.attempt == nil }

// openCookies gives the app those of its cookies that it may see.
func (v *visit) openCookies() *problem {
	if v.signedIn() {
		aead, err := v.signIns.Cipher(v.signIn)
		if err != nil {
			v.endSignIn() // which could never open anything again
			return errStore(err)
		}
		v.opened = v.open(signInSeal{aead})
	}
	if v.mayOpenAnonymous() {
		anonymous := v.open(anonymousSeal{v.shared.Ring})
		// A login that the profile does not know may have made them someone's.
		user, err := v.whose(anonymous)
		if err != nil {
			return errWho(err)
		}
		if user.Name == "" {
			v.opened = merged(anonymous, v.opened)
		}
	}
	addCookies(v.r.Header, v.opened)
	return nil
}

func (v *visit) mayOpenAnonymous() bool {
	if v.attempt != nil {
		return v.target.Clean && v.app.Who.Checks()
	}
	return v.target.Clean && v.beforeSignIn && v.standing != pending
}

func (v *visit) forward(w http.ResponseWriter, next request.Next) error {
	v.r.Trailer = nil // some servers add them to the headers, so they could bring a cookie or a password
	if !v.signedIn() {
		return next.ServeHTTP(w, v.r)
	}
	return v.visitor.Forward(w, next)
}

// open gives the cookies that one seal opens. Those of another sign-in are routine, but damage is logged.
func (v *visit) open(s seal) (opened []cookie) {
	for _, sent := range v.sent {
		c, err := sent.open(s, v.realm)
		if err == nil {
			opened = append(opened, c)
		} else if errors.Is(err, errDamaged) {
			v.logFault("damaged_cookie", sent.name, err)
		}
	}
	return opened
}

// merged gives the cookies of later, and those of earlier that it has no namesake of.
func merged(earlier, later []cookie) []cookie {
	all := slices.Clone(later)
	for _, c := range earlier {
		if !slices.ContainsFunc(later, c.sameName) {
			all = append(all, c)
		}
	}
	return all
}
