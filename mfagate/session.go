package mfagate

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
)

// maxSessions is how many sessions one account keeps; the one idle longest makes way.
const maxSessions = 32

// clockSlack is how far ahead of this clock a session may have been stamped, in milliseconds.
const clockSlack = 60_000

// session gives the session that the request's cookie names, however old, or nil.
func (c *caller) session(a *account.Account) *account.Session {
	if len(c.Cookies) == 0 {
		return nil
	}
	var room [cookieNameSize]byte
	name := c.appendCookieName(room[:0], sessionCookie)
	for _, cookie := range c.Cookies {
		if cookie.name != string(name) {
			continue
		}
		hash := account.HashToken(cookie.value)
		for i := range a.Sessions {
			if s := &a.Sessions[i]; s.Hash == string(hash[:]) && s.User == c.exactName() && s.SignIn == c.signInHash() {
				return s
			}
		}
	}
	return nil
}

// live reports whether a session is young and busy enough for this gate.
func (c *caller) live(s *account.Session, now int64) bool {
	return s != nil && s.Seen <= now+clockSlack &&
		now-s.Started < c.settings.Session.Milliseconds() && max(now-s.Seen, s.Pause) < c.settings.Idle.Milliseconds()
}

// accepted gives the factor by which a live session satisfies this gate, or "".
func (c *caller) accepted(a *account.Account, s *account.Session, now int64) string {
	counts := func(factor string) bool {
		return slices.Contains(c.settings.Factors, factor) || factor == account.Recovery && len(new(*c).acceptedFactors(a)) > 0 // on a copy, so that only this case allocates
	}
	if counts(s.Factor) {
		return s.Factor
	}
	for _, f := range c.factors {
		if at, ok := s.Earlier[f.name()]; ok && now-at < c.settings.Session.Milliseconds() && counts(f.name()) {
			return f.name()
		}
	}
	return ""
}

// pass says whether the request may reach the app, and why.
func (c *caller) pass() Pass {
	a, now := c.account, c.Toucher.Steady(c.now)
	if c.suspended(a) {
		return Pass{}
	}
	if s := c.session(a); c.live(s, now) {
		if factor := c.accepted(a, s, now); factor != "" {
			if now-s.Seen >= min(c.settings.Idle/20, 30*time.Second).Milliseconds() {
				c.Toucher.Touch(c.id, s.Hash, now)
			}
			return Pass{c.factor(factor).amr(), account.Grant{Session: s.BrowserID(), SignIn: s.SignIn, TrustAfter: a.TrustAfter}}
		}
	}
	if r := c.rememberedHere(a); r != nil && (c.SignIn == nil || c.SignIn.Judged) {
		return Pass{c.factor(r.Factor).amr(), account.Grant{Remembered: r.Browser, SignIn: c.signInHash(), TrustAfter: a.TrustAfter}}
	}
	if c.TrustedNetwork || c.settings.Optional && !c.enrolled(a) && c.lost() == nil {
		return Pass{"pwd", account.Grant{SignIn: c.signInHash(), TrustAfter: a.TrustAfter}}
	}
	return Pass{}
}

// signedIn reports whether the request may look after the account.
func (c *caller) signedIn(a *account.Account) bool {
	now := c.Toucher.Steady(c.now)
	s := c.session(a)
	return !c.suspended(a) && c.live(s, now) && (c.accepted(a, s, now) != "" || len(c.acceptedFactors(a)) == 0)
}

// startSession puts a new session in place of the request's own, and first among the account's.
func (c *caller) startSession(a *account.Account, token, factor string) {
	now, hash := c.Toucher.Steady(c.now), account.HashToken(token)
	next := account.Session{Client: c.describeClient(), Hash: string(hash[:]), User: c.exactName(), Factor: factor, Started: now, Seen: now}
	next.Browser, next.SignIn = cmp.Or(c.ownBrowser(a), next.BrowserID()), c.signInHash()
	c.passSignIn(a, now)
	if old := c.session(a); old != nil {
		if old.Seen <= now+clockSlack && now-old.Seen < c.settings.Idle.Milliseconds() {
			// Keeps a browser from being sent to and fro between gates that want different factors.
			next.Earlier = map[string]int64{old.Factor: old.Started}
			maps.Copy(next.Earlier, old.Earlier)
			delete(next.Earlier, factor)
		}
		c.endSession(a)
	}
	a.Sessions = slices.DeleteFunc(a.Sessions, func(s account.Session) bool {
		// One stamped by a clock that was ahead would hold its place, and come alive when that time came.
		return s.Seen > now+clockSlack || now-s.Started >= max(c.LongestSession, c.settings.Session).Milliseconds()
	})
	slices.SortStableFunc(a.Sessions, func(x, y account.Session) int { return cmp.Compare(y.Seen, x.Seen) })
	a.Sessions = slices.Insert(a.Sessions[:min(len(a.Sessions), maxSessions-1)], 0, next)
}

func (c *caller) ownSessionHash(a *account.Account) string {
	if own := c.session(a); own != nil {
		return own.Hash
	}
	return ""
}

// endSession also ends the sessions whose cookies the same browser dropped when it was closed.
func (c *caller) endSession(a *account.Account) {
	if own := c.session(a); own != nil {
		browser, signIn := own.BrowserID(), own.SignIn
		a.Sessions = slices.DeleteFunc(a.Sessions, func(s account.Session) bool { return s.BrowserID() == browser && s.SignIn == signIn })
	}
}

// endSessionsOf signs out the other browsers that a factor let in, once that factor is gone.
func (c *caller) endSessionsOf(a *account.Account, factor string) {
	a.ForgetBrowsersOf(factor)
	own := c.ownSessionHash(a)
	a.Sessions = slices.DeleteFunc(a.Sessions, func(s account.Session) bool {
		_, earlier := s.Earlier[factor]
		return s.Hash != own && (s.Factor == factor || earlier)
	})
}
