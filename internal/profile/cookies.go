package profile

import (
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/caddyauthguard/caddy-authguard/internal/answer"
)

// The values of sealed cookies start with one of these, and go on in Base64 for URLs.
const (
	SealedAnonymous = "ag0."
	SealedSignIn    = "ag1."
)

// IsSealed reports whether a cookie's value looks like one that the gate has sealed.
func IsSealed(value string) bool {
	return strings.HasPrefix(value, SealedSignIn) || strings.HasPrefix(value, SealedAnonymous)
}

// Kind says what a cookie is to the gate. A later kind outranks an earlier.
type Kind uint8

// The kinds.
const (
	Ordinary Kind = iota
	Dependent
	Session
)

// Cookies tells an app's session cookies from the rest, under every spelling that the app might read as theirs.
type Cookies struct{ session, dependent, unsealed names }

// KindOf takes a cookie's name.
func (c *Cookies) KindOf(name string) (kind Kind) {
	eachSpelling(name, func(folded string) {
		switch {
		case c.unsealed.have(folded):
		case c.session.have(folded):
			kind = Session
		case c.dependent.have(folded):
			kind = max(kind, Dependent)
		}
	})
	return kind
}

// In reports whether some parser could find a sealed kind of cookie in one name=value of a Cookie header.
func (c *Cookies) In(pair string) bool {
	return anyName(pair, func(name string) bool { return c.KindOf(name) != Ordinary })
}

// anyName tries each name that some parser would find in a pair. Some end a cookie at a comma, a blank
// or a quote as well as at a semicolon, and some skip a leading "=".
func anyName(pair string, found func(name string) bool) bool {
	name, rest, more := strings.Cut(pair, "=")
	if found(name) {
		return true
	}
	nameless := strings.TrimFunc(name, isSeparator) == ""
	for piece := name; more; piece, rest, more = strings.Cut(rest, "=") {
		piece = strings.TrimRightFunc(piece, isSeparator)
		if start := lastWord(piece); piece != "" && (start > 0 || nameless) && found(piece[start:]) {
			return true
		}
	}
	return false
}

func isSeparator(r rune) bool { return r <= ' ' || r >= 0x7f || r == ',' || r == '"' }

func lastWord(text string) (start int) {
	for start = len(text); start > 0 && !isSeparator(rune(text[start-1])); {
		start--
	}
	return start
}

// eachSpelling folds a name in each way that an app might read it: whole, and cut at a bracket or a NUL, as PHP does.
func eachSpelling(name string, visit func(folded string)) {
	if strings.ContainsAny(name, "%+") {
		name = unescape(name)
	}
	readings := []string{name}
	if strings.ContainsFunc(name, func(r rune) bool { return r >= utf8.RuneSelf }) { // in which the Kelvin sign is a k
		readings = append(readings, strings.ToLower(strings.ToUpper(norm.NFKC.String(name))))
	}
	for _, reading := range readings {
		visit(fold(reading, false))
		if i := strings.IndexAny(reading, "[\x00"); i > 0 {
			visit(fold(reading[:i], false))
		}
	}
}

// unescape leaves bad escapes as they are.
func unescape(text string) string {
	var out []byte
	for i := 0; i < len(text); i++ {
		c := text[i]
		if c == '+' {
			c = ' '
		} else if c == '%' && i+2 < len(text) {
			if code, err := strconv.ParseUint(text[i+1:i+3], 16, 8); err == nil {
				c, i = byte(code), i+2
			}
		}
		out = append(out, c)
	}
	return string(out)
}

// fold gives small letters and digits, with "_" for any other character.
func fold(name string, isPattern bool) string {
	return strings.Map(func(r rune) rune {
		switch {
		case 'A' <= r && r <= 'Z':
			return r + 'a' - 'A'
		case 'a' <= r && r <= 'z', '0' <= r && r <= '9', r == '*' && isPattern:
			return r
		}
		return '_'
	}, strings.TrimFunc(name, isSeparator))
}

// names is folded patterns for the names of cookies.
type names []string

func (e *errorList) names(patterns []string) (folded names) {
	for _, p := range patterns {
		if p == "" || strings.ContainsFunc(p, isSeparator) || strings.ContainsAny(p, "=;") {
			e.add(fmt.Errorf("%q is not the name of a cookie", p))
		}
		folded = append(folded, fold(p, true))
	}
	return folded
}

func (ns names) have(folded string) bool {
	return slices.ContainsFunc(ns, func(pattern string) bool { return answer.Matches(pattern, folded) })
}

func (ns names) spell(name string) (found bool) {
	eachSpelling(name, func(folded string) { found = found || ns.have(folded) })
	return found
}

func (ns names) overlap(other names) bool {
	return slices.ContainsFunc(other, ns.have) || slices.ContainsFunc(ns, other.have)
}

// RewriteCookies puts what rewrite gives in place of each name=value of the Cookie headers. "" removes one.
func RewriteCookies(h http.Header, rewrite func(pair string) string) {
	var room [16]string
	kept, changed := room[:0], false
	for _, line := range h["Cookie"] {
		for pair := range strings.SplitSeq(line, ";") {
			pair = strings.Trim(pair, " \t")
			rewritten := rewrite(pair)
			changed = changed || rewritten != pair
			if rewritten != "" {
				kept = append(kept, rewritten)
			}
		}
	}
	if changed && len(kept) == 0 {
		delete(h, "Cookie")
	} else if changed {
		h["Cookie"] = append(h["Cookie"][:0], strings.Join(kept, "; "))
	}
}

// Strip takes from an attempt whatever could pass for a right password.
func (r *Route) Strip(h http.Header) {
	for _, name := range r.StripHeader {
		h.Del(name)
	}
	loses := func(name string) bool {
		return r.strip.spell(name) || r.session != nil && r.session.KindOf(name) != Ordinary && !r.keep.spell(name)
	}
	RewriteCookies(h, func(pair string) string {
		if !r.leavesToGate(pair) && anyName(pair, loses) {
			return ""
		}
		return pair
	})
}

// leavesToGate reports whether a cookie is a gate's own, or sealed and on a login, where the gate opens only what is no one's.
func (r *Route) leavesToGate(pair string) bool {
	name, value, _ := strings.Cut(pair, "=")
	name = strings.TrimPrefix(strings.TrimPrefix(name, "__Host-"), "__Secure-")
	return name != "" && !strings.ContainsFunc(pair, isSeparator) &&
		(strings.HasPrefix(name, "authguard_") || r.Login && IsSealed(value))
}
