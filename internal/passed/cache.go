package passed

import (
	"net/http"
	"slices"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/memo"
	"github.com/caddyauthguard/caddy-authguard/internal/page"
)

// forSharedCaches are the headers that CDNs and proxies obey in place of Cache-Control.
var forSharedCaches = [...]string{"Cdn-Cache-Control", "Cloudflare-Cdn-Cache-Control", "Surrogate-Control", "Edge-Control", "X-Accel-Expires"}

func (w *Writer) restrictCaching() {
	// The site's deferred `header` lines come first, since one may set a header only where there is none.
	if page.DefersHeaders(w.ResponseWriter) {
		page.AfterSiteHeaders(w.ResponseWriter, w.restrict)
	} else {
		w.restrict(w.Header())
	}
}

// restrict lets only the user's own browser keep an answer. It must ask before it shows a page again, which costs a 304.
// A script or picture keeps the lifetime that the app gave it, for as long as the browser's cookies are the same.
func (w *Writer) restrict(h http.Header) {
	for _, name := range forSharedCaches {
		delete(h, name)
	}
	isPage := w.toPage || strings.HasPrefix(h.Get("Content-Type"), "text/html")
	c := controls.Get(wish{strings.Join(h["Cache-Control"], ","), isPage})
	w.values[0] = c.header
	h["Cache-Control"] = w.values[:1:1]
	if c.fresh && !slices.Contains(h["Vary"], "Cookie") {
		h["Vary"] = append(append(w.values[1:1], h["Vary"]...), "Cookie")
	}
}

// wish is an app's Cache-Control, and control what we send for it.
type wish struct {
	header string
	isPage bool
}

type control struct {
	header string
	// fresh means that the browser may use its copy without asking.
	fresh bool
}

var controls = memo.New(func(w wish) (wish, control) {
	w.header = strings.Clone(w.header)
	return w, w.control()
})

func (w wish) control() control {
	var lifetime, rest []string
	var noStore, noCache, maxAge bool
	for directive := range strings.SplitSeq(strings.ToLower(w.header), ",") {
		directive = strings.TrimSpace(directive)
		switch name, _, _ := strings.Cut(directive, "="); name {
		case "no-store":
			noStore = true
		case "no-cache":
			noCache = true
		case "max-age", "immutable", "stale-while-revalidate", "stale-if-error":
			lifetime, maxAge = append(lifetime, directive), maxAge || name == "max-age"
		case "no-transform", "must-revalidate":
			rest = append(rest, directive)
		}
	}
	switch {
	case noStore:
		return control{header: strings.Join(append([]string{"no-store"}, rest...), ", ")}
	case w.isPage || noCache || !maxAge:
		return control{header: strings.Join(append([]string{"private, no-cache"}, rest...), ", ")}
	}
	return control{strings.Join(slices.Concat([]string{"private"}, lifetime, rest), ", "), true}
}
