package realm

import "slices"

// GatedRealms gives the names and patterns of the gates that are on, sorted.
func (s *Set) GatedRealms() (names []string) {
	for _, g := range s.gates {
		names = append(names, g.Names.List...)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// HasGate implements operate.Guards.
func (s *Set) HasGate(realm string) bool { return len(s.Of(realm).gates) > 0 }

// Claimable implements operate.Guards. Where a placeholder gives the address for mailed codes, it goes by the worst case: that it is empty.
func (s *Set) Claimable(realm, name string) bool {
	return s.HasGate(realm) && !slices.ContainsFunc(s.Of(realm).gates, func(g *Gate) bool { return g.Plan(realm, name).Invite })
}

// CountsFailures implements operate.Guards.
func (s *Set) CountsFailures(realm, action string) bool {
	r := s.Of(realm)
	return slices.ContainsFunc(r.throttles, func(t *Throttle) bool { return !t.CountAll && t.Plans.Of(realm, "").Action == action }) ||
		slices.ContainsFunc(r.gates, func(g *Gate) bool { return g.Plan(realm, "").Others.Action == action })
}
