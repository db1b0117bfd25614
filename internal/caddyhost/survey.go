package caddyhost

import (
	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddyauthguard/caddy-authguard/internal/throttle"
)

// Survey tells place of each auth_throttle among the routes, and where it stands.
func Survey(ctx caddy.Context, place func(caddyhttp.MiddlewareHandler, throttle.Place)) {
	found, _ := ctx.AppIfConfigured("http") // an error means that there is none
	web, ok := found.(*caddyhttp.App)
	if !ok {
		return
	}
	for _, server := range web.Servers {
		// A route that is not terminal shares its requests with all the others.
		for _, site := range server.Routes {
			routes := server.Routes
			if site.Terminal {
				routes = caddyhttp.RouteList{site}
			}
			surveySite(site, routes, place)
		}
	}
}

// surveySite takes a top-level route, and all the routes that its requests may meet.
func surveySite(site caddyhttp.Route, routes caddyhttp.RouteList, place func(caddyhttp.MiddlewareHandler, throttle.Place)) {
	identifiedAt := map[caddyhttp.MiddlewareHandler]bool{}
	appChecks, identified := true, false
	walk(routes, false, func(h caddyhttp.MiddlewareHandler, _ bool) {
		switch caddy.GetModuleName(h) {
		case "authentication", "mfa_gate", "invoke":
			appChecks, identified = false, true
		case "reverse_proxy":
			identified = true
		case "auth_throttle":
			identifiedAt[h] = identified
		}
	})
	walk(caddyhttp.RouteList{site}, false, func(h caddyhttp.MiddlewareHandler, matched bool) {
		if caddy.GetModuleName(h) == "auth_throttle" {
			place(h, throttle.Place{Matched: matched, Identified: identifiedAt[h], AppChecks: appChecks})
		}
	})
}

// walk tells visit of each handler, and whether more than a host is matched on the way to it.
func walk(routes caddyhttp.RouteList, matched bool, visit func(caddyhttp.MiddlewareHandler, bool)) {
	for _, route := range routes {
		matched := matched || matchesMoreThanHost(route)
		for _, handler := range route.Handlers {
			visit(handler, matched)
			if sub, ok := handler.(*caddyhttp.Subroute); ok {
				walk(sub.Routes, matched, visit)
			}
		}
	}
}

func matchesMoreThanHost(route caddyhttp.Route) bool {
	for _, set := range route.MatcherSets {
		for _, matcher := range set {
			if caddy.GetModuleName(matcher) != "host" {
				return true
			}
		}
	}
	return false
}
