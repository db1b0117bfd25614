package caddyhost

import (
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"
)

// Place is where a handler stands among the routes.
type Place struct {
	// Prefix is what has been stripped from the path on the way to it, as by handle_path.
	Prefix string
	// Matched means that only some of the requests for the app meet it: its own route matches more than a host,
	// or it is in a block that does and that has no app of its own.
	Matched bool
	// Around is the handlers with no matcher in its list of routes, and then in each list round that.
	Around []caddyhttp.MiddlewareHandler
}

// EachPlace visits every handler of the HTTP app, until visit fails.
func EachPlace(ctx caddy.Context, visit func(caddyhttp.MiddlewareHandler, Place) error) error {
	found, _ := ctx.AppIfConfigured("http") // an error means that there is none
	web, ok := found.(*caddyhttp.App)
	if !ok {
		return nil
	}
	for _, server := range web.Servers {
		lists := []caddyhttp.RouteList{server.Routes}
		if server.Errors != nil {
			lists = append(lists, server.Errors.Routes)
		}
		for _, route := range server.NamedRoutes {
			lists = append(lists, caddyhttp.RouteList{*route})
		}
		for _, routes := range lists {
			if err := eachPlace(routes, Place{}, visit); err != nil {
				return err
			}
		}
	}
	return nil
}

func eachPlace(routes caddyhttp.RouteList, p Place, visit func(caddyhttp.MiddlewareHandler, Place) error) error {
	if !p.Matched {
		p.Around = append(unmatched(routes), p.Around...)
	}
	for _, route := range routes {
		here := p
		here.Matched = p.Matched || matchesBeyondHost(route)
		for _, handler := range route.Handlers {
			err := visit(handler, here)
			switch h := handler.(type) {
			case *caddyhttp.Subroute:
				inner := here
				inner.Matched = here.Matched && onlyPassesOn(h.Routes)
				err = eachPlace(h.Routes, inner, visit)
			case *rewrite.Rewrite:
				if prefix := strings.Trim(h.StripPathPrefix, "/"); prefix != "" && !strings.ContainsAny(prefix, "{*") {
					here.Prefix += "/" + prefix
				}
			}
			if err != nil {
				return err
			}
		}
		if len(route.MatcherSets) == 0 {
			p.Prefix = here.Prefix
		}
	}
	return nil
}

// onlyPassesOn reports whether the routes hold nothing that could be an app.
func onlyPassesOn(routes caddyhttp.RouteList) bool {
	for _, route := range routes {
		for _, handler := range route.Handlers {
			passes := slices.Contains([]string{"mfa_gate", "auth_throttle", "authentication", "headers", "rewrite", "vars", "encode", "request_body"}, caddy.GetModuleName(handler))
			if sub, ok := handler.(*caddyhttp.Subroute); !passes && (!ok || !onlyPassesOn(sub.Routes)) {
				return false
			}
		}
	}
	return true
}

func unmatched(routes caddyhttp.RouteList) (handlers []caddyhttp.MiddlewareHandler) {
	for _, route := range routes {
		if len(route.MatcherSets) > 0 {
			continue
		}
		for _, handler := range route.Handlers {
			handlers = append(handlers, handler)
			if sub, ok := handler.(*caddyhttp.Subroute); ok {
				handlers = append(handlers, unmatched(sub.Routes)...)
			}
		}
	}
	return handlers
}

func matchesBeyondHost(route caddyhttp.Route) bool {
	return slices.ContainsFunc(route.MatcherSets, func(set caddyhttp.MatcherSet) bool {
		return slices.ContainsFunc(set, func(matcher any) bool { return caddy.GetModuleName(matcher) != "host" })
	})
}
