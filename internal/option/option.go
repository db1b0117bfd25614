// Package option holds the checks that options of every kind share.
package option

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
)

const longestSpan = 3650 * 24 * time.Hour

var plainName = regexp.MustCompile(`^[^\s{}*\p{C}]{1,253}$`)

// IsName reports whether a realm or an action may be called so.
func IsName(text string) bool { return plainName.MatchString(text) }

// Span vets a length of time.
func Span(what string, d time.Duration) error {
	if d < time.Millisecond || d > longestSpan {
		return fmt.Errorf("%s must be from 1ms to 3650d", what)
	}
	return nil
}

// OptionalSpan takes zero for the default.
func OptionalSpan(what string, d time.Duration) error {
	if d == 0 {
		return nil
	}
	return Span(what, d)
}

// Choice takes "" for the default.
func Choice(option, value string, allowed ...string) error {
	if value != "" && !slices.Contains(allowed, value) {
		return fmt.Errorf("%s must be one of %s, not %q", option, strings.Join(allowed, ", "), value)
	}
	return nil
}
