package realm

import "slices"

// TakesTrustCodes implements operate.Guards.
func (s *Set) TakesTrustCodes(realm string) bool {
	return slices.ContainsFunc(s.Of(realm).throttles, func(t *Throttle) bool { return t.TakesTrustCodes })
}
