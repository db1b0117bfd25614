package ownlogin

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/answer"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/profile"
	"github.com/caddyauthguard/caddy-authguard/internal/warn"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// firstPage is how long a pending sign-in waits for the browser to ask for the gate's page.
const firstPage = 5 * time.Minute

// PassesInterim implements answer.Judge. An early hint has no need of a session cookie.
func (v *visit) PassesInterim(h http.Header) bool {
	if others, set := v.splitSetCookies(h, time.Time{}); len(set) > 0 {
		h["Set-Cookie"] = others
	}
	return true
}

// NeedsBody implements answer.Judge.
func (v *visit) NeedsBody(head answer.Answer) bool {
	return v.attempt != nil && v.attempt.answers.NeedsBody(head)
}

// Decide implements answer.Judge. It seals the session cookies that the answer sets, or drops them.
func (v *visit) Decide(r answer.Reply) (pass bool) {
	others, set := v.splitSetCookies(r.Header, r.Now)
	if v.standing == passed && r.Status/100 == 4 && r.Status != answer.HungUp {
		v.loggingOut = false // the app has refused it, as it does when a picture on some page points there
	}
	if v.loggingOut && v.standing != signedOut {
		r.Header.Add("Clear-Site-Data", `"cache"`) // or the Back button would show the app's pages
	}
	if len(set) == 0 && !v.beforeSignIn && !v.loggingOut {
		return true
	}
	judged := v.attempt != nil && v.attempt.Proves && v.attempt.answers.Verdict(r) == answer.Success
	// The client that hangs up now must not end a sign-in, or leave one half made.
	v.r = v.r.WithContext(context.WithoutCancel(v.r.Context()))
	var next outcome
	var p *problem
	var lines []string
	if judged {
		p = v.vetProfile(set, others, r.Now)
	}
	if p == nil {
		next, p = v.outcome(set, judged)
	}
	if p == nil {
		lines, p = v.sealAll(next)
	}
	if p != nil {
		if v.request.Attempts != nil { // the app has checked a password, whatever the client is shown
			v.request.Attempts.Judge(r)
		}
		v.problem = p
		return false
	}
	r.Header["Set-Cookie"] = append(others, lines...)
	if next.ticket != "" || v.loggingOut && len(v.tickets) > 0 {
		v.ticketCookie.Set(r.Header, next.ticket, next.life)
	}
	return true
}

func (v *visit) splitSetCookies(h http.Header, now time.Time) (others []string, set []cookie) {
	for _, line := range h["Set-Cookie"] {
		c := parseSetCookie(line)
		if !v.app.Cookies.In(c.name + "=") {
			others = append(others, line)
			continue
		}
		c.deleted = answer.Deletes(c.value, c.attributes, now)
		// A browser keeps the last. Gitea's login sets its anonymous cookie, and then the one that counts.
		set = append(slices.DeleteFunc(set, c.replaces), c)
	}
	return others, set
}

// outcome is what an answer leaves the browser with.
type outcome struct {
	cookies []cookie
	seal    seal
	// ticket is set if a sign-in has begun, which may last for life.
	ticket string
	life   time.Duration
}

// outcome decides whose the cookies are that the answer sets. judged means that it accepted a password.
func (v *visit) outcome(set []cookie, judged bool) (outcome, *problem) {
	if v.loggingOut {
		defer v.logOut()
		return v.afterLogout(set), nil
	}
	maySignIn := v.attempt != nil || v.beforeSignIn && v.standing != pending
	if !maySignIn && v.standing != passed { // they would overwrite the cookies of a login that is under way
		return outcome{}, nil
	}

	changed := slices.DeleteFunc(slices.Clone(set), v.isKnown)
	if len(changed) == 0 && !judged && !v.mayHaveSignedInInPlace() {
		return v.asBefore(set)
	}
	user, err := v.userAfter(changed, set, judged)
	switch {
	case err != nil:
		if v.signedIn() {
			v.endSignIn()
		}
		return outcome{}, errWho(err)
	case v.signedIn() && user.Name == v.signIn.User && user.ID == v.signIn.AppID:
		return v.asBefore(set)
	case user.Name != "" && maySignIn:
		return v.openSignIn(user, set, judged)
	case user.Name != "":
		v.logFault("user_changed", changed[0].name, errors.New("the app now takes it for someone else's, and the profile has no login on this route"))
		v.endSignIn()
		return outcome{}, nil
	}

	if judged {
		v.shared.Warnings.Once(warn.Warning{
			Problem: "the app names no one after a right password, so no code is asked for",
			Fix:     "if the app has no second step of its own, correct the profile's session and who lines, or the gate's prefix",
		}, v.app.Name)
	}
	if !v.app.Who.Checks() && (v.attempt != nil || v.signedIn()) {
		// They may well be someone's, and there is no way to tell.
		if v.signedIn() {
			v.endSignIn()
		}
		return outcome{cookies: deletions(set)}, nil
	}
	if v.standing == pending && len(changed) > 0 {
		v.endSignIn()
	}
	if !v.target.Clean && !v.app.Who.Checks() { // the app may have read the path as a login's, and nothing can tell later
		return outcome{cookies: deletions(set)}, nil
	}
	return outcome{cookies: set, seal: anonymousSeal{v.shared.Ring}}, nil
}

// isKnown reports whether a cookie that is set cannot stand for anyone new.
func (v *visit) isKnown(c cookie) bool {
	if c.deleted || v.app.Cookies.KindOf(c.name) == profile.Dependent {
		return true
	}
	// Some apps renew a cookie on every answer. Others keep its value when someone else logs in.
	return !v.mayChangeUser() && slices.ContainsFunc(v.opened, func(o cookie) bool { return !o.anonymous && o.name == c.name && o.value == c.value })
}

// mayHaveSignedInInPlace is for an app whose own second step keeps the cookie that the browser came with.
func (v *visit) mayHaveSignedInInPlace() bool {
	return v.attempt == nil && v.mayChangeUser() && slices.ContainsFunc(v.opened, func(c cookie) bool { return c.anonymous })
}

// mayChangeUser reports whether the request could be a login that only the app can tell us of.
func (v *visit) mayChangeUser() bool {
	return v.app.Who.Asks() && v.r.Method != http.MethodGet && v.r.Method != http.MethodHead
}

func (v *visit) logOut() {
	if v.standing != signedOut {
		entry := v.entry(audit.Logout)
		entry.Reason = "app"
		v.shared.Log.Write(entry)
		v.endSignIn()
	}
}

// asBefore keeps a signed-in browser so. One that is not gets only deletions.
func (v *visit) asBefore(set []cookie) (outcome, *problem) {
	if !v.signedIn() {
		return outcome{cookies: deletions(set)}, nil
	}
	aead, err := v.signIns.Cipher(v.signIn)
	return outcome{cookies: set, seal: signInSeal{aead}}, errStore(err)
}

func deletions(set []cookie) []cookie {
	return slices.DeleteFunc(slices.Clone(set), func(c cookie) bool { return !c.deleted })
}

// afterLogout keeps the cookies as no one's if the answer is also a login page, whose form may be tied to them.
func (v *visit) afterLogout(set []cookie) outcome {
	if v.beforeSignIn && v.app.Who.Asks() {
		left := merged(v.opened, set)
		if user, err := v.whose(left); err == nil && user.Name == "" {
			return outcome{cookies: left, seal: anonymousSeal{v.shared.Ring}}
		}
	}
	return outcome{cookies: deletions(set)}
}

// openSignIn begins a pending sign-in, in place of the one that the browser has.
func (v *visit) openSignIn(user profile.User, set []cookie, judged bool) (outcome, *problem) {
	id := account.ID{Realm: v.realm, Name: limiter.Fold(user.Name)}
	s := account.SignIn{User: user.Name, App: v.app.Name, AppID: user.ID, Judged: judged}
	if judged && v.attempt.Name != user.Name && len(v.attempt.Name) <= account.MaxName {
		s.Typed = v.attempt.Name
	}
	found, ticket, err := v.signIns.Open(v.r.Context(), id, s, firstPage, func(a *account.Account) error {
		if a.BelongsToAnother(&s) {
			return errNameTaken(user.Name, a.Owner.User)
		}
		if v.mayBeAnothers(user.Name, a) {
			return errUncertainName(user.Name)
		}
		return nil
	})
	if p, refused := errors.AsType[*problem](err); refused {
		return outcome{}, p
	} else if err != nil {
		return outcome{}, errStore(err)
	}
	v.endSignIn()
	aead, err := v.signIns.Cipher(found)
	life, _ := v.SecondStep.Visitor(v.r, v.request, user.Name).Lifetimes()
	// Anonymous cookies that the app has kept are part of the sign-in now.
	kept := slices.DeleteFunc(slices.Clone(v.opened), func(c cookie) bool { return !c.anonymous })
	return outcome{merged(kept, set), signInSeal{aead}, ticket, life}, errStore(err)
}

func (v *visit) sealAll(o outcome) (lines []string, _ *problem) {
	for _, c := range o.cookies {
		if !c.deleted {
			var err error
			if c, err = c.sealed(o.seal, v.realm); err != nil {
				return nil, errStore(err)
			}
		}
		if size := len(c.name) + len(c.value); size > maxCookie {
			v.logFault("cookie_too_large", c.name, fmt.Errorf("sealed, it has %d bytes, and browsers drop a cookie over %d", size, maxCookie))
		}
		lines = append(lines, c.line())
	}
	return lines, nil
}
