package mfagate

import (
	"errors"
	"net/http"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/request"
)

// This file is what differs where the password went to an app's own login.

const (
	// longestPending is how long after the password a code can still be given.
	longestPending = 30 * time.Minute
	// pendingSlack spares a write for each page.
	pendingSlack = 30 * time.Second
)

// Check is Admit without an answer, for a caller that can let the request go on signed out.
// It also says whether the request has a live session, be it of a factor that this gate does not take.
func (g *Gate) Check(r *http.Request, who Visitor) (pass Pass, hasSession bool, err error) {
	c := caller{Gate: g, Visitor: who, r: r}
	if err := c.identify(); err != nil {
		if _, refused := errors.AsType[*problem](err); refused {
			return Pass{}, false, nil
		}
		return Pass{}, false, err
	}
	pass = c.pass()
	return pass, pass.Grant.Session != "" || c.live(c.session(c.account), c.Toucher.Steady(c.now)), nil
}

// Repeat answers a form that has just been answered, and otherwise does nothing but read the body.
// It is for a sign-in that has passed, whose browser threw away the answer with the session cookie.
func (g *Gate) Repeat(w http.ResponseWriter, r *http.Request, who Visitor) (answered bool) {
	v := &visit{caller: caller{Gate: g, Visitor: who, r: r}, w: w, action: knownAction(ActionOf(who.URL)), began: time.Now()}
	p := posts[v.action]
	if p.do == nil || r.Method != http.MethodPost || request.CrossOrigin(v.r, v.Secure, v.Proxied) || v.identify() != nil {
		return false
	}
	var err error
	if v.form, err = readForm(w, r); err != nil || v.readToken() != nil {
		return false
	}
	receipt := v.receipt(v.account)
	if receipt == nil || !receipt.Done {
		return false
	}
	s, err := v.repeat(p, receipt)
	if err != nil {
		s = v.failed(err)
	}
	v.send(s)
	return true
}

// signInHash is what ties a session to its sign-in, or "" behind a first factor.
func (c *caller) signInHash() string {
	if c.SignIn == nil {
		return ""
	}
	return c.SignIn.Hash
}

// passSignIn comes before the old session goes, since a sign-in that has passed ends with its last one.
func (c *caller) passSignIn(a *account.Account, now int64) {
	if s := a.SignIn(c.signInHash(), now); s != nil {
		a.PassSignIn(s)
	}
}

// keepPending makes a pending sign-in last as long as a step token that was just issued.
func (c *caller) keepPending(life time.Duration) error {
	if c.SignIn == nil || c.SignIn.Passed {
		return nil
	}
	now, last := c.Toucher.Steady(c.now), c.SignIn.Started+longestPending.Milliseconds()
	if c.SignIn.Until >= min(now+life.Milliseconds(), last) {
		return nil
	}
	return c.update(func(a *account.Account) error {
		return a.ExtendSignIn(c.SignIn.Hash, min(now+(life+pendingSlack).Milliseconds(), last), now)
	})
}

// Pending tells a page to offer a way out, since until the code is given every page of the app leads here.
func (s *screen) Pending() bool {
	v := s.visit
	waiting := v.SignIn != nil && !v.SignIn.Passed || v.FromForm && !v.signedIn(v.account)
	return waiting && !s.View.Optional
}
