package widen

import (
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"

	"github.com/caddyauthguard/caddy-authguard/internal/request"
)

const matcherName = "authguard_missed"

// Missed matches the requests that a guard's own matcher does not, but was meant to: those whose path matched
// before a rewrite or matches after a leading "//x", and those with "." or ".." in the path that meet its other conditions.
type Missed struct {
	// The guard's own matcher set.
	Raw caddy.ModuleMap `json:"match" caddy:"namespace=http.matchers"`

	// Set is that set, and Rest the part of it that is not about the path.
	Set  caddyhttp.MatcherSet `json:"-"`
	Rest caddyhttp.MatcherSet `json:"-"`

	// namesPaths means that the set says which paths to guard, not only which to leave out.
	namesPaths bool
	// prefix is what the handle_path blocks around the guard strip. withPrefix means that the set has it all the same.
	prefix     string
	withPrefix bool
}

// CaddyModule implements caddy.Module.
func (Missed) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.matchers." + matcherName, New: func() caddy.Module { return new(Missed) }}
}

// Provision implements caddy.Provisioner.
func (m *Missed) Provision(ctx caddy.Context) error {
	if len(m.Raw) == 0 {
		return errors.New("match must hold the guard's own matchers")
	}
	for _, module := range ctx.Modules() {
		if block, ok := module.(*caddyhttp.Subroute); ok {
			m.prefix += Stripped(block.Routes)
		}
	}
	raw := maps.Clone(m.Raw)
	loaded, err := ctx.LoadModule(m, "Raw")
	if err != nil {
		return err
	}
	for name, matcher := range loaded.(map[string]any) {
		m.Set = append(m.Set, matcher)
		if !isAboutPath(name, raw[name]) {
			m.Rest = append(m.Rest, matcher)
		}
		m.namesPaths = m.namesPaths || namesPaths(name, raw[name])
		if patterns, ok := matcher.(*caddyhttp.MatchPath); ok {
			m.withPrefix = slices.ContainsFunc(*patterns, func(p string) bool { return IsBelow(p, m.prefix) })
		}
	}
	return nil
}

// IsBelow reports whether a pattern begins with a prefix and goes on. With /a/* inside handle_path /a/*,
// the app's own /a/ may be meant.
func IsBelow(pattern, prefix string) bool {
	rest, ok := cutPrefixFold(pattern, prefix+"/")
	return ok && prefix != "" && strings.Trim(rest, "*") != ""
}

// Stripped gives the prefix that a block takes off every path before it matches any, as handle_path does.
// Its routes may have been loaded or not.
func Stripped(routes caddyhttp.RouteList) (prefix string) {
	add := func(strip string) {
		if strip = strings.Trim(strip, "/"); strip != "" {
			prefix += "/" + strip
		}
	}
	for _, route := range routes {
		if len(route.MatcherSetsRaw)+len(route.MatcherSets) > 0 {
			break
		}
		for _, raw := range route.HandlersRaw {
			var h rewrite.Rewrite
			_ = json.Unmarshal(raw, &h) // no other handler has this field
			add(h.StripPathPrefix)
		}
		for _, handler := range route.Handlers {
			if h, ok := handler.(*rewrite.Rewrite); ok {
				add(h.StripPathPrefix)
			}
		}
	}
	return prefix
}

func cutPrefixFold(s, prefix string) (string, bool) {
	if len(s) < len(prefix) || !strings.EqualFold(s[:len(prefix)], prefix) {
		return s, false
	}
	return s[len(prefix):], true
}

// Earlier appends the paths, besides the present one, that Set is to be tried on.
func (m *Missed) Earlier(paths []string, asked, present string) []string {
	if rest := request.AfterHost(asked); rest != "" {
		paths = append(paths, rest)
	}
	if !m.namesPaths || asked == present {
		return paths
	}
	if m.prefix == "" {
		return append(paths, asked)
	}
	inside, ok := cutPrefixFold(caddyhttp.CleanPath(asked, true), m.prefix)
	if m.withPrefix || !ok { // uri strip_prefix also lets through a path without the prefix
		paths = append(paths, asked)
	}
	if ok && !strings.HasPrefix(inside, "/") {
		inside = "/" + inside
	}
	if ok && inside != present {
		paths = append(paths, inside)
	}
	return paths
}

// MatchWithError implements caddyhttp.RequestMatcherWithError.
func (m *Missed) MatchWithError(r *http.Request) (bool, error) {
	asked := r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request).URL
	meant, err := m.isMeant(r, asked)
	if !meant || err != nil {
		return false, err
	}
	met, err := m.Set.MatchWithError(r)
	return !met, err
}

// standIn is a request with another URL. Behind try_files every request needs one, so they are reused.
type standIn struct {
	request http.Request
	url     url.URL
}

var standIns = sync.Pool{New: func() any { return new(standIn) }}

func (m *Missed) isMeant(r *http.Request, asked *url.URL) (bool, error) {
	if request.HasDots(asked.Path) || r.URL.Path != asked.Path && request.HasDots(r.URL.Path) {
		return m.Rest.MatchWithError(r)
	}
	for _, path := range m.Earlier(make([]string, 0, 2), asked.Path, r.URL.Path) {
		s := standIns.Get().(*standIn)
		s.request, s.url = *r, *asked
		s.request.URL, s.url.Path = &s.url, path
		matches, err := m.Set.MatchWithError(&s.request)
		*s = standIn{}
		standIns.Put(s)
		if matches || err != nil {
			return matches, err
		}
	}
	return false, nil
}

var (
	_ caddy.Provisioner                 = (*Missed)(nil)
	_ caddyhttp.RequestMatcherWithError = (*Missed)(nil)
)
