// Package ownlogin is mfa_gate on an app's own login. The app checks the password, as it
// always did, and until a code has passed it sees a signed-out browser.
//
// The app's session cookies leave sealed, and any other copy is removed from requests.
// So a way to log in that the profile does not know yields a useless cookie.
package ownlogin

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/answer"
	"github.com/caddyauthguard/caddy-authguard/internal/gate"
	"github.com/caddyauthguard/caddy-authguard/internal/login"
	"github.com/caddyauthguard/caddy-authguard/internal/page"
	"github.com/caddyauthguard/caddy-authguard/internal/placeholder"
	"github.com/caddyauthguard/caddy-authguard/internal/profile"
	"github.com/caddyauthguard/caddy-authguard/internal/realm"
	"github.com/caddyauthguard/caddy-authguard/internal/request"
	"github.com/caddyauthguard/caddy-authguard/internal/signin"
	"github.com/caddyauthguard/caddy-authguard/internal/warn"
	"github.com/caddyauthguard/caddy-authguard/mfagate"
)

// longestSignIn is how long a sign-in lasts if the app lets it, unless the gate says otherwise.
const longestSignIn = 30 * 24 * time.Hour

// Login is a login block of the profile, with how to read and judge its attempts.
type Login struct {
	Route   *profile.Route
	Options login.Options
	Answers answer.Rules

	spec *login.Spec
}

// Gate is one mfa_gate with a profile. It is safe for parallel use.
type Gate struct {
	// SecondStep asks for the code, once the app has named the user.
	SecondStep *gate.Gate

	app            *profile.App
	logins         []Login
	prefix, domain string
	// whole is the gate that covers all of the app, if this one only asks for more on a part of it.
	whole *Gate

	shared  *realm.Set
	signIns *signin.Keeper
	pages   *page.Set
}

// New takes the options of the directive. The gate serves after Join, and once its SecondStep has started.
func New(app *profile.App, logins []Login, prefix string, c gate.Config) (g *Gate, err error) {
	if c.User != "" {
		return nil, errors.New("the app's profile says who the user is; remove the user line")
	}
	if email := placeholder.New(c.Email); email.Reads("http.auth.user.") { // with no value, every account would look new
		return nil, errors.New("{http.auth.user.*} has no value on an app's own login; in the email line, write {http.authguard.user}")
	}
	if err := cmp.Or(app.CheckGate(), profile.CheckPrefix(prefix)); err != nil {
		return nil, err
	}
	g = &Gate{app: app, prefix: prefix, domain: c.CookieDomain}
	for _, l := range logins {
		if l.spec, err = login.NewSpec(l.Options, login.FromBasic); err != nil {
			return nil, err
		}
		switch {
		case l.spec.From == login.FromBasic: // which any request may carry, so it marks no route
		case l.spec.From == login.FromNone && app.Who.From == profile.FromLogin:
			return nil, errors.New("who login takes the name that was typed, so each login block needs a username line")
		default:
			g.logins = append(g.logins, l)
		}
	}
	if len(g.logins) == 0 {
		return nil, fmt.Errorf("%s takes only Basic credentials, so there is no login for mfa_gate to follow", app.Name)
	}
	c.Session = cmp.Or(c.Session, longestSignIn)
	c.Idle = cmp.Or(c.Idle, max(c.Session, longestSignIn))
	g.SecondStep, err = gate.New(c)
	return g, err
}

// Join puts the gate into its realms.
func (g *Gate) Join(realms *realm.Set) (err error) {
	g.shared, g.signIns = realms, signin.NewKeeper(realms.State)
	if g.pages, err = page.New(realms.Brand, "").ParseFS(templates, "*.html"); err != nil {
		return err
	}
	return g.SecondStep.Join(realms)
}

// Placed takes the prefix that the routes before the gate strip, whether it has a matcher, and the gates round it that have none.
func (g *Gate) Placed(prefix string, matched bool, around []*Gate) error {
	g.prefix = cmp.Or(g.prefix, prefix)
	if !matched || g.SecondStep.Off() {
		return nil
	}
	for _, other := range around {
		if other.app.Name == g.app.Name && !other.SecondStep.Off() && slices.Equal(other.SecondStep.Names.List, g.SecondStep.Names.List) {
			g.whole = other
			return nil
		}
	}
	return fmt.Errorf("mfa_gate %[1]s has a matcher, so it only asks for more on those paths, and a password alone would open all the others; "+
		"add `mfa_gate %[1]s` with no matcher and the same realm, or put the gate and the app together into a handle block", g.app.Name)
}

// Serve is the way of one request: take the cookies, shut the other doors, find the sign-in,
// and then either ask for the code, or forward the request and seal what the answer sets.
func (g *Gate) Serve(w http.ResponseWriter, r *http.Request, q *gate.Request, visits *Visits, next request.Next) error {
	q.TakeCookies(r)
	if g.SecondStep.Off() || letQuestionBy(r) {
		return next.ServeHTTP(w, r)
	}
	if earlier := visits.to(g.app.Name); earlier != nil && !earlier.over {
		return g.stepUp(w, r, earlier, next)
	}
	if g.whole != nil { // Caddy puts the directive with a matcher first
		return g.whole.Serve(w, r, q, visits, request.NextFunc(func(w http.ResponseWriter, r *http.Request) error {
			return g.stepUp(w, r, visits.to(g.app.Name), next)
		}))
	}

	v := g.newVisit(r, q, visits)
	if v.outer != nil && !v.outer.over {
		v.warnOfNesting()
	}
	isAction := mfagate.ActionOf(q.URL) != ""
	if isAction && q.Attempts != nil {
		q.Attempts.ReachedGate("", true)
	}
	q.Answered = true
	v.takeCookies()
	p := v.shutOtherDoors(w)
	if p == nil {
		p = v.findSignIn()
	}
	if p == nil && isAction && v.standing == signedOut {
		if mfagate.ActionOf(q.URL) == "logout" { // as when the form is sent twice
			v.signedOutAlready(w)
			return nil
		}
		if v.sessionless != nil {
			if q.User = v.sessionless.User; v.sessionless.Repeat(w) {
				return nil
			}
		}
		p = errLoginRequired()
	}
	if p != nil {
		v.refuse(w, p)
		return nil
	}

	if !isAction && v.standing == pending && mfagate.RetireWorker(w, r) {
		return nil
	}
	if !isAction {
		v.readRoute(w)
	}
	if isAction || v.standing == pending && v.attempt == nil && !v.loggingOut && r.Method == http.MethodGet && page.Wanted(r) {
		q.User = v.signIn.User // for the email option
		v.visitor.Answer(w)
		return nil
	}

	if p = v.openCookies(); p != nil {
		v.refuse(w, p)
		return nil
	}
	q.Answered = false
	v.watcher = answer.Watch(w, r, v)
	err := v.watcher.End(v.forward(&v.watcher, next), q.Server)
	v.over = true
	if v.watcher.Hidden() {
		v.refuseInstead(w)
		return nil
	}
	return err
}

func (v *visit) warnOfNesting() {
	v.shared.Warnings.Once(warn.Warning{
		Problem: "mfa_gate " + v.app.Name + " stands behind mfa_gate " + v.outer.app.Name + ", which takes its forms, so no one can give a code",
		Fix:     "put each app with its guards into a handle block of its own",
	}, v.app.Name)
}

// stepUp asks a signed-in browser for more, if this gate wants more. The app turns the others away by itself.
func (g *Gate) stepUp(w http.ResponseWriter, r *http.Request, v *visit, next request.Next) error {
	if !v.signedIn() {
		return next.ServeHTTP(w, r)
	}
	visitor := g.SecondStep.Visitor(r, v.request, v.signIn.User)
	visitor.SignIn = v.signIn.SignIn
	return visitor.Serve(w, next)
}
