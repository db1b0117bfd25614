package answer

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// Pair is a header name or JSON path, and a pattern for its value.
type Pair struct{ Name, Pattern string }

// Condition holds when every part of it does. In patterns `*` stands for any
// text, and case matters.
type Condition struct {
	// Status lists codes, any of which will do; 1 to 5 stand for a class.
	Status []int
	// Headers must each have some value that matches.
	Headers []Pair
	// Cookies are patterns for the names of cookies that are set, not deleted.
	Cookies []string
	// NoCookies are patterns that no such cookie may match.
	NoCookies []string
	// Bodies must each occur in the first 16 KiB of the body.
	Bodies []string
	// JSON has dotted paths, with numbers for array elements. A bare `*` matches
	// anything but null, false and "", and nothing else matches an object or array.
	JSON []Pair
}

// Validate reports a condition that is empty or could never hold.
func (c Condition) Validate() error {
	if len(c.Status)+len(c.Headers)+len(c.Cookies)+len(c.NoCookies) == 0 && !c.readsBody() {
		return errors.New("the condition is empty: give a status, header, cookie, body or json")
	}
	for _, s := range c.Status {
		if (s < 1 || s > 5) && (s < 100 || s > 599) {
			return fmt.Errorf("status %d is neither a code from 100 to 599 nor a class", s)
		}
	}
	for _, h := range c.Headers {
		if h.Name == "" || strings.ContainsFunc(h.Name, func(r rune) bool { return r <= ' ' || r > '~' || r == ':' }) {
			return fmt.Errorf("%q is not a header name", h.Name)
		}
		if h.Pattern == "" {
			return fmt.Errorf("header %s has an empty pattern; * matches any value", h.Name)
		}
	}
	if slices.Contains(c.Cookies, "") || slices.Contains(c.NoCookies, "") {
		return errors.New("cookie has an empty pattern")
	}
	if slices.Contains(c.Bodies, "") {
		return errors.New("body has an empty pattern")
	}
	for _, j := range c.JSON {
		if slices.Contains(strings.Split(j.Name, "."), "") {
			return fmt.Errorf("json path %q has an empty step", j.Name)
		}
		if j.Pattern == "" {
			return fmt.Errorf("json %s has an empty pattern; * matches any value", j.Name)
		}
	}
	return nil
}

func (c Condition) readsBody() bool { return len(c.Bodies)+len(c.JSON) > 0 }

func (c Condition) headHolds(a Answer) bool {
	if len(c.Status) > 0 && !slices.Contains(c.Status, a.Status) && !slices.Contains(c.Status, a.Status/100) {
		return false
	}
	for _, h := range c.Headers {
		if !slices.ContainsFunc(a.Header.Values(h.Name), func(v string) bool { return Matches(h.Pattern, v) }) {
			return false
		}
	}
	for _, pattern := range c.Cookies {
		if !setsCookie(a, pattern) {
			return false
		}
	}
	return !slices.ContainsFunc(c.NoCookies, func(pattern string) bool { return setsCookie(a, pattern) })
}

// bodyHolds is false for an empty body if c reads it at all, even with `body *`.
func (c Condition) bodyHolds(text string) bool {
	if text == "" {
		return !c.readsBody()
	}
	for _, pattern := range c.Bodies {
		if !occurs(pattern, text) {
			return false
		}
	}
	for _, j := range c.JSON {
		if !hasJSON(text, j) {
			return false
		}
	}
	return true
}
