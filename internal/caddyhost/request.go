// Package caddyhost gives the engines what only Caddy knows: a request's
// placeholders and client, the site's error routes, and where a guard stands.
package caddyhost

import (
	"fmt"
	"net/http"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddyauthguard/caddy-authguard/internal/gate"
	"github.com/caddyauthguard/caddy-authguard/internal/ownlogin"
	"github.com/caddyauthguard/caddy-authguard/internal/placeholder"
)

// requestKey has a brace so that no placeholder can spell it.
const requestKey = "authguard}request"

// Request is the guards' state of one request, and their request.Server.
type Request struct {
	gate.Request
	OwnLogins ownlogin.Visits
	repl      *caddy.Replacer
	// loan is set if this request includes other pages, or is such a page.
	loan *loan
}

// RequestOf keeps the state in the replacer. The vars have no lock, and after forward_auth
// a spare dial may still be reading them, so a write there could end the process.
func RequestOf(r *http.Request) *Request {
	ctx := r.Context()
	repl := ctx.Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
	if q, ok := repl.Get(requestKey); ok {
		return q.(*Request)
	}
	q, original := &Request{repl: repl}, ctx.Value(caddyhttp.OriginalRequestCtxKey).(http.Request)
	q.Server, q.Values, q.URL, q.Remaining, q.RetryAfter = q, repl, original.URL, -1, -1
	vars := ctx.Value(caddyhttp.VarsCtxKey).(map[string]any)
	q.ClientIP, _ = vars[caddyhttp.ClientIPVarKey].(string)
	q.Proxied, _ = vars[caddyhttp.TrustedProxyVarKey].(bool)
	q.Secure = r.TLS != nil || q.Proxied && isSecure(r.Header.Get("X-Forwarded-Proto"))
	if original.RequestURI == "" { // every request from a client has one
		q.borrow(r)
	}
	repl.Map(q.placeholder)
	return q
}

// isSecure reads X-Forwarded-Proto. A chain of proxies lists the client's side first, and some say wss for a WebSocket.
func isSecure(proto string) bool {
	first, _, _ := strings.Cut(proto, ",")
	first = strings.TrimSpace(first)
	return strings.EqualFold(first, "https") || strings.EqualFold(first, "wss")
}

func (q *Request) placeholder(key string) (any, bool) {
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
		return number(q.Remaining)
	case "http.authguard.retry_after":
		return number(q.RetryAfter)
	case "http.authguard.reason":
		return q.Reason, true
	case "http.authguard.user":
		return q.User, true
	case "http.authguard.amr":
		return q.AMR, true
	}
	return nil, false
}

// Authenticated implements request.Server.
func (q *Request) Authenticated() (string, bool) { return q.repl.GetString(placeholder.UserID) }

// WatchUser implements request.Server.
func (q *Request) WatchUser() func() string {
	// Later handlers may add providers to the replacer; the copy reads its values under their own lock.
	repl := *q.repl
	return func() string {
		user, _ := repl.GetString(placeholder.UserID)
		return user
	}
}

// Forwarded implements request.Server.
func (q *Request) Forwarded() bool {
	_, forwarded := q.repl.Get("http.reverse_proxy.status_code")
	return forwarded
}

// LooseProxies implements request.Server.
func (*Request) LooseProxies(r *http.Request) bool { return serverOf(r).TrustedProxiesStrict == 0 }

func serverOf(r *http.Request) *caddyhttp.Server {
	return r.Context().Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
}

// ExpandGlobal fills in {env.X} and {file.X}. Other braces may be part of a
// password, so they stay, and no error quotes more than the placeholder.
func ExpandGlobal(text string) (expanded string, err error) {
	repl := caddy.NewReplacer()
	expanded = placeholder.Pattern.ReplaceAllStringFunc(text, func(match string) string {
		value, known := repl.GetString(match[1 : len(match)-1])
		switch p := placeholder.New(match); {
		case !known && p.Reads("http.", "file.", "env."), known && value == "":
			err = fmt.Errorf("%s is unset, empty or unreadable", match)
		case !known:
			return match
		}
		return value
	})
	return expanded, err
}
