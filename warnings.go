package authguard

import (
	"net/http"
	"slices"
	"sync/atomic"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/caddyauthguard/caddy-authguard/internal/answer"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// warning is a way in which a configuration protects less than it seems to.
type warning struct{ problem, fix string }

// doubt names a throttle's warning.
type doubt uint8

const (
	afterAuthentication doubt = iota
	postsWithoutBasic
	noSuccessLine
	noUsername
	noMatcher
	unusedLines
	nestedRules
	proxiedErrors
	earlyIdentity
	noClientIP
	looseProxies
	doubtKinds
)

func (d doubt) warning() warning {
	return [...]warning{
		afterAuthentication: {
			"auth_throttle runs after authentication, so it never sees a wrong password",
			"move auth_throttle into the same block as basic_auth or forward_auth; in a route block, above it",
		},
		postsWithoutBasic: {
			"auth_throttle expects Basic credentials, but the app takes POSTs without them, and those are not counted",
			"auth_throttle /login* { username field username; success status 302 }, with the app's own path, field and answer, one a line",
		},
		noSuccessLine: {
			"the app checks Basic credentials itself and auth_throttle has no success line, so a right password clears nothing and earns no trust",
			"add a line for an answer that only a right password gets, such as: success status 207",
		},
		noUsername: {
			"auth_throttle has a user rule but no username, so that rule is skipped",
			"add a line such as: username field email",
		},
		noMatcher: {
			"auth_throttle has username field and no matcher, so every POST on the site counts as a login",
			"name the login's path: auth_throttle /login* { ... }",
		},
		unusedLines: {
			"auth_throttle counts every request and never clears, so its success, failure, only and repeats lines do nothing",
			"remove them, or add: count failures",
		},
		nestedRules: {
			"two auth_throttle handlers of one realm and name match the same request with different rules, so the inner one keeps counts of its own, which `caddy authguard locks` does not list",
			"give one of them a line such as: name strict",
		},
		proxiedErrors: {
			"handle_errors proxies logins after auth_throttle has let go of them, so those are not counted",
			"repeat the auth_throttle directive inside handle_errors",
		},
		earlyIdentity: {
			"auth_throttle reads a placeholder of basic_auth or forward_auth before it is set, so no rule counts by it",
			"in a route block, write this auth_throttle below them",
		},
		noClientIP: {
			"this request has no client IP, as on a Unix socket, so ip rules are skipped",
			"have the proxy in front send X-Forwarded-For, and set the server option trusted_proxies_unix",
		},
		looseProxies: {
			"trusted_proxies is not strict, so a client may be able to choose its own address",
			"add the server option: trusted_proxies_strict",
		},
	}[d]
}

// doubts is what a throttle needs in order to warn.
type doubts struct {
	raised [doubtKinds]atomic.Bool
	// appChecks means that nothing in the site's routes checks a password.
	appChecks bool
}

// warn logs once for a configuration, though Caddy may make several handlers of one line.
func (a *App) warn(w warning, handler string, fields ...zap.Field) {
	if _, told := a.warned.LoadOrStore([2]string{w.problem, handler}, true); !told {
		a.logger.Warn(w.problem, append(fields, zap.String("fix", w.fix))...)
	}
}

func (t *Throttle) raise(d doubt) {
	if t.doubts.raised[d].Load() || t.doubts.raised[d].Swap(true) {
		return
	}
	if d == noClientIP || d == looseProxies { // these are the server's
		t.app.warn(d.warning(), "")
		return
	}
	t.app.warn(d.warning(), t.id, zap.Strings("realm", t.realms.names), zap.String("action", t.action))
}

func (t *Throttle) doubtOptions() {
	byName := slices.ContainsFunc(t.plans.of(t.realms.names[0], "").Rules, func(r limiter.Rule) bool { return r.By == limiter.ByUser })
	if t.Username == nil && t.countAll && t.byUser || t.source == fromNone && byName {
		t.raise(noUsername)
	}
	if t.countAll && (len(t.Success)+len(t.Failure)+len(t.Only) > 0 || t.Repeats == "once") {
		t.raise(unusedLines)
	}
}

// doubt looks at what only a request can show.
func (a *attempt) doubt() {
	t := a.t
	if !a.Addr.IsValid() {
		t.raise(noClientIP)
	} else if a.request.proxied && serverOf(a.ctx).TrustedProxiesStrict == 0 {
		t.raise(looseProxies)
	}
	if a.credential == "" || a.passed != nil {
		return
	}
	if _, forwarded := a.request.repl.Get("http.reverse_proxy.status_code"); forwarded || a.hadUser {
		t.raise(afterAuthentication)
	} else if t.doubts.appChecks && len(t.Success) == 0 && !t.ignoresOK() {
		t.raise(noSuccessLine)
	}
}

// ignoresOK reports whether the operator has said that a 200 proves nothing, as where a token passes for a password.
func (t *Throttle) ignoresOK() bool {
	return t.answers.Match(answer.Answer{Status: http.StatusOK}) == answer.Ignore
}

// doubtErrorRoutes takes the error that an attempt ended in. A fallback in handle_errors may yet check its password.
func (a *attempt) doubtErrorRoutes(r *http.Request, err error) {
	routes := a.errorRoutes()
	if routes == nil || a.outcome() != ignored || a.request.answered || a.t.doubts.raised[proxiedErrors].Load() {
		return
	}
	handlers := handlersFor(routes.Routes, routes.WithError(r, err))
	isThrottle := func(h caddyhttp.MiddlewareHandler) bool { return caddy.GetModuleName(h) == "auth_throttle" }
	if forwardsAsItIs(handlers) && !slices.ContainsFunc(handlers, isThrottle) {
		a.t.raise(proxiedErrors)
	}
}

// passOther lets through a request that is no attempt, and notices if it looks like one.
func (t *Throttle) passOther(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if t.source != fromBasic || r.Method != http.MethodPost || t.basicWorks.Load() || t.doubts.raised[postsWithoutBasic].Load() {
		return next.ServeHTTP(w, r)
	}
	recorder := caddyhttp.NewResponseRecorder(w, nil, nil)
	err := next.ServeHTTP(recorder, r)
	status, q := recorder.Status(), requestOf(r)
	taken := err == nil && status < http.StatusInternalServerError && status != http.StatusNotFound && status != http.StatusMethodNotAllowed
	if taken && q.attempts == nil && !q.answered && w.Header().Get("WWW-Authenticate") == "" {
		t.raise(postsWithoutBasic)
	}
	return err
}

// survey looks at where the handlers stand among the routes.
func (a *App) survey() {
	if len(a.guards.gates) > 0 && a.Store.Type == memoryStore {
		a.warn(warning{
			"store memory forgets every enrolment at a restart, and then a password alone can enrol anew",
			"remove the line `store memory`",
		}, "")
	}
	for _, t := range a.guards.throttles {
		doubtOverrides(a, t.Override)
	}
	for _, g := range a.guards.gates {
		doubtOverrides(a, g.Override)
	}
	found, _ := a.ctx.AppIfConfigured("http") // an error means that there is none
	web, ok := found.(*caddyhttp.App)
	if !ok {
		return
	}
	for _, server := range web.Servers {
		for _, site := range server.Routes {
			routes := server.Routes
			if site.Terminal {
				routes = caddyhttp.RouteList{site}
			}
			surveySite(site, routes)
		}
	}
}

// doubtOverrides goes by all handlers' realms, since a snippet may carry overrides for other sites.
func doubtOverrides[O override](a *App, overrides []O) {
	for _, o := range overrides {
		if realm := o.folded().Realm; realm != "" && !a.guards.HasRealm(realm) {
			a.warn(warning{"an override names a realm that no handler has, so it does nothing", "correct its name, or remove it"}, realm, zap.String("override", realm))
		}
	}
}

// surveySite takes a top-level route, and all the routes that its requests may meet.
func surveySite(site caddyhttp.Route, routes caddyhttp.RouteList) {
	var throttles []*Throttle
	walk(caddyhttp.RouteList{site}, false, func(h caddyhttp.MiddlewareHandler, matched bool) {
		if t, ok := h.(*Throttle); ok && t.Mode != "off" {
			if throttles = append(throttles, t); t.source == fromField && !matched {
				t.raise(noMatcher)
			}
		}
	})
	if len(throttles) == 0 {
		return
	}
	appChecks, identified := true, false
	walk(routes, false, func(h caddyhttp.MiddlewareHandler, _ bool) {
		switch caddy.GetModuleName(h) {
		case "authentication", "mfa_gate", "invoke":
			appChecks, identified = false, true
		case "reverse_proxy":
			identified = true
		case "auth_throttle":
			if t := h.(*Throttle); !identified && t.Mode != "off" && t.readsIdentity() {
				t.raise(earlyIdentity)
			}
		}
	})
	for _, t := range throttles {
		t.doubts.appChecks = appChecks
	}
}

// readsIdentity reports whether the name or a key is a placeholder that authentication sets.
func (t *Throttle) readsIdentity() bool {
	return slices.ContainsFunc(slices.Concat(t.plans.of(t.realms.names[0], "").values, []placeholder{t.value}), func(p placeholder) bool {
		return p.reads("http.auth.user.", forwardedHeader, "http.authguard.user")
	})
}

// walk tells visit of each handler, and whether more than a host is matched on the way to it.
func walk(routes caddyhttp.RouteList, matched bool, visit func(caddyhttp.MiddlewareHandler, bool)) {
	for _, route := range routes {
		matched := matched
		for _, set := range route.MatcherSets {
			for _, matcher := range set {
				matched = matched || caddy.GetModuleName(matcher) != "host"
			}
		}
		for _, handler := range route.Handlers {
			if visit(handler, matched); caddy.GetModuleName(handler) == "subroute" {
				walk(handler.(*caddyhttp.Subroute).Routes, matched, visit)
			}
		}
	}
}

func (g *Gate) doubtOptions() {
	warn := func(problem, fix string) {
		g.app.warn(warning{problem, fix}, g.id, zap.Strings("realm", g.realms.names))
	}
	if g.user.fromClient() {
		warn("mfa_gate takes its user from the request, such as a header, which a client can forge", "after forward_auth, write: user {rp.header.Remote-User}")
	}
	if g.email.fromClient() {
		warn("mfa_gate takes the email address from the request, such as a header, so a client could have codes sent anywhere", "after forward_auth, write: email {rp.header.Remote-Email}")
	}
	if g.user.reads(forwardedHeader) && g.Enroll != enrollInvite && g.Reauth == "" {
		warn("mfa_gate after forward_auth lets whoever has a user's cookie enrol for them", "add `reauth <url>` to ask for the password first, or `enroll invite`")
	}
}
