package caddyhost

import (
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// GatedSites gives, sorted, the host and the listening address of each site that has a gate.
func GatedSites(ctx caddy.Context) (sites []string) {
	app, _ := ctx.AppIfConfigured("http") // an error means that there is none
	web, ok := app.(*caddyhttp.App)
	if !ok {
		return nil
	}
	for _, server := range web.Servers {
		walkHosts(server, server.Routes, nil, nil, func(h caddyhttp.MiddlewareHandler, hosts []string) {
			if caddy.GetModuleName(h) != "mfa_gate" {
				return
			}
			if len(hosts) == 0 {
				hosts = []string{"*"}
			}
			for _, host := range hosts {
				for _, address := range server.Listen {
					sites = append(sites, host+" at "+address)
				}
			}
		})
	}
	slices.Sort(sites)
	return slices.Compact(sites)
}
