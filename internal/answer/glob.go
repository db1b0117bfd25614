package answer

import "strings"

// Matches reports whether all of s fits pattern, in which `*` is any text.
func Matches(pattern, s string) bool {
	first, last := strings.IndexByte(pattern, '*'), strings.LastIndexByte(pattern, '*')
	if first < 0 {
		return pattern == s
	}
	s, starts := strings.CutPrefix(s, pattern[:first])
	s, ends := strings.CutSuffix(s, pattern[last+1:])
	return starts && ends && occurs(pattern[first:last], s)
}

// occurs reports whether some stretch of s fits pattern. The earliest place for
// each piece is always the best, so there is no backtracking.
func occurs(pattern, s string) bool {
	for piece := range strings.SplitSeq(pattern, "*") {
		var found bool
		if _, s, found = strings.Cut(s, piece); !found {
			return false
		}
	}
	return true
}
