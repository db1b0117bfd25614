package account

import (
	"crypto/sha256"
	"encoding/base64"
	"slices"
)

// HashToken is how a cookie's token is stored. It gives an array, so that checking one allocates nothing.
func HashToken(token string) (hash [43]byte) {
	sum := sha256.Sum256([]byte(token))
	base64.RawURLEncoding.Encode(hash[:], sum[:])
	return hash
}

// Client describes a browser to its user, as it was when it signed in.
type Client struct {
	// Browser is an ID that a session shares with those that replace it, and with the browser's Remembered.
	Browser string `json:"browser,omitempty"`
	// Program and System are coarse, such as "Firefox" and "Linux".
	Program string `json:"program,omitempty"`
	System  string `json:"system,omitempty"`
	Address string `json:"address,omitempty"`
}

// BrowserID names the session's browser, also for a session of a release that stored no Client.
func (s *Session) BrowserID() string {
	if s.Browser != "" {
		return s.Browser
	}
	return s.Hash[:min(len(s.Hash), 12)]
}

// Remembered is a browser that need not give a code after the password.
type Remembered struct {
	Client
	Hash string `json:"hash"`
	// User is the exact name.
	User    string `json:"user"`
	Factor  string `json:"factor"`
	Started int64  `json:"started"`
	Expires int64  `json:"expires"`
}

// Receipt says how a browser's form ended, so that the same form sent again can end alike.
type Receipt struct {
	// Form is a keyed hash of the form and the browser's cookie.
	Form string `json:"form"`
	At   int64  `json:"at"`
	// Done is false while the first request is under way.
	Done bool `json:"done,omitempty"`
	// Revision is the account's, after the form.
	Revision uint64 `json:"revision,omitempty"`
	Factor   string `json:"factor,omitempty"`
	Failure  string `json:"failure,omitempty"`
}

// Grant is what let a request pass, kept for as long as its answer goes on.
type Grant struct {
	// Session and Remembered are the ID of the browser that has one. Both are empty if no second step was needed.
	Session, Remembered string
	// SignIn is the hash of the sign-in, if the password came through a login page.
	SignIn string
	// TrustAfter is the account's at that time. A reset raises it.
	TrustAfter int64
}

// Honours reports whether a grant has not been taken back. The account may be nil.
func (a *Account) Honours(g Grant, now int64) bool {
	switch {
	case a == nil:
		return g == Grant{}
	case a.SuspendedUntil > now, a.TrustAfter != g.TrustAfter, g.SignIn != "" && a.SignIn(g.SignIn, now) == nil:
		return false
	case g.Session != "":
		return slices.ContainsFunc(a.Sessions, func(s Session) bool { return s.BrowserID() == g.Session })
	}
	return g.Remembered == "" || slices.ContainsFunc(a.Remembered, func(r Remembered) bool { return r.Browser == g.Remembered })
}

// EndBrowser signs one browser out and forgets it.
func (a *Account) EndBrowser(id string) {
	for _, s := range slices.Clone(a.Sessions) {
		if s.BrowserID() == id {
			a.EndSignIn(s.SignIn)
		}
	}
	a.SignIns = slices.DeleteFunc(a.SignIns, func(s SignIn) bool { return slices.Contains(s.Browsers, id) })
	a.Sessions = slices.DeleteFunc(a.Sessions, func(s Session) bool { return s.BrowserID() == id })
	a.ForgetBrowser(id)
}

// ForgetBrowser leaves the browser's session, if it has one.
func (a *Account) ForgetBrowser(id string) {
	a.Remembered = slices.DeleteFunc(a.Remembered, func(r Remembered) bool { return r.Browser == id })
}

// ForgetBrowsersOf forgets the browsers that were remembered by a factor.
func (a *Account) ForgetBrowsersOf(factor string) {
	a.Remembered = slices.DeleteFunc(a.Remembered, func(r Remembered) bool { return r.Factor == factor })
}
