package caddyhost

import (
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// Site is what the routes around a handler say.
type Site struct {
	// Hosts are the names and patterns that lead to the handler. A site that takes any host has none.
	Hosts []string
	// Templates means that the site has a templates handler, which may include other pages.
	Templates bool
}

// Sites tells found of each handler among the routes, once for every site that it is in.
func Sites(ctx caddy.Context, found func(caddyhttp.MiddlewareHandler, Site)) {
	app, _ := ctx.AppIfConfigured("http") // an error means that there is none
	web, ok := app.(*caddyhttp.App)
	if !ok {
		return
	}
	for _, server := range web.Servers {
		for _, site := range server.Routes {
			routes, templates := server.Routes, false
			if site.Terminal {
				routes = caddyhttp.RouteList{site}
			}
			walkHosts(server, routes, nil, nil, func(h caddyhttp.MiddlewareHandler, _ []string) {
				templates = templates || caddy.GetModuleName(h) == "templates"
			})
			walkHosts(server, caddyhttp.RouteList{site}, nil, nil, func(h caddyhttp.MiddlewareHandler, hosts []string) {
				found(h, Site{hosts, templates})
			})
		}
	}
}

// walkHosts tells visit of each handler, and the hosts that lead to it. Invoked names the routes that it is inside.
func walkHosts(server *caddyhttp.Server, routes caddyhttp.RouteList, outer, invoked []string, visit func(caddyhttp.MiddlewareHandler, []string)) {
	for _, route := range routes {
		hosts := hostsOf(route, outer)
		for _, handler := range route.Handlers {
			visit(handler, hosts)
			switch h := handler.(type) {
			case *caddyhttp.Subroute:
				walkHosts(server, h.Routes, hosts, invoked, visit)
			case *caddyhttp.Invoke:
				if named := server.NamedRoutes[h.Name]; named != nil && !slices.Contains(invoked, h.Name) {
					walkHosts(server, caddyhttp.RouteList{*named}, hosts, append(slices.Clone(invoked), h.Name), visit)
				}
			}
		}
	}
}

func hostsOf(route caddyhttp.Route, outer []string) (hosts []string) {
	if len(route.MatcherSets) == 0 {
		return outer
	}
	for _, set := range route.MatcherSets {
		own := outer
		for _, matcher := range set {
			if m, ok := matcher.(*caddyhttp.MatchHost); ok {
				own = *m
			}
		}
		for _, host := range own {
			if host, err := ExpandGlobal(host); err == nil {
				hosts = append(hosts, strings.ToLower(host))
			}
		}
	}
	return hosts
}
