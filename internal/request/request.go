// Package request is what the guards of one request know and tell each other,
// and what they ask of the web server that they run in.
package request

import (
	"net/http"
	"net/netip"
	"net/url"

	"github.com/caddyauthguard/caddy-authguard/internal/answer"
	"github.com/caddyauthguard/caddy-authguard/internal/placeholder"
	"github.com/caddyauthguard/caddy-authguard/internal/trial"
)

// Next is the handlers after a guard. An error is theirs to return in place of an answer.
type Next interface {
	ServeHTTP(http.ResponseWriter, *http.Request) error
}

// NextFunc makes a function a Next.
type NextFunc func(http.ResponseWriter, *http.Request) error

// ServeHTTP implements Next.
func (f NextFunc) ServeHTTP(w http.ResponseWriter, r *http.Request) error { return f(w, r) }

// State lives as long as its request.
type State struct {
	Server Server
	Values placeholder.Values
	// URL is as the client asked for it, before any rewrite.
	URL      *url.URL
	ClientIP string
	// Proxied means that the peer is a trusted proxy, and Secure that the client speaks HTTPS to it or to us.
	Proxied, Secure bool

	// Attempts is the innermost throttle's attempt, or nil.
	Attempts Attempts
	// Attempted means that some throttle has taken the request for an attempt.
	Attempted bool
	// Answered means that the answer is a guard's own, and so says nothing of a password.
	Answered bool
	// Trial is set if the request is a login of `caddy authguard check`.
	Trial *trial.Ticket
	// FromForm means that the Basic credentials are those of an auth_form's sign-in. Probe is set if they are a login on its way there.
	FromForm bool
	Probe    Probe
	// Browser is the ID by which a gate that has let the request pass knows its browser, or "".
	Browser string

	// These are the placeholders that the guards set. A negative number has no value.
	Remaining, RetryAfter int64
	Reason, User, AMR     string
}

// Attempts is what a gate tells, and asks of, the throttles that the request has come through.
type Attempts interface {
	// ReachedGate says whom the first factor has named, and whether the request is an action, which ends at the gate.
	ReachedGate(user string, action bool)
	// Mistyped reports whether a shared lockout still counts wrong passwords against this user.
	Mistyped() bool
	// Judge settles them by an answer of the app's that the gate keeps back.
	Judge(answer.Reply)
	// Rejected reports whether Basic credentials have been judged wrong.
	Rejected() bool
	// HiddenOffer reports whether every rejection, being opaque, offers the owner a way in.
	HiddenOffer() bool
}

// Probe is the GET by which auth_form has a login judged.
type Probe interface {
	// ReachedGate says whom the first factor has named, and reports whether the request need go no further.
	ReachedGate(realm, user string) (ends bool)
}

// Server is what only the web server knows.
type Server interface {
	// Authenticated gives whom the server's own authentication has named so far, if it has run.
	Authenticated() (user string, ok bool)
	// WatchUser gives that name to another goroutine, while the request goes on.
	WatchUser() func() string
	// Forwarded reports whether a proxy, such as forward_auth, has answered already.
	Forwarded() bool
	// LooseProxies reports whether the server takes a forwarded address that the client may have chosen.
	LooseProxies(r *http.Request) bool
	// OwnAddress reports whether ClientIP is sure to be the client's own: not a proxy's, and not one that the client chose.
	OwnAddress(r *http.Request) bool
	// Reenter serves a request of our own from the top of the server, as if the client had sent it to the same host.
	// It reports whether the answer came whole.
	Reenter(w http.ResponseWriter, r, client *http.Request) bool
	// Fault explains an error that Next returned.
	Fault(err error) answer.Fault
	// Error gives the error that takes a status to the site's error routes.
	Error(status int, message string) error
	// HasErrorRoutes reports whether an error could meet any. Only then may ErrorRoute be asked which.
	HasErrorRoutes(r *http.Request) bool
	ErrorRoute(r *http.Request, err error) ErrorRoute
}

// ErrorRoute describes the handlers that an error would meet.
type ErrorRoute struct {
	Exists bool
	// Proxies means that they send the request on to the very path that it was for. Throttled means that one is a throttle.
	Proxies, Throttled bool
}

// Addr is the zero address if the client has none, as on a Unix socket.
func (q *State) Addr() netip.Addr {
	addr, _ := netip.ParseAddr(q.ClientIP)
	return addr.Unmap()
}
