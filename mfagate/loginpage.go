package mfagate

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
)

// This file is for a login page in front of the gate, which must sign a browser out on routes that have no gate too.

// LinkTo is a guarded URL with an action, or with none, as a link that stays on its host.
func LinkTo(u *url.URL, action string) string { return linkTo(u, action) }

// NamedBy gives the session and the remembered browser that the cookies of a request name in an account. Either may be nil.
func NamedBy(a *account.Account, h http.Header) (session *account.Session, remembered *account.Remembered) {
	if a == nil {
		return nil, nil
	}
	for _, cookie := range TakeCookies(http.Header{"Cookie": slices.Clone(h["Cookie"])}, nil) {
		hash := account.HashToken(cookie.value)
		if i := slices.IndexFunc(a.Sessions, func(s account.Session) bool { return s.Hash == string(hash[:]) }); i >= 0 {
			session = &a.Sessions[i]
		}
		if i := slices.IndexFunc(a.Remembered, func(r account.Remembered) bool { return r.Hash == string(hash[:]) }); i >= 0 {
			remembered = &a.Remembered[i]
		}
	}
	return session, remembered
}

// SignsOut reports whether an answer of the gate deletes the session cookie.
func SignsOut(h http.Header) bool {
	return slices.ContainsFunc(h["Set-Cookie"], func(line string) bool {
		cookie, err := http.ParseSetCookie(line)
		return err == nil && cookie.MaxAge < 0 && strings.Contains(cookie.Name, sessionCookie)
	})
}

// RetireWorker answers a signed-out browser that asks for the app's service worker, and reports whether it did.
func RetireWorker(w http.ResponseWriter, r *http.Request) bool {
	if !asksForWorker(r) {
		return false
	}
	sendWorker(w)
	return true
}
