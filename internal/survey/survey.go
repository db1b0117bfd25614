// Package survey follows sample requests through a configuration's routes, to find what its guards cover and
// where they do less than they seem to. A load and `caddy authguard check` both use it.
package survey

import (
	"maps"
	"reflect"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/caddyauthguard/caddy-authguard/internal/check"
	"github.com/caddyauthguard/caddy-authguard/internal/placeholder"
	"github.com/caddyauthguard/caddy-authguard/internal/throttle"
	"github.com/caddyauthguard/caddy-authguard/internal/warn"
)

// Kind is a guard's directive.
type Kind string

// The kinds of guard.
const (
	Throttle Kind = "auth_throttle"
	Gate     Kind = "mfa_gate"
	Form     Kind = "auth_form"
)

// Guard is what the survey needs to know of one of our handlers.
type Guard struct {
	Kind   Kind
	ID     string
	Realms []string
	// Detail says in a few words what it does.
	Detail string
	// App is the name of its profile, if it has one.
	App          string
	Off          bool
	CookieDomain string

	// User is where a gate without a profile finds the user.
	User placeholder.Text

	// Logins are the forms that a throttle reads. One with no path is at the throttle's own.
	Logins []check.Form
	// NoRealm means that a throttle clears counts in the default realm, because it names none.
	NoRealm bool
	// Placed tells a throttle where it stands.
	Placed func(throttle.Place)
}

// Describe gives nil for a handler that is not a guard.
type Describe func(caddyhttp.MiddlewareHandler) *Guard

// Run surveys a provisioned configuration, and warns of what it finds.
func Run(ctx caddy.Context, describe Describe, log *warn.Log) (report []check.Site) {
	// Caddy's matchers and rewrites run here on a made-up request. If one cannot take that, the load must still succeed.
	defer func() {
		if cause := recover(); cause != nil {
			log.Once(warn.Warning{
				Problem: "the routes could not be checked, so a guard that never runs may go unnoticed", Fix: "report this as a bug, with the configuration",
			}, "", zap.Any("cause", cause), zap.Stack("stack"))
		}
	}()
	found, _ := ctx.AppIfConfigured("http") // an error means that there is none
	web, ok := found.(*caddyhttp.App)
	if !ok {
		return nil
	}
	var servers []*server
	var sites []*site
	for _, name := range slices.Sorted(maps.Keys(web.Servers)) {
		s := newServer(web.Servers[name], describe)
		servers, sites = append(servers, s), append(sites, s.sites()...)
	}
	for _, s := range sites {
		s.explore()
	}
	f := finder{log}
	for _, s := range servers {
		for _, g := range s.guards {
			f.ofGuard(g)
		}
	}
	f.ofHosts(servers)
	f.ofRealms(servers)
	apps := appGates(servers)
	for _, s := range sites {
		f.ofSite(s, apps)
		report = append(report, s.report())
	}
	return report
}

// hasLooseProxies looks at a field that Caddy does not export; its raw form is gone once it is loaded.
func (s *server) hasLooseProxies() bool {
	proxies := reflect.ValueOf(s.Server).Elem().FieldByName("trustedProxies")
	return proxies.IsValid() && !proxies.IsZero() && s.TrustedProxiesStrict == 0
}
