package survey

import (
	"fmt"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// site is the hosts of a server that meet the same routes.
type site struct {
	*walker
	// hosts is empty for those that the configuration does not name.
	hosts          []string
	name           string
	routes, errors []*route
	guards         []*guard
	// probes has a path for each pattern in the routes, and last one that is none of theirs.
	probes []probe
}

type probe struct {
	pattern
	ways []way
}

// otherPaths can stand for the paths that no matcher names. They have little in common, so that a wide pattern such as /a* misses one.
var otherPaths = []string{"/any-other-path", "/other/path", "/0.x"}

func (s *server) sites() (sites []*site) {
	slices.Sort(s.hosts)
	alike := map[string]*site{}
	for _, host := range append(slices.Compact(s.hosts), "") {
		at := &site{walker: newWalker(s, sampleHost(host))}
		var key strings.Builder
		at.routes, at.errors = at.forHost(s.routes, &key), at.forHost(s.errors, &key)
		if len(at.routes) == 0 {
			continue
		}
		if known := alike[key.String()]; known != nil && host != "" {
			at = known
		} else {
			alike[key.String()], sites = at, append(sites, at)
		}
		if host != "" {
			at.hosts = append(at.hosts, host)
		}
	}
	for _, at := range sites {
		at.name = s.nameOf(at.hosts)
	}
	return sites
}

func sampleHost(pattern string) string {
	if pattern == "" {
		return "any-other-host.invalid"
	}
	return strings.ReplaceAll(caddy.NewReplacer().ReplaceKnown(pattern, ""), "*", "any-name")
}

func (s *server) nameOf(hosts []string) string {
	if len(hosts) == 0 {
		return strings.Join(s.Listen, ", ")
	}
	port := ""
	if len(s.Listen) > 0 {
		if at := strings.LastIndex(s.Listen[0], ":"); at >= 0 && s.Listen[0][at:] != ":443" {
			port = s.Listen[0][at:]
		}
	}
	return strings.Join(hosts, port+", ") + port
}

// forHost leaves out the routes that are for other hosts. It writes the same key for hosts that meet the same routes.
func (s *site) forHost(routes []*route, key *strings.Builder) (kept []*route) {
	for _, r := range routes {
		if len(r.sets) > 0 && !slices.ContainsFunc(r.sets, s.mayHold) {
			continue
		}
		fmt.Fprintf(key, "%p", r)
		eachMatcher(r.sets, true, func(m caddy.Module) {
			if _, isHost := m.(*caddyhttp.MatchHost); isHost {
				holds, _ := s.holds(m, nil, "/")
				fmt.Fprint(key, holds)
			}
		})
		own := *r
		own.steps = slices.Clone(r.steps)
		for i, st := range own.steps {
			own.steps[i].routes = s.forHost(st.routes, key)
		}
		kept = append(kept, &own)
		if r.terminal && onlyHosts(r.sets) {
			break
		}
	}
	return kept
}

func (s *site) mayHold(set caddyhttp.MatcherSet) (may bool) {
	may = true
	eachMatcher(caddyhttp.MatcherSets{set}, false, func(m caddy.Module) {
		if _, isHost := m.(*caddyhttp.MatchHost); isHost && may {
			may, _ = s.holds(m, nil, "/")
		}
	})
	return may
}

func onlyHosts(sets caddyhttp.MatcherSets) bool {
	for _, set := range sets {
		for _, m := range set {
			if _, isHost := m.(*caddyhttp.MatchHost); !isHost {
				return false
			}
		}
	}
	return true
}

func (s *site) waysTo(path string) []way { return s.ways(s.routes, way{asked: path}) }

// explore walks every probe, and tells each guard what became of it.
func (s *site) explore() {
	// With plain patterns and no rewrite, the probes reach every guard that any request can.
	plain, appChecks, labels := true, true, map[string]bool{}
	named := map[string]int{}
	eachStep(slices.Concat(s.routes, s.errors), func(r *route, st step) {
		if st.guard != nil && !slices.Contains(s.guards, st.guard) {
			s.guards = append(s.guards, st.guard)
		}
		plain = plain && (st.rewrite == nil || st.rewrite.isMount)
		appChecks = appChecks && st.names&byAuthentication == 0 && (st.guard == nil || st.guard.Kind != Gate)
		eachMatcher(asWritten(r.sets), true, func(m caddy.Module) {
			switch m.(type) {
			case *caddyhttp.MatchPath, *caddyhttp.MatchPathRE:
				for _, path := range otherPaths {
					if holds, _ := s.holds(m, nil, path); holds {
						named[path]++
					}
				}
			}
		})
		for _, p := range patternsOf(asWritten(r.sets), r.prefix, true) {
			if plain = plain && p.plain; !labels[p.label] {
				labels[p.label], s.probes = true, append(s.probes, probe{pattern: p})
			}
		}
	})
	other := slices.MinFunc(otherPaths, func(a, b string) int { return named[a] - named[b] })
	s.probes = append(s.probes, probe{pattern: pattern{sample: other}})
	for i := len(s.probes) - 1; i >= 0; i-- { // the commonest first, in case the steps run out
		p := &s.probes[i]
		p.ways = s.waysTo(p.sample)
		for _, w := range slices.Concat(p.ways, s.ways(s.errors, way{asked: p.sample})) {
			note(w)
		}
	}
	for _, g := range s.guards {
		if g.site == "" {
			g.site, g.appChecks = s.name, appChecks
		}
		g.unsure = g.unsure || !plain
		g.incomplete = g.incomplete || s.incomplete
	}
}

func note(w way) {
	for _, m := range w.met {
		m.reached, m.useful = true, m.useful || w.target != nil && w.target.kind != refusal
		m.identified = m.identified || m.named != 0
		m.beforePassword = m.beforePassword || m.named&(byAuthentication|byForwardAuth) == 0
		m.withForwardAuth = m.withForwardAuth || w.named&byForwardAuth != 0
		m.withPassword = m.withPassword || w.named&(byAuthentication|byForwardAuth) != 0 || w.plugin != "" || w.target != nil && w.target.kind == proxy
		if w.serves() && !slices.ContainsFunc(m.targets, w.target.same) {
			m.targets = append(m.targets, w.target)
		}
	}
	for _, g := range w.late {
		g.shadowed = true
	}
}
