package survey

import (
	"slices"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/check"
)

const someRequests = ", for some requests only"

func (s *site) report() check.Site {
	report := check.Site{
		Name: s.name, Hosts: s.hosts, Incomplete: s.incomplete,
		Throttled: s.lines(guarded(Throttle)), Gated: s.lines(guarded(Gate)), Open: s.lines(open),
	}
	for _, g := range s.guards {
		for _, form := range g.Logins {
			if form.Path == "" && len(g.paths) > 0 {
				form.Path = strings.TrimSuffix(g.paths[0].sample, "/x")
			}
			report.Logins = append(report.Logins, form)
		}
	}
	return report
}

// lines lists the probes that have details. It leaves out a probe that only repeats what holds around it.
func (s *site) lines(detailsOf func([]way) []string) []check.Line {
	details := make([][]string, len(s.probes))
	for i, p := range s.probes {
		details[i] = detailsOf(p.ways)
	}
	paths, order, rest := map[string][]string{}, []string{}, "everything"
	for i, p := range s.probes {
		label := p.label
		switch {
		case label == "":
			label = rest
		case slices.Equal(details[i], details[s.around(p)]):
			continue
		default:
			rest = "everything else"
		}
		for _, detail := range details[i] {
			if paths[detail] == nil {
				order = append(order, detail)
			}
			paths[detail] = append(paths[detail], label)
		}
	}
	lines := []check.Line{}
	for _, detail := range order {
		lines = append(lines, check.Line{Paths: strings.Join(paths[detail], ", "), Detail: detail})
	}
	return lines
}

// around gives the probe with the narrowest pattern that takes in all of p's, which may be the last.
func (s *site) around(p probe) int {
	found := len(s.probes) - 1
	for i, other := range s.probes {
		stem, isWide := strings.CutSuffix(other.label, "*")
		if isWide && other.label != p.label && strings.HasPrefix(p.label, stem) && len(other.label) > len(s.probes[found].label) {
			found = i
		}
	}
	return found
}

func guarded(kind Kind) func([]way) []string {
	return func(ways []way) (details []string) {
		for _, w := range ways {
			for _, m := range w.met {
				if m.Kind != kind || m.Off {
					continue
				}
				detail := m.Detail
				if slices.ContainsFunc(ways, func(other way) bool { return other.serves() && !other.meets(m.is) }) {
					detail += someRequests
				}
				details = append(details, detail)
			}
		}
		return sortedSet(details)
	}
}

func open(ways []way) (details []string) {
	someGated := slices.ContainsFunc(ways, way.gated)
	for _, w := range ways {
		if !w.serves() || w.gated() {
			continue
		}
		detail := w.target.name
		if w.named&(byAuthentication|byForwardAuth) != 0 {
			detail += ", behind a password alone"
		} else if w.meets((*guard).isForm) {
			detail += ", with no password unless the app asks for one"
		}
		if w.meets(func(g *guard) bool { return g.Kind == Gate }) {
			detail += ", as its gate has mode off"
		}
		if someGated {
			detail += someRequests
		}
		details = append(details, detail)
	}
	return sortedSet(details)
}

func sortedSet(list []string) []string {
	slices.Sort(list)
	return slices.Compact(list)
}
