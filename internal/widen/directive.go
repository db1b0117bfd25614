// Package widen makes a guard run on the requests that its path matcher was meant for, but misses: those that
// were rewritten before it, and those with dot segments. A handler never sees what its matcher missed, so the
// Caddyfile adapter gives the guard a second route.
package widen

import (
	"encoding/json"
	"reflect"
	"regexp"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
)

// RegisterGuard is httpcaddyfile.RegisterHandlerDirective for a guard.
func RegisterGuard(name string, parse httpcaddyfile.UnmarshalHandlerFunc) {
	httpcaddyfile.RegisterDirective(name, func(h httpcaddyfile.Helper) ([]httpcaddyfile.ConfigValue, error) {
		h.Next()
		token := ""
		if h.NextArg() {
			token = h.Val()
			h.Prev()
		}
		set, err := h.ExtractMatcherSet()
		if err != nil {
			return nil, err
		}
		guard, err := parse(h)
		if err != nil {
			return nil, err
		}
		// The first route stays as it is written, so that Caddy sorts it as ever.
		routes := h.NewRoute(set, guard)
		if !goesByPath(set) || mayShareRewrite(h, token, set) {
			return routes, nil
		}
		// The shortest path sorts the second route after the directive's others.
		missed := caddy.ModuleMap{"path": json.RawMessage(`["*"]`), matcherName: h.JSON(Missed{Raw: set})}
		return append(routes, h.NewRoute(missed, guard)...), nil
	})
}

var mentionsPath = regexp.MustCompile(`"(path|path_regexp|file|url_pattern)":|\b(path|path_regexp|file|url_pattern)\(|\{http\.request\.(orig_)?uri(\.path[^}]*)?\}`)

func isAboutPath(name string, config json.RawMessage) bool {
	switch name {
	case "path", "path_regexp", "file", "url_pattern":
		return true
	case "not", "expression", "vars", "vars_regexp":
		return mentionsPath.Match(config)
	}
	return false
}

var (
	callsPath = regexp.MustCompile(`\b(path|path_regexp)\(`)
	negates   = regexp.MustCompile(`![^=]`)
)

// namesPaths reports whether a matcher says which paths to guard. An expression with a "!" may say which to leave out.
func namesPaths(name string, config json.RawMessage) bool {
	return name == "path" || name == "path_regexp" || name == "expression" && callsPath.Match(config) && !negates.Match(config)
}

func goesByPath(set caddy.ModuleMap) bool {
	for name, config := range set {
		if isAboutPath(name, config) {
			return true
		}
	}
	return false
}

// mayShareRewrite reports whether the site may have a `uri` or `method` line with the guard's own matcher. Caddy joins
// neighbours with one matcher into one route. A second route would part them, and a basic_auth after it would then
// be matched against the changed request, and skipped. Such a guard stays as it is, and the survey reports what it misses.
func mayShareRewrite(h httpcaddyfile.Helper, matcher string, set caddy.ModuleMap) bool {
	paths := strings.ToLower(string(set["path"]) + string(set["path_regexp"]))
	for _, words := range siteLines(h) {
		last := len(words) - 1
		for i, word := range words[:last] {
			if (word == "uri" || word == "method") && words[i+1] == matcher {
				return true
			}
		}
		// Caddy has cut the matcher out of a line that it has read, which leaves the last word there twice.
		hadMatcher := (words[0] == "uri" || words[0] == "method") && last > 1 && words[last] == words[last-1]
		if hadMatcher && paths != "" && words[1] != "query" && (words[1] != "strip_prefix" || strings.Contains(paths, strings.ToLower(words[last]))) {
			return true
		}
	}
	return false
}

// siteLines gives the words of each directive in the site's block, for which Caddy offers no method.
func siteLines(h httpcaddyfile.Helper) (lines [][]string) {
	block := reflect.ValueOf(h).FieldByName("parentBlock")
	if !block.IsValid() {
		return nil
	}
	for _, segment := range block.FieldByName("Segments").Seq2() {
		var words []string
		for _, token := range segment.Seq2() {
			words = append(words, token.FieldByName("Text").String())
		}
		if len(words) > 0 {
			lines = append(lines, words)
		}
	}
	return lines
}
