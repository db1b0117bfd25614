package caddyhost

import (
	"errors"
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"

	"github.com/caddyauthguard/caddy-authguard/internal/answer"
	"github.com/caddyauthguard/caddy-authguard/internal/request"
)

// Fault implements request.Server.
func (*Request) Fault(err error) answer.Fault {
	handler, _ := errors.AsType[caddyhttp.HandlerError](err)
	if handler.StatusCode == 0 {
		handler.StatusCode = http.StatusInternalServerError
	}
	_, undialed := errors.AsType[reverseproxy.DialError](err)
	return answer.Fault{Status: handler.StatusCode, Unreachable: undialed || handler.Err != nil && handler.Err.Error() == "no upstreams available"}
}

// Error implements request.Server.
func (*Request) Error(status int, message string) error {
	return caddyhttp.Error(status, errors.New(message))
}

// HasErrorRoutes implements request.Server. An error in one of them meets no more.
func (*Request) HasErrorRoutes(r *http.Request) bool {
	routes := serverOf(r).Errors
	return routes != nil && len(routes.Routes) > 0 && r.Context().Value(caddyhttp.ErrorCtxKey) == nil
}

// ErrorRoute implements request.Server.
func (*Request) ErrorRoute(r *http.Request, err error) request.ErrorRoute {
	routes := serverOf(r).Errors
	handlers := handlersFor(routes.Routes, routes.WithError(r, err))
	isThrottle := func(h caddyhttp.MiddlewareHandler) bool { return caddy.GetModuleName(h) == "auth_throttle" }
	return request.ErrorRoute{Exists: len(handlers) > 0, Proxies: forwardsAsItIs(handlers), Throttled: slices.ContainsFunc(handlers, isThrottle)}
}

// handlersFor gives the handlers of the error routes that match. A server's list holds those of all its sites.
func handlersFor(routes caddyhttp.RouteList, r *http.Request) (handlers []caddyhttp.MiddlewareHandler) {
	for _, route := range routes {
		if matches, err := route.MatcherSets.AnyMatchWithError(r); err != nil || !matches {
			continue
		}
		for _, handler := range route.Handlers {
			if sub, ok := handler.(*caddyhttp.Subroute); ok {
				handlers = append(handlers, handlersFor(sub.Routes, r)...)
			} else {
				handlers = append(handlers, handler)
			}
		}
		if route.Terminal {
			break
		}
	}
	return handlers
}

// forwardsAsItIs reports whether handlers would proxy a request to the very path that it was refused for.
func forwardsAsItIs(handlers []caddyhttp.MiddlewareHandler) bool {
	for _, handler := range handlers {
		switch h := handler.(type) {
		case *rewrite.Rewrite:
			if h.URI != "" {
				return false
			}
		case *reverseproxy.Handler:
			return h.Rewrite == nil || h.Rewrite.URI == ""
		}
	}
	return false
}
