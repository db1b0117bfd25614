package mfagate

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"maps"
	"slices"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
)

// maxSessions is how many sessions one account keeps; the one idle longest makes way.
const maxSessions = 32

// clockSlack is how far ahead of this clock a session may have been stamped, in milliseconds.
const clockSlack = 60_000

type tokenHash [43]byte

func hashToken(token string) (hash tokenHash) {
	sum := sha256.Sum256([]byte(token))
	base64.RawURLEncoding.Encode(hash[:], sum[:])
	return hash
}

// session gives the session that the request's cookie names, however old, or nil.
func (v *visit) session(a *account.Account) *account.Session {
	if len(v.Cookies) == 0 {
		return nil
	}
	var room [cookieNameSize]byte
	name := v.appendCookieName(room[:0])
	for _, c := range v.Cookies {
		if c.name != string(name) {
			continue
		}
		hash := hashToken(c.value)
		for i := range a.Sessions {
			if s := &a.Sessions[i]; s.Hash == string(hash[:]) && s.User == v.exactName() {
				return s
			}
		}
	}
	return nil
}

// live reports whether a session is young and busy enough for this gate.
func (v *visit) live(s *account.Session, now int64) bool {
	return s != nil && s.Seen <= now+clockSlack &&
		now-s.Started < v.settings.Session.Milliseconds() && max(now-s.Seen, s.Pause) < v.settings.Idle.Milliseconds()
}

// accepted gives the factor by which a live session satisfies this gate, or "".
func (v *visit) accepted(a *account.Account, s *account.Session, now int64) string {
	counts := func(factor string) bool {
		return slices.Contains(v.settings.Factors, factor) || factor == account.Recovery && len(v.onHeap().ownFactors(a)) > 0
	}
	if counts(s.Factor) {
		return s.Factor
	}
	for _, f := range v.factors {
		if at, ok := s.Earlier[f.name()]; ok && now-at < v.settings.Session.Milliseconds() && counts(f.name()) {
			return f.name()
		}
	}
	return ""
}

// pass gives the authentication methods of a request that may reach the app, or "".
func (v *visit) pass() string {
	if v.suspended(v.account) {
		return ""
	}
	now := v.Toucher.Steady(v.now)
	if s := v.session(v.account); v.live(s, now) {
		if factor := v.accepted(v.account, s, now); factor != "" {
			if now-s.Seen >= min(v.settings.Idle/20, 30*time.Second).Milliseconds() {
				v.Toucher.Touch(v.id, s.Hash, now)
			}
			return v.factor(factor).amr()
		}
	}
	if v.settings.Optional && !v.enrolled(v.account) {
		return "pwd"
	}
	return ""
}

// signedIn reports whether the request may look after the account.
func (v *visit) signedIn(a *account.Account) bool {
	now := v.Toucher.Steady(v.now)
	s := v.session(a)
	return !v.suspended(a) && v.live(s, now) && (v.accepted(a, s, now) != "" || len(v.ownFactors(a)) == 0)
}

// newSessionToken has 130 random bits.
func newSessionToken() string { return rand.Text() }

// startSession puts a new session in place of the request's own.
func (v *visit) startSession(a *account.Account, token, factor string) {
	now, hash := v.Toucher.Steady(v.now), hashToken(token)
	next := account.Session{Hash: string(hash[:]), User: v.exactName(), Factor: factor, Started: now, Seen: now}
	if old := v.session(a); old != nil {
		if old.Seen <= now+clockSlack && now-old.Seen < v.settings.Idle.Milliseconds() {
			// Keeps a browser from being sent to and fro between gates that want different factors.
			next.Earlier = map[string]int64{old.Factor: old.Started}
			maps.Copy(next.Earlier, old.Earlier)
			delete(next.Earlier, factor)
		}
		v.endSession(a)
	}
	a.Sessions = slices.DeleteFunc(a.Sessions, func(s account.Session) bool {
		// One stamped by a clock that was ahead would hold its place, and come alive when that time came.
		return s.Seen > now+clockSlack || now-s.Started >= max(v.LongestSession, v.settings.Session).Milliseconds()
	})
	slices.SortStableFunc(a.Sessions, func(x, y account.Session) int { return cmp.Compare(y.Seen, x.Seen) })
	a.Sessions = slices.Insert(a.Sessions[:min(len(a.Sessions), maxSessions-1)], 0, next)
}

func (v *visit) ownSessionHash(a *account.Account) string {
	if own := v.session(a); own != nil {
		return own.Hash
	}
	return ""
}

func (v *visit) endSession(a *account.Account) {
	own := v.ownSessionHash(a)
	a.Sessions = slices.DeleteFunc(a.Sessions, func(s account.Session) bool { return s.Hash == own })
}

// endSessionsOf signs out the other browsers that a factor let in, once that factor is gone.
func (v *visit) endSessionsOf(a *account.Account, factor string) {
	own := v.ownSessionHash(a)
	a.Sessions = slices.DeleteFunc(a.Sessions, func(s account.Session) bool {
		_, earlier := s.Earlier[factor]
		return s.Hash != own && (s.Factor == factor || earlier)
	})
}
