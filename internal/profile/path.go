package profile

import (
	"fmt"
	"net/url"
	gopath "path"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/answer"
)

// Target is a request's path in every way that the app might read it: as asked for and as
// rewritten, raw and cleaned, with and without a last slash. All lack the app's prefix.
type Target struct {
	// Clean means that no server could take the path for another.
	Clean bool

	readings [6]reading
	count    int
	queries  [2]string
}

type reading struct{ text, lower string }

// NewTarget takes the URL as the client asked for it, the URL as it is now, and a prefix that CheckPrefix accepts.
func NewTarget(asked, now *url.URL, prefix string) (t Target) {
	t.Clean, t.queries = t.add(asked, prefix), [2]string{asked.RawQuery, now.RawQuery}
	if now.Path != asked.Path {
		t.add(now, prefix)
	}
	return t
}

func (t *Target) add(u *url.URL, prefix string) (clean bool) {
	cleaned := cleanPath(u.Path)
	for _, p := range [...]string{u.Path, cleaned, strings.TrimSuffix(cleaned, "/")} {
		if n := len(prefix); n > 0 && len(p) >= n && strings.EqualFold(p[:n], prefix) && (len(p) == n || p[n] == '/') {
			p = p[n:]
		}
		if p == "" {
			p = "/"
		}
		if !slices.ContainsFunc(t.readings[:t.count], func(r reading) bool { return r.text == p }) {
			t.readings[t.count] = reading{p, strings.ToLower(p)}
			t.count++
		}
	}
	raw := strings.ToLower(u.RawPath)
	return cleaned == u.Path && !strings.Contains(raw, "%2f") && !strings.Contains(raw, "%2e") &&
		!strings.ContainsFunc(u.Path, func(r rune) bool { return r < ' ' || r == '%' || r == '#' || r == '?' })
}

var parameters = regexp.MustCompile(`;[^/]*`)

// cleanPath resolves what some server does: backslashes, ";parameters", dots and double slashes.
func cleanPath(p string) string {
	if strings.ContainsAny(p, `\;`) {
		p = parameters.ReplaceAllString(strings.ReplaceAll(p, `\`, "/"), "")
	}
	switch cleaned := gopath.Clean(p); {
	case cleaned == "/" || !strings.HasSuffix(p, "/"):
		return cleaned
	case len(p) == len(cleaned)+1 && strings.HasPrefix(p, cleaned):
		return p
	default:
		return cleaned + "/"
	}
}

// CheckPrefix vets the path that an app is served under, which may be empty.
func CheckPrefix(prefix string) error {
	if prefix != "" && (prefix[0] != '/' || gopath.Clean(prefix) != prefix || prefix == "/" || strings.ContainsAny(prefix, "*?#{%")) {
		return fmt.Errorf("prefix takes a plain path with no last slash, such as /git, not %q", prefix)
	}
	return nil
}

// path is a pattern in lower case with what the query must hold, or else a regexp.
type path struct {
	pattern string
	query   url.Values
	regexp  *regexp.Regexp
}

// Paths matches if any of them does.
type Paths []path

func (e *errorList) paths(texts ...string) (paths Paths) {
	for _, text := range texts {
		pattern, rawQuery, _ := strings.Cut(text, "?")
		query, err := url.ParseQuery(rawQuery)
		if err != nil || !strings.HasPrefix(pattern, "/") && !strings.HasPrefix(pattern, "*") {
			e.add(fmt.Errorf("%q is not a path: it starts with / or *, and may end in ?key=value", text))
		}
		paths = append(paths, path{pattern: strings.ToLower(pattern), query: query})
	}
	return paths
}

// Match reports whether some reading of the target has one of the paths.
func (ps Paths) Match(t *Target) bool { return ps.matchExcept(t, nil) }

// Match reports whether some reading of the target is on the route.
func (r *Route) Match(t *Target) bool { return r.paths.matchExcept(t, r.except) }

func (ps Paths) matchExcept(t *Target, except Paths) bool {
	for _, r := range t.readings[:t.count] {
		if ps.have(t, r) && !except.have(t, r) {
			return true
		}
	}
	return false
}

func (ps Paths) have(t *Target, r reading) bool {
	for i := range ps {
		p := &ps[i]
		if p.regexp != nil && p.regexp.MatchString(r.text) ||
			p.regexp == nil && answer.Matches(p.pattern, r.lower) && (p.holdsIn(t.queries[0]) || p.holdsIn(t.queries[1])) {
			return true
		}
	}
	return false
}

func (p *path) holdsIn(rawQuery string) bool {
	if len(p.query) == 0 || rawQuery == "" {
		return len(p.query) == 0
	}
	sent, _ := url.ParseQuery(strings.ReplaceAll(rawQuery, ";", "&")) // the pairs that can be read still count
	for key, values := range p.query {
		if !slices.ContainsFunc(sent[key], func(value string) bool { return answer.Matches(values[0], value) }) {
			return false
		}
	}
	return true
}
