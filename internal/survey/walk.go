package survey

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"

	"github.com/caddyauthguard/caddy-authguard/internal/request"
	"github.com/caddyauthguard/caddy-authguard/internal/widen"
)

// These bound what a site adds to a load. Each condition that a path does not decide can double the ways.
const (
	stepsPerSite = 300_000
	waysPerPath  = 256
)

// way is one way that a request for a path can go.
type way struct {
	asked, path string
	// assumed has the conditions that the path does not decide, such as a header, and how they were taken.
	assumed []assumption
	groups  []string
	// file is what the last file matcher found, and root is where files are served from.
	file, root string
	// unchanged makes it skip every rewrite but that of handle_path.
	unchanged bool
	// rewritten means that it met one of those, and fixed that one left nothing of the path.
	rewritten, fixed bool

	named  identity
	plugin string
	met    []meeting
	target *target
	// late has the guards that come after the target.
	late []*guard
}

type assumption struct {
	key           string
	holds, isFile bool
}

// meeting is a guard on a way, and what had named the user by then.
type meeting struct {
	*guard
	named identity
}

func (w way) meets(test func(*guard) bool) bool {
	return slices.ContainsFunc(w.met, func(m meeting) bool { return test(m.guard) })
}

func (w way) gated() bool { return w.meets((*guard).isGate) }

func (w way) serves() bool { return w.target != nil && w.target.kind >= content }

// servedFrom gives the folder of the files that the way serves, if it does.
func (w way) servedFrom() (folder string, isFiles bool) {
	if w.target == nil || w.target.kind != files {
		return "", false
	}
	return cmp.Or(w.target.root, w.root), true
}

func (g *guard) isGate() bool { return g.Kind == Gate && !g.Off }

func (g *guard) isForm() bool { return g.Kind == Form }

func (g *guard) is(other *guard) bool { return g == other }

// walker follows requests through one host's routes, with Caddy's own matchers and rewrites.
type walker struct {
	*server
	request *http.Request
	asked   *url.URL
	repl    *caddy.Replacer
	// These count down. incomplete means that one has run out.
	stepsLeft, waysLeft int
	incomplete          bool
}

func newWalker(s *server, host string) *walker {
	k := &walker{server: s, asked: new(url.URL), stepsLeft: stepsPerSite}
	ctx := context.WithValue(context.Background(), caddyhttp.OriginalRequestCtxKey, http.Request{Method: http.MethodGet, URL: k.asked})
	ctx = context.WithValue(ctx, caddyhttp.VarsCtxKey, map[string]any{})
	k.request = (&http.Request{Method: http.MethodGet, Host: host, URL: new(url.URL), Header: http.Header{}, Body: http.NoBody}).WithContext(ctx)
	k.repl = caddyhttp.NewTestReplacer(k.request)
	return k
}

// ways gives every way from a start, which has at least the path that is asked for.
func (k *walker) ways(routes []*route, start way) (all []way) {
	start.path, k.asked.Path, k.waysLeft = start.asked, start.asked, waysPerPath
	end := func(w way) {
		if w.target == nil && w.plugin != "" {
			w.target = &target{kind: content, name: w.plugin}
		}
		all = append(all, w)
		k.waysLeft--
	}
	k.follow(routes, start, end, end)
	return all
}

// follow calls next for each way that gets through the routes, and end for each that a terminal route stops.
func (k *walker) follow(routes []*route, w way, next, end func(way)) {
	for i, r := range routes {
		k.stepsLeft--
		if k.stepsLeft < 0 || k.waysLeft <= 0 {
			k.incomplete = true
			return
		}
		if r.group != "" && slices.Contains(w.groups, r.group) {
			continue
		}
		holds, open := k.anyOf(r.sets, &w, w.path)
		switch {
		case open != nil && w.target != nil: // only late guards are left to find, so take the route
		case open != nil:
			for _, fork := range k.forks(open, w) {
				k.follow(routes[i:], fork, next, end)
			}
			return
		case !holds:
			continue
		}
		if r.group != "" {
			w.groups = with(w.groups, r.group)
		}
		after := func(w way) { k.follow(routes[i+1:], w, next, end) }
		if r.terminal {
			after = end
		}
		k.run(r.steps, w, after, end)
		return
	}
	next(w)
}

func (k *walker) run(steps []step, w way, next, end func(way)) {
	for i, st := range steps {
		switch {
		case st.routes != nil:
			k.follow(st.routes, w, func(w way) { k.run(steps[i+1:], w, next, end) }, end)
			return
		case w.target != nil && st.guard != nil:
			w.late = with(w.late, st.guard)
		case w.target != nil:
		case st.guard != nil:
			w.met = with(w.met, meeting{st.guard, w.named})
			if st.guard.isGate() {
				w.named |= byOther
			}
		case st.rewrite != nil:
			k.rewrite(st.rewrite, &w)
		case st.target != nil:
			if st.target.passes {
				k.run(steps[i+1:], w, next, end)
			}
			w.target = st.target
		case st.root != "":
			w.root = st.root
		case st.plugin != "":
			w.named, w.plugin = w.named|byOther, st.plugin
		default:
			w.named |= st.names
		}
	}
	next(w)
}

// with appends to a list that other ways share.
func with[T any](list []T, item T) []T { return append(slices.Clip(list), item) }

func (k *walker) rewrite(h *rewriting, w *way) {
	if w.unchanged && !h.isMount {
		return
	}
	*k.request.URL = url.URL{Path: w.path}
	k.repl.Set("http.matchers.file.relative", w.file)
	h.Rewrite.Rewrite(k.request, k.repl)
	w.rewritten = w.rewritten || !h.isMount && k.request.URL.Path != w.path
	w.path, w.fixed = k.request.URL.Path, w.fixed || isFixed(h.URI)
}

// forks gives a way for each outcome of a condition.
func (k *walker) forks(open caddy.Module, w way) []way {
	matcher, isFile := open.(*fileserver.MatchFile)
	yes, no := w, w
	yes.assumed = with(w.assumed, assumption{k.conditionKey(open, &w), true, isFile})
	no.assumed = with(w.assumed, assumption{k.conditionKey(open, &w), false, isFile})
	if !isFile || len(matcher.TryFiles) == 0 {
		yes.file = w.path
		return []way{yes, no}
	}
	var forks []way
	*k.request.URL = url.URL{Path: w.path}
	for _, file := range matcher.TryFiles {
		yes.file = caddyhttp.CleanPath(rooted(k.repl.ReplaceAll(file, "")), true)
		forks = append(forks, yes)
	}
	if strings.HasSuffix(matcher.TryPolicy, "fallback") {
		return forks
	}
	return append(forks, no)
}

func (k *walker) conditionKey(m caddy.Module, w *way) string {
	if _, isFile := m.(*fileserver.MatchFile); isFile {
		return k.keyOf(m) + w.path
	}
	return k.keyOf(m)
}

// anyOf, allOf and holds give a verdict, or else a condition on which it depends.
func (k *walker) anyOf(sets caddyhttp.MatcherSets, w *way, path string) (holds bool, open caddy.Module) {
	for _, set := range sets {
		holds, undecided := k.allOf(set, w, path)
		if holds {
			return true, nil
		}
		open = k.first(open, undecided)
	}
	return len(sets) == 0, open
}

func (k *walker) allOf(set caddyhttp.MatcherSet, w *way, path string) (holds bool, open caddy.Module) {
	for _, m := range set {
		holds, undecided := k.holds(m.(caddy.Module), w, path)
		if !holds && undecided == nil {
			return false, nil
		}
		open = k.first(open, undecided)
	}
	return open == nil, open
}

// first keeps the report the same from run to run, since a set's matchers come in any order.
func (k *walker) first(a, b caddy.Module) caddy.Module {
	if a == nil || b != nil && k.keyOf(b) < k.keyOf(a) {
		return b
	}
	return a
}

func (k *walker) holds(matcher caddy.Module, w *way, path string) (holds bool, open caddy.Module) {
	switch m := matcher.(type) {
	case *caddyhttp.MatchPath, *caddyhttp.MatchPathRE, *caddyhttp.MatchHost:
		*k.request.URL = url.URL{Path: path}
		holds, _ = m.(caddyhttp.RequestMatcherWithError).MatchWithError(k.request) // these three never fail
		return holds, nil
	case *caddyhttp.MatchNot:
		holds, open = k.anyOf(m.MatcherSets, w, path)
		return !holds && open == nil, open
	case *widen.Missed:
		return k.missed(m, w, path)
	}
	key := k.conditionKey(matcher, w)
	if i := slices.IndexFunc(w.assumed, func(a assumption) bool { return a.key == key }); i >= 0 {
		return w.assumed[i].holds, nil
	}
	return false, matcher
}

func (k *walker) missed(m *widen.Missed, w *way, path string) (holds bool, open caddy.Module) {
	if met, open := k.allOf(m.Set, w, path); met || open != nil {
		return false, open
	}
	if request.HasDots(w.asked) {
		return k.allOf(m.Rest, w, path)
	}
	for _, earlier := range m.Earlier(nil, w.asked, path) {
		if holds, open = k.allOf(m.Set, w, earlier); holds || open != nil {
			break
		}
	}
	return holds, open
}
