package survey

import (
	"path"
	"slices"
	"strings"

	"go.uber.org/zap"

	"github.com/caddyauthguard/caddy-authguard/internal/domain"
	"github.com/caddyauthguard/caddy-authguard/internal/placeholder"
	"github.com/caddyauthguard/caddy-authguard/internal/request"
	"github.com/caddyauthguard/caddy-authguard/internal/throttle"
	"github.com/caddyauthguard/caddy-authguard/internal/warn"
)

type finder struct{ log *warn.Log }

func (f finder) warn(site string, g *guard, problem, fix string) {
	f.log.At(site, warn.Warning{Problem: problem, Fix: fix}, g.ID, zap.Strings("realm", g.Realms))
}

// ofGuard finds what holds for a guard at all the hosts of its server.
func (f finder) ofGuard(g *guard) {
	if g.Off {
		return
	}
	name := string(g.Kind)
	switch {
	case g.slip.text != "":
		inside := strings.TrimPrefix(g.slip.text[len(g.slip.prefix):], "/")
		f.warn(g.site, g, name+" "+g.slip.text+" repeats the prefix "+g.slip.prefix+", which handle_path strips before paths are matched",
			"write the path without it, here and in basic_auth: "+name+" /"+inside)
	case g.useful || g.incomplete || g.site == "":
	case g.shadowed:
		f.warn(g.site, g, name+" never runs, since it stands after the handler that answers",
			"in a route block, write it above reverse_proxy, php_fastcgi, file_server or respond")
	case !g.reached && !g.unsure:
		f.warn(g.site, g, name+" never runs, since no request gets to it", "make its path lie inside the handle block around it, and see that no earlier block takes those requests")
	}
}

// ofHosts finds a guard that is in no site. It spares a snippet's, whose copy in another site is for that host.
func (f finder) ofHosts(servers []*server) {
	var all []*guard
	for _, s := range servers {
		all = append(all, s.guards...)
	}
	for _, g := range all {
		placed := func(other *guard) bool {
			return other.site != "" && other.Kind == g.Kind && other.ID == g.ID && other.hosts == g.hosts
		}
		if g.site == "" && !g.Off && g.hosts != "" && !strings.ContainsAny(g.hosts, "{*") && !slices.ContainsFunc(all, placed) {
			f.warn("", g, string(g.Kind)+" never runs, since no request for "+strings.TrimPrefix(g.hosts, "host")+" gets to it",
				"correct the host matcher, or add that host to the site's addresses")
		}
	}
}

func (f finder) ofRealms(servers []*server) {
	var first *guard
	var firstAt *server
	for _, s := range servers {
		for _, g := range s.guards {
			if g.Off || g.Kind != Throttle {
				continue
			}
			place := throttle.Place{
				Site: g.site, Matched: g.matched, Identified: g.identified || !g.reached || g.incomplete,
				AfterPassword: g.reached && !g.beforePassword && !g.incomplete,
				AppChecks:     g.appChecks, ForwardAuth: g.withForwardAuth, LooseProxies: s.hasLooseProxies(),
			}
			for _, handler := range g.copies {
				handler.Placed(place)
			}
			switch {
			case !g.NoRealm || len(g.targets) == 0:
			case first == nil:
				first, firstAt = g, s
			case s == firstAt && g.site != first.site && g.top != first.top, !slices.ContainsFunc(g.targets, first.leadsTo):
				f.warn(g.site, g, "a second auth_throttle names no realm, so signing in to one app clears the failures of the same name at the other",
					"give each app a line such as `realm wiki`, or write `realm default` if they do share their accounts")
			}
		}
	}
}

func (g *guard) leadsTo(t *target) bool { return slices.ContainsFunc(g.targets, t.same) }

func appGates(servers []*server) (gates []*guard) {
	for _, s := range servers {
		for _, g := range s.guards {
			if g.isAppGate() {
				gates = append(gates, g)
			}
		}
	}
	return gates
}

func (g *guard) isAppGate() bool { return g.isGate() && g.App != "" }

func (f finder) ofSite(s *site, appGates []*guard) {
	for _, g := range s.guards {
		if g.Off {
			continue
		}
		for _, host := range append([]string{""}, s.hosts...) {
			// A gate has warned by itself of a domain that is no good at any host.
			if w, found := domain.Doubt(g.CookieDomain, sampleOrNone(host)); found && (g.Kind == Form || domain.Usable(g.CookieDomain) != "") {
				f.warn(s.name, g, w.Problem, w.Fix)
			}
		}
		f.ofRewrites(s, g)
		if g.Kind == Form {
			f.ofForm(s, g)
		}
		if g.Kind == Throttle {
			f.ofUncounted(s, g)
		}
		if g.Kind == Gate {
			f.ofFirstFactor(s, g)
			f.ofExactPaths(s, g)
			f.ofDots(s, g)
			f.ofErrorRoutes(s, g)
			f.ofErrorFiles(s, g)
		}
	}
	for _, g := range appGates {
		f.ofOtherRoutes(s, g)
	}
}

func sampleOrNone(host string) string {
	if host == "" {
		return ""
	}
	return sampleHost(host)
}

// under gives the ways to a path under the same conditions as w.
func (s *site) under(w way, path string, unchanged bool) []way {
	assumed := slices.DeleteFunc(slices.Clone(w.assumed), func(a assumption) bool { return a.isFile })
	return s.ways(s.routes, way{asked: path, assumed: assumed, unchanged: unchanged})
}

func (g *guard) isOnAny(ways []way) bool {
	return slices.ContainsFunc(ways, func(w way) bool { return w.meets(g.is) })
}

// ofRewrites finds a matcher that widening does not reach, as that of a handle block, or one in JSON.
func (f finder) ofRewrites(s *site, g *guard) {
	for _, p := range g.paths {
		for _, w := range s.waysTo(p.sample) {
			alike := func(other *guard) bool { return other.Kind == g.Kind && !other.Off }
			if w.rewritten && w.serves() && !w.meets(alike) && g.isOnAny(s.under(w, p.sample, true)) {
				f.warn(s.name, g, string(g.Kind)+" never sees "+p.label+", since rewrite, uri or try_files changes the path before it is matched",
					"in a route block, put it above that line; or, if a handle block has its path, write outside it: "+string(g.Kind)+" "+p.text)
				return
			}
		}
	}
}

func (f finder) ofFirstFactor(s *site, g *guard) {
	needs, fix := byAuthentication, "put basic_auth in the same block, with a matcher that covers all of the gate's; "+
		"after forward_auth, write: user {rp.header.Remote-User}; for an app's own login, name its profile, as in: mfa_gate gitea"
	switch {
	case g.App != "":
		return
	case g.User.Reads(placeholder.ForwardedHeader):
		needs, fix = byForwardAuth, "put forward_auth in the same block, with a matcher that covers all of the gate's"
	case !g.User.Reads("http.auth.user."):
		return
	}
	for _, p := range s.probes {
		// Two conditions that look apart to us may always go together, so one way without a password is not enough.
		var with, without, surelyWithout bool
		for _, w := range p.ways {
			for _, m := range w.met {
				lacks := m.guard == g && m.named&(needs|byOther) == 0
				with, without = with || m.guard == g && !lacks, without || lacks
				surelyWithout = surelyWithout || lacks && !slices.ContainsFunc(w.assumed, func(a assumption) bool { return !a.isFile })
			}
		}
		if surelyWithout || without && !with && !s.incomplete {
			f.warn(s.name, g, "mfa_gate has no first factor before it"+s.forPaths(p, g)+", so it knows no user and refuses everyone", fix)
			return
		}
	}
}

// ofUncounted finds a path on which basic_auth takes guesses past the throttle that stands before it elsewhere.
func (f finder) ofUncounted(s *site, g *guard) {
	asksPassword := func(w way) bool { return w.named&byAuthentication != 0 }
	isBefore := func(w way) bool {
		return asksPassword(w) && slices.ContainsFunc(w.met, func(m meeting) bool { return m.guard == g && m.named&byAuthentication == 0 })
	}
	hasThrottle := func(w way) bool { return w.meets(func(other *guard) bool { return other.Kind == Throttle }) }
	if len(g.Logins) > 0 || s.incomplete || !slices.ContainsFunc(s.probes, func(p probe) bool { return slices.ContainsFunc(p.ways, isBefore) }) {
		return
	}
	for _, p := range s.probes {
		if slices.ContainsFunc(p.ways, asksPassword) && !slices.ContainsFunc(p.ways, hasThrottle) {
			f.warn(s.name, g, "basic_auth checks passwords without auth_throttle on paths such as "+p.sample+", so guesses there are not counted",
				"put an auth_throttle beside each basic_auth, with the same matcher or with none")
			return
		}
	}
}

// ofForm finds a login page whose password nothing will judge, or that the pop-up or another login page comes before.
func (f finder) ofForm(s *site, g *guard) {
	isSecond := func(w way) bool {
		first := slices.IndexFunc(w.met, meeting.isForm)
		return w.meets(g.is) && w.met[first].ID != g.ID
	}
	switch {
	case slices.ContainsFunc(s.probes, func(p probe) bool { return slices.ContainsFunc(p.ways, isSecond) }):
		f.warn(s.name, g, "auth_form stands behind another auth_form, so its own options have no effect", "give the two matchers that do not overlap")
	case g.incomplete:
	case g.reached && !g.beforePassword:
		f.warn(s.name, g, "auth_form runs after authentication, so browsers still get the Basic pop-up", "move auth_form into the same block as basic_auth; in a route block, above it")
	case g.useful && !g.withPassword:
		f.warn(s.name, g, "nothing after auth_form checks a password, so its pages are open to everyone", "add basic_auth to the same block")
	}
}

func (s *site) forPaths(p probe, g *guard) string {
	switch {
	case !g.identified:
		return ""
	case p.label == "":
		return " on some paths"
	}
	return " on " + p.label
}

func (f finder) ofExactPaths(s *site, g *guard) {
	for _, p := range g.paths {
		if !p.exact {
			continue
		}
		for _, w := range s.waysTo(below(p.sample)) {
			isOneFile := w.serves() && w.target.kind != proxy && path.Ext(p.sample) != ""
			if w.serves() && !isOneFile && !w.gated() && g.leadsTo(w.target) && g.isOnAny(s.under(w, p.sample, false)) {
				f.warn(s.name, g, "mfa_gate covers "+p.label+" alone, and leaves open what lies below it, such as "+below(p.sample),
					"end the path with a star: "+p.text+"*")
				return
			}
		}
	}
}

// ofDots finds a route that Caddy picks by the cleaned path, and that hands the app the raw one.
func (f finder) ofDots(s *site, g *guard) {
	if g.App != "" { // ofOtherRoutes says more
		return
	}
	for _, open := range s.probes {
		if !slices.ContainsFunc(open.ways, g.isBypassedBy) {
			continue
		}
		for _, w := range s.waysTo("/x/.." + open.sample) {
			if !g.isBypassedBy(w) || !w.target.fastCGI && !request.HasDots(w.path) {
				continue
			}
			for _, shut := range s.probes {
				if !g.isOnAny(shut.ways) {
					continue
				}
				if ways := s.under(w, shut.sample, false); g.isOnAny(ways) && !slices.ContainsFunc(ways, g.isBypassedBy) {
					example := strings.TrimSuffix(shut.sample, "/") + strings.Repeat("/..", strings.Count(path.Clean(shut.sample), "/")) + open.sample
					f.warn(s.name, g, "a path such as "+example+" reaches "+w.target.name+" without mfa_gate, and an app that does not resolve the dots serves a gated page",
						"move mfa_gate and the first factor out of the handle blocks, and give mfa_gate its own path matcher; for JSON, take both of the routes that `caddy adapt` makes of it")
					return
				}
			}
		}
	}
}

func (g *guard) isBypassedBy(w way) bool {
	return w.target != nil && w.target.kind == proxy && !w.target.fixedURI && !w.gated() && g.leadsTo(w.target)
}

func (f finder) ofErrorRoutes(s *site, g *guard) {
	for _, p := range s.probes {
		if !g.isOnAny(p.ways) {
			continue
		}
		for _, w := range s.ways(s.errors, way{asked: p.sample}) {
			// FastCGI tells the app the path that was asked for, whatever a rewrite made of it.
			if g.isBypassedBy(w) && (!w.fixed || w.target.fastCGI) {
				f.warn(s.name, g, "handle_errors proxies to "+w.target.name+" without mfa_gate, so a request that fails, even for a wrong password, reaches the gated app",
					"serve the error page with respond or file_server, or rewrite to one fixed path before reverse_proxy")
				return
			}
		}
	}
}

// ofErrorFiles finds a file_server in handle_errors that serves the very file which was refused.
func (f finder) ofErrorFiles(s *site, g *guard) {
	// An error page that try_files looks for is likely to be there.
	lacksPage := func(a assumption) bool { return a.isFile && !a.holds }
	for _, p := range s.probes {
		for _, shut := range p.ways {
			folder, isFiles := shut.servedFrom()
			if !isFiles || !shut.meets(g.is) {
				continue
			}
			for _, w := range s.ways(s.errors, way{asked: p.sample, root: shut.root}) {
				if from, isFiles := w.servedFrom(); isFiles && from == folder && w.path == w.asked && !w.gated() && !slices.ContainsFunc(w.assumed, lacksPage) {
					f.warn(s.name, g, "file_server in handle_errors serves the file that was asked for, so a request that fails, even for a wrong password, gets a gated file",
						"rewrite every error to its page first, as in: rewrite * /{err.status_code}.html")
					return
				}
			}
		}
	}
}

// ofOtherRoutes takes the gate of an app's own login, which may be another site's. On a route without it the app
// gives out cookies that are not sealed.
func (f finder) ofOtherRoutes(s *site, g *guard) {
	for _, p := range s.probes {
		for _, w := range p.ways {
			if w.target == nil || w.target.kind != proxy || !g.leadsTo(w.target) || w.meets((*guard).isAppGate) {
				continue
			}
			if slices.Contains(s.guards, g) || !w.target.mayServeManyApps() {
				f.warn(s.name, g, "mfa_gate "+g.App+" covers only part of the routes to "+w.target.name+", and on the others a password alone signs in",
					"write `mfa_gate "+g.App+"` with no matcher, outside the handle blocks, in every site that proxies to the app")
				return
			}
		}
	}
}

// mayServeManyApps goes for PHP's own server and for a web server on its usual port, which tell apps apart by host.
func (t *target) mayServeManyApps() bool {
	return t.fastCGI || strings.HasSuffix(t.name, ":80") || strings.HasSuffix(t.name, ":443")
}
