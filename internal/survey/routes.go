package survey

import (
	"encoding/json"
	"net/http"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"

	"github.com/caddyauthguard/caddy-authguard/internal/widen"
)

// route is one of Caddy's, with only the handlers that bear on who gets where.
type route struct {
	sets     caddyhttp.MatcherSets
	group    string
	terminal bool
	steps    []step
	// prefix is what the blocks around the route strip from a path.
	prefix string
}

// step is one handler. One field is set.
type step struct {
	routes  []*route
	guard   *guard
	rewrite *rewriting
	names   identity
	root    string
	// plugin is a handler that we know nothing of. It may name the user, and it may answer.
	plugin string
	target *target
}

type rewriting struct {
	*rewrite.Rewrite
	// isMount means that it only strips a prefix from all of a block's paths, as handle_path does.
	isMount bool
}

// identity says what has named the user.
type identity uint8

const (
	byAuthentication identity = 1 << iota
	byForwardAuth
	byOther // perhaps
)

// target is a handler that answers.
type target struct {
	kind targetKind
	// name is for the report, and upstreams for telling whether two proxies lead to one app.
	name      string
	upstreams []string
	// root is where a file server looks, if it says so itself.
	root string
	// fixedURI means that the proxy sends every request to one URI. passes means that it may leave the answer to the next handler.
	fastCGI, fixedURI, passes bool
}

type targetKind uint8

const (
	refusal targetKind = iota
	redirect
	content
	files
	proxy
)

func (t *target) same(other *target) bool {
	return t.name == other.name || slices.ContainsFunc(t.upstreams, func(u string) bool { return slices.Contains(other.upstreams, u) })
}

// guard is one line of the configuration, and what the walks have found out about it.
type guard struct {
	Guard
	// copies has the handlers that Caddy made of the line.
	copies []*Guard
	// top is the top-level route that it is in. paths are the patterns that lead to it.
	top     *route
	paths   []pattern
	matched bool
	// hosts is the key of the innermost host matcher on the way.
	hosts string
	// slip is a pattern of its own that repeats the prefix of its block.
	slip pattern

	site string
	// incomplete means that some ways were not followed, so that nothing can be said of all of them.
	incomplete                               bool
	reached, shadowed, useful                bool
	identified, beforePassword, unsure       bool
	appChecks, withForwardAuth, withPassword bool
	targets                                  []*target
}

// scope is what the blocks around a route have in common.
type scope struct {
	top    *route
	prefix string
	paths  []pattern
	// matched means that more than a host is matched on the way, and hasMatcher that the route itself has any.
	matched, hasMatcher bool
	hosts               string
	invoked             []string
}

// server is one of Caddy's, in the form that is walked.
type server struct {
	*caddyhttp.Server
	describe       Describe
	routes, errors []*route
	guards         []*guard
	hosts          []string
	keys           map[caddy.Module]string
}

func newServer(s *caddyhttp.Server, describe Describe) *server {
	srv := &server{Server: s, describe: describe, keys: map[caddy.Module]string{}}
	srv.routes = srv.read(s.Routes, scope{})
	if s.Errors != nil {
		srv.errors = srv.read(s.Errors.Routes, scope{})
	}
	return srv
}

func (s *server) read(list caddyhttp.RouteList, outer scope) (routes []*route) {
	lines := map[string]*guard{} // a widened guard has two routes
	for _, from := range list {
		r := &route{sets: from.MatcherSets, group: from.Group, terminal: from.Terminal, prefix: outer.prefix}
		written := asWritten(from.MatcherSets)
		own, in := patternsOf(written, outer.prefix, false), outer
		in.hasMatcher = len(written) > 0
		if in.top == nil {
			in.top = r
		}
		if len(own) > 0 {
			in.paths = own
		}
		eachMatcher(written, true, func(m caddy.Module) {
			hosts, isHost := m.(*caddyhttp.MatchHost)
			if isHost {
				s.hosts, in.hosts = append(s.hosts, *hosts...), s.keyOf(m)
			}
			in.matched = in.matched || !isHost
		})
		for _, h := range from.Handlers {
			if described := s.describe(h); described != nil {
				key := string(described.Kind) + described.ID + s.keyOfSets(written)
				if lines[key] == nil {
					lines[key] = &guard{Guard: *described, top: in.top, paths: in.paths, matched: in.matched, hosts: in.hosts, slip: slipIn(own)}
					s.guards = append(s.guards, lines[key])
				}
				lines[key].copies = append(lines[key].copies, described)
				r.steps = append(r.steps, step{guard: lines[key]})
			} else if st, matters := s.stepOf(h, in); matters {
				r.steps = append(r.steps, st)
			}
		}
		if len(r.steps) > 0 || r.terminal || r.group != "" {
			routes = append(routes, r)
		}
	}
	return routes
}

func (s *server) stepOf(handler caddyhttp.MiddlewareHandler, in scope) (st step, matters bool) {
	switch h := handler.(type) {
	case *caddyhttp.Subroute:
		in.prefix += widen.Stripped(h.Routes)
		st.routes = s.read(h.Routes, in)
		return st, len(st.routes) > 0
	case *caddyhttp.Invoke:
		if named := s.NamedRoutes[h.Name]; named != nil && !slices.Contains(in.invoked, h.Name) {
			in.invoked = append(slices.Clip(in.invoked), h.Name)
			st.routes = s.read(caddyhttp.RouteList{*named}, in)
		}
		return st, len(st.routes) > 0
	case *rewrite.Rewrite:
		onlyStrips := h.URI == "" && h.StripPathSuffix == "" && len(h.URISubstring)+len(h.PathRegexp) == 0
		return step{rewrite: &rewriting{h, onlyStrips && !in.hasMatcher}}, true
	case *caddyhttp.VarsMiddleware:
		_, namesUser := (*h)["http.auth.user.id"]
		if root, ok := (*h)["root"].(string); ok && !namesUser {
			return step{root: root}, true
		}
		return step{names: byOther}, namesUser
	case *reverseproxy.Handler:
		if isForwardAuth(h) {
			return step{names: byForwardAuth}, true
		}
		return step{target: proxyTarget(h)}, true
	case *fileserver.FileServer:
		return step{target: &target{kind: files, name: "files", root: strings.TrimPrefix(h.Root, "{http.vars.root}"), passes: h.PassThru}}, true
	case *caddyhttp.StaticError:
		return step{target: &target{name: "error"}}, true
	case *caddyhttp.StaticResponse:
		return step{target: staticTarget(h)}, string(h.StatusCode) != strconv.Itoa(http.StatusEarlyHints)
	}
	switch name := caddy.GetModuleName(handler); {
	case name == "authentication":
		return step{names: byAuthentication}, true
	case name == "metrics":
		return step{target: &target{kind: content, name: name}}, true
	case name == "acme_server", !strings.HasPrefix(reflect.Indirect(reflect.ValueOf(handler)).Type().PkgPath(), "github.com/caddyserver/caddy/"):
		return step{plugin: name}, true
	}
	return st, false
}

// isForwardAuth finds a proxy whose answer only sets headers, after which the request goes on.
func isForwardAuth(h *reverseproxy.Handler) bool {
	answers := func(h caddyhttp.MiddlewareHandler) bool {
		return !slices.Contains([]string{"vars", "headers"}, caddy.GetModuleName(h))
	}
	return slices.ContainsFunc(h.HandleResponse, func(response caddyhttp.ResponseHandler) bool {
		return len(response.Routes) > 0 && !slices.ContainsFunc(response.Routes, func(r caddyhttp.Route) bool { return slices.ContainsFunc(r.Handlers, answers) })
	})
}

var loopback = strings.NewReplacer("tcp/", "", "localhost:", ":", "127.0.0.1:", ":", "[::1]:", ":")

func proxyTarget(h *reverseproxy.Handler) *target {
	t := &target{kind: proxy, fastCGI: caddy.GetModuleName(h.Transport) == "fastcgi", fixedURI: h.Rewrite != nil && isFixed(h.Rewrite.URI)}
	var dials []string
	for _, u := range h.Upstreams {
		dials, t.upstreams = append(dials, u.Dial), append(t.upstreams, loopback.Replace(strings.ToLower(u.Dial)))
	}
	if h.DynamicUpstreams != nil {
		config, _ := json.Marshal(h.DynamicUpstreams) // it came from JSON
		dials = append(dials, "dynamic "+string(config))
	}
	t.name = strings.Join(dials, ", ")
	return t
}

// isFixed reports whether a rewrite leaves nothing of the client's path.
func isFixed(uri string) bool {
	return strings.HasPrefix(uri, "/") && !strings.Contains(uri, "{http.request.") && !strings.Contains(uri, "{http.regexp.")
}

func staticTarget(h *caddyhttp.StaticResponse) *target {
	switch status := string(h.StatusCode); {
	case h.Abort, strings.HasPrefix(status, "4"), strings.HasPrefix(status, "5"):
		return &target{name: "respond"}
	case strings.HasPrefix(status, "3"):
		return &target{kind: redirect, name: "redir"}
	}
	return &target{kind: content, name: "a fixed answer"}
}

// eachStep visits the routes in order, with those inside them.
func eachStep(routes []*route, visit func(*route, step)) {
	for _, r := range routes {
		visit(r, step{})
		for _, st := range r.steps {
			visit(r, st)
			eachStep(st.routes, visit)
		}
	}
}
