package authguard

import (
	"context"
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddyauthguard/caddy-authguard/mfagate"
)

const (
	// requestKey has a brace so that no placeholder can spell it.
	requestKey = "authguard}request"
	authUserID = "http.auth.user.id"
)

// request is what the guards of one request know and tell each other.
type request struct {
	repl     *caddy.Replacer
	clientIP string
	proxied  bool

	// attempts is the innermost attempt so far.
	attempts *attempt
	// answered means that the answer is a guard's own, and so says nothing of a password.
	answered bool
	// cookies are the session cookies that a gate has taken off the request.
	cookies []mfagate.Cookie
	// passed is the last gate that let the request through.
	passed *site

	// These are the placeholders. A negative number has no value.
	remaining, retryAfter int64
	reason, user, amr     string
}

// requestOf keeps the request in the replacer. The vars have no lock, and after forward_auth
// a spare dial may still be reading them, so a write there could end the process.
func requestOf(r *http.Request) *request {
	repl := r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
	if q, ok := repl.Get(requestKey); ok {
		return q.(*request)
	}
	q := &request{repl: repl, remaining: -1, retryAfter: -1}
	vars := r.Context().Value(caddyhttp.VarsCtxKey).(map[string]any)
	q.clientIP, _ = vars[caddyhttp.ClientIPVarKey].(string)
	q.proxied, _ = vars[caddyhttp.TrustedProxyVarKey].(bool)
	q.repl.Map(q.placeholder)
	return q
}

func (q *request) placeholder(key string) (any, bool) {
	number := func(n int64) (any, bool) {
		if n < 0 {
			return "", true
		}
		return n, true
	}
	switch key {
	case requestKey:
		return q, true
	case "http.authguard.remaining":
		return number(q.remaining)
	case "http.authguard.retry_after":
		return number(q.retryAfter)
	case "http.authguard.reason":
		return q.reason, true
	case "http.authguard.user":
		return q.user, true
	case "http.authguard.amr":
		return q.amr, true
	}
	return nil, false
}

// addr is the zero address if the client has none, as on a Unix socket.
func (q *request) addr() netip.Addr {
	addr, _ := netip.ParseAddr(q.clientIP)
	return addr.Unmap()
}

// secure reports whether the client speaks HTTPS, to Caddy or to a trusted proxy.
func (q *request) secure(r *http.Request) bool {
	return r.TLS != nil || q.proxied && strings.EqualFold(r.Header.Get("X-Forwarded-Proto"), "https")
}

// originalURL is the URL as the client asked for it, before any rewrite.
func originalURL(ctx context.Context) *url.URL {
	return ctx.Value(caddyhttp.OriginalRequestCtxKey).(http.Request).URL
}

func serverOf(ctx context.Context) *caddyhttp.Server {
	return ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
}
