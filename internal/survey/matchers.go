package survey

import (
	"encoding/json"
	"regexp/syntax"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddyauthguard/caddy-authguard/internal/widen"
)

// asWritten gives the second route of a widened guard the matchers of its first.
func asWritten(sets caddyhttp.MatcherSets) caddyhttp.MatcherSets {
	for _, set := range sets {
		for _, m := range set {
			if missed, ok := m.(*widen.Missed); ok && len(sets) == 1 {
				return caddyhttp.MatcherSets{missed.Set}
			}
		}
	}
	return sets
}

func eachMatcher(sets caddyhttp.MatcherSets, negatedToo bool, visit func(caddy.Module)) {
	for _, set := range sets {
		for _, m := range set {
			if not, ok := m.(*caddyhttp.MatchNot); !ok {
				visit(m.(caddy.Module))
			} else if negatedToo {
				eachMatcher(not.MatcherSets, true, visit)
			}
		}
	}
}

// keyOf is the same for matchers that are configured alike.
func (s *server) keyOf(m caddy.Module) string {
	if not, ok := m.(*caddyhttp.MatchNot); ok {
		return "not" + s.keyOfSets(not.MatcherSets)
	}
	if s.keys[m] == "" {
		config, _ := json.Marshal(m) // it came from JSON
		s.keys[m] = caddy.GetModuleName(m) + string(config)
	}
	return s.keys[m]
}

func (s *server) keyOfSets(sets caddyhttp.MatcherSets) (key string) {
	for _, set := range sets {
		var keys []string
		for _, m := range set {
			keys = append(keys, s.keyOf(m.(caddy.Module)))
		}
		slices.Sort(keys)
		key += "(" + strings.Join(keys, ",") + ")"
	}
	return key
}

// pattern is a path matcher's, as a client would see it.
type pattern struct {
	// text is as written, and label has the prefix that its block strips. sample is a path that it matches.
	text, prefix, label, sample string
	// exact means that it has no wildcard, and plain that it has at most one, at its end.
	exact, plain bool
}

func patternsOf(sets caddyhttp.MatcherSets, prefix string, negatedToo bool) (patterns []pattern) {
	eachMatcher(sets, negatedToo, func(m caddy.Module) {
		switch m := m.(type) {
		case *caddyhttp.MatchPath:
			for _, text := range *m {
				patterns = append(patterns, newPattern(text, prefix))
			}
		case *caddyhttp.MatchPathRE:
			var sample strings.Builder
			if re, err := syntax.Parse(m.Pattern, syntax.Perl); err == nil {
				writeSample(&sample, re)
			}
			patterns = append(patterns, pattern{text: m.Pattern, label: "paths like " + m.Pattern, sample: prefix + rooted(sample.String())})
		}
	})
	return patterns
}

func newPattern(text, prefix string) pattern {
	stem, open := strings.CutSuffix(text, "*")
	p := pattern{text: text, prefix: prefix, plain: !strings.ContainsAny(stem, "*?[{%")}
	p.exact = p.plain && !open
	if widen.IsBelow(text, prefix) {
		prefix = ""
	}
	if open {
		stem = below(stem)
	}
	if prefix != "" {
		text = rooted(text)
	}
	p.label, p.sample = prefix+text, prefix+rooted(strings.NewReplacer("*", "x", "?", "x").Replace(stem))
	return p
}

func below(path string) string { return strings.TrimSuffix(path, "/") + "/x" }

func rooted(path string) string { return "/" + strings.TrimPrefix(path, "/") }

// slipIn finds a pattern that repeats the prefix which its block has stripped.
func slipIn(patterns []pattern) pattern {
	for _, p := range patterns {
		rest, repeats := strings.CutPrefix(p.text, strings.ToLower(p.prefix))
		if repeats && p.prefix != "" && (rest == "" || rest[0] == '/' || rest[0] == '*') {
			return p
		}
	}
	return pattern{}
}

// writeSample writes a short text that re is likely to match.
func writeSample(to *strings.Builder, re *syntax.Regexp) {
	switch re.Op {
	case syntax.OpLiteral:
		text := string(re.Rune)
		if re.Flags&syntax.FoldCase != 0 {
			text = strings.ToLower(text)
		}
		to.WriteString(text)
	case syntax.OpAnyChar, syntax.OpAnyCharNotNL:
		to.WriteByte('x')
	case syntax.OpCharClass:
		if len(re.Rune) > 0 {
			to.WriteRune(max(re.Rune[len(re.Rune)-2], min('x', re.Rune[len(re.Rune)-1])))
		}
	case syntax.OpCapture, syntax.OpPlus, syntax.OpAlternate:
		writeSample(to, re.Sub[0])
	case syntax.OpRepeat:
		for range re.Min {
			writeSample(to, re.Sub[0])
		}
	case syntax.OpConcat:
		for _, sub := range re.Sub {
			writeSample(to, sub)
		}
	}
}
