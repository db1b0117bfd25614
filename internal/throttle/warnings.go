package throttle

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"go.uber.org/zap"

	"github.com/caddyauthguard/caddy-authguard/internal/answer"
	"github.com/caddyauthguard/caddy-authguard/internal/login"
	"github.com/caddyauthguard/caddy-authguard/internal/placeholder"
	"github.com/caddyauthguard/caddy-authguard/internal/request"
	"github.com/caddyauthguard/caddy-authguard/internal/warn"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// warning names a way in which a throttle protects less than it seems to.
type warning uint8

const (
	afterAuthentication warning = iota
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
	unknownProxy
	wideSuccess
	pageAsSuccess
	nameless
	noPassword
	passwordsFull
	warningKinds
)

var warnings = [warningKinds]warn.Warning{
	afterAuthentication: {
		Problem: "auth_throttle runs after authentication, so it never sees a wrong password",
		Fix:     "move auth_throttle into the same block as basic_auth or forward_auth; in a route block, above it",
	},
	postsWithoutBasic: {
		Problem: "auth_throttle expects Basic credentials, but the app takes POSTs without them, and those are not counted",
		Fix:     "auth_throttle /login* { username field username; success status 302 }, with the app's own path, field and answer, one a line",
	},
	noSuccessLine: {
		Problem: "the app checks Basic credentials itself and auth_throttle has no success line, so a right password clears nothing and earns no trust",
		Fix:     "add a line for an answer that only a right password gets, such as: success status 207",
	},
	noUsername: {
		Problem: "auth_throttle has a user rule but no username, so that rule is skipped",
		Fix:     "add a line such as: username field email",
	},
	noMatcher: {
		Problem: "auth_throttle has username field and no matcher, so every POST on the site counts as a login",
		Fix:     "name the login's path: auth_throttle /login* { ... }",
	},
	unusedLines: {
		Problem: "auth_throttle counts every request and never clears, so its success, failure, only and repeats lines do nothing",
		Fix:     "remove them, or add: count failures",
	},
	nestedRules: {
		Problem: "two auth_throttle handlers of one realm and name match the same request with different rules, so the inner one keeps counts of its own, which `caddy authguard locks` does not list",
		Fix:     "give one of them a line such as: name strict",
	},
	proxiedErrors: {
		Problem: "handle_errors proxies logins after auth_throttle has let go of them, so those are not counted",
		Fix:     "repeat the auth_throttle directive inside handle_errors",
	},
	earlyIdentity: {
		Problem: "auth_throttle reads a placeholder of basic_auth or forward_auth before it is set, so no rule counts by it",
		Fix:     "in a route block, write this auth_throttle below them",
	},
	noClientIP: {
		Problem: "this request has no client IP, as on a Unix socket, so ip rules are skipped",
		Fix:     "have the proxy in front send X-Forwarded-For, and set the server option trusted_proxies_unix",
	},
	looseProxies: {
		Problem: "trusted_proxies is not strict, so a client may be able to choose its own address",
		Fix:     "add the server option: trusted_proxies_strict",
	},
	unknownProxy: {
		Problem: "X-Forwarded-For comes from a private address that trusted_proxies does not list, so all visitors behind that proxy count as one client",
		Fix:     "add the server options: trusted_proxies static <the proxy's address>, and trusted_proxies_strict",
	},
	wideSuccess: {
		Problem: "auth_throttle takes both a 200 and a redirect for a right password, but most login forms give one of them to a wrong one, which is then not counted",
		Fix:     "keep only the answer to a right password, such as: success status 302; `caddy authguard check <url>` shows both answers",
	},
	pageAsSuccess: {
		Problem: "auth_throttle took a page with status 200 for a right password, and has yet to see a wrong one; if the app shows its form again with 200, no guess is counted",
		Fix:     "run `caddy authguard check <url> --user <name>`; if a wrong password passes, write a line such as: success cookie <the session cookie>",
	},
	nameless: {
		Problem: "a login came without the username field, and none has had it yet, so guesses at one account are not counted together",
		Fix:     "give `username field` the name that the app's form has for it; `caddy authguard check <url> --user <name>` shows it",
	},
	noPassword: {
		Problem: "auth_throttle has a password rule but does not know where the form's password is, so one password can be tried on every name",
		Fix:     "add a line such as: password field password",
	},
	passwordsFull: {
		Problem: "a flood has filled the memory for failed passwords, so strangers get only five wrong passwords a day from each address",
		Fix:     "block the flood's addresses; the memory empties as failures expire, or when Caddy restarts",
	},
}

func (t *Throttle) warn(w warning) {
	if !t.warned[w].Load() && !t.warned[w].Swap(true) {
		t.warnAt("", w)
	}
}

func (t *Throttle) warnAt(site string, w warning) {
	switch w {
	case noClientIP, looseProxies, unknownProxy: // these are the server's
		t.shared.Warnings.Once(warnings[w], "")
	default:
		t.shared.Warnings.At(site, warnings[w], t.config.ID, zap.Strings("realm", t.Names.List), zap.String("action", t.action))
	}
}

func (t *Throttle) warnOfOptions() {
	c := &t.config
	byName := slices.ContainsFunc(t.Plans.Of(t.Names.List[0], "").Rules, func(r limiter.Rule) bool { return r.By == limiter.ByUser })
	if c.Login.Username == nil && t.CountAll && t.byUser || t.login.From == login.FromNone && byName {
		t.warn(noUsername)
	}
	if t.byPassword && t.login.From == login.FromField && c.Login.Password == nil &&
		slices.ContainsFunc(t.Plans.Of(t.Names.List[0], "").Rules, isByPassword) {
		t.warn(noPassword)
	}
	if t.CountAll && (len(c.Answers.Success)+len(c.Answers.Failure)+len(c.Login.Only) > 0 || c.Repeats == "once") {
		t.warn(unusedLines)
	}
	if t.succeedsBy(http.StatusOK) && (t.succeedsBy(http.StatusFound) || t.succeedsBy(http.StatusSeeOther)) {
		t.warn(wideSuccess)
	}
}

// succeedsBy reports whether a form login is a success by this status alone, whatever else the answer holds.
func (t *Throttle) succeedsBy(status int) bool {
	mayObject := func(c answer.Condition) bool {
		return len(c.Status) == 0 || slices.Contains(c.Status, status) || slices.Contains(c.Status, status/100)
	}
	return t.login.From == login.FromField && !slices.ContainsFunc(t.answers.Failure, mayObject) &&
		t.answers.Match(answer.Answer{Status: status}) == answer.Success
}

// warnOfAnswer notices a form whose logins are misread or misjudged. Once it has seen a name and a failure, it is content.
func (a *attempt) warnOfAnswer(v verdict, r answer.Reply) {
	t := a.t
	if t.login.From != login.FromField || v == ignored || t.hasNamed.Load() && t.hasFailed.Load() {
		return
	}
	if a.who.Name != "" {
		t.hasNamed.Store(true)
	} else if a.who.Proves && a.r.ContentLength != 0 && !t.hasNamed.Load() {
		t.warn(nameless)
	}
	isPage := r.Status == http.StatusOK && strings.HasPrefix(r.Header.Get("Content-Type"), "text/html")
	if v != succeeded {
		t.hasFailed.Store(true)
	} else if isPage && !t.hasFailed.Load() && !t.warned[wideSuccess].Load() && t.succeedsBy(http.StatusOK) {
		t.warn(pageAsSuccess)
	}
}

// Place is where a throttle stands among its site's routes.
type Place struct {
	Site string
	// Matched means that more than a host is matched on the way to it.
	Matched bool
	// Identified means that something before it may have named the user.
	Identified bool
	// AfterPassword means that every request has met the server's own authentication first.
	AfterPassword bool
	// AppChecks means that nothing in the routes checks a password, unless it is the ForwardAuth that some have.
	AppChecks, ForwardAuth bool
	// LooseProxies means that the server takes a forwarded address which the client may have chosen.
	LooseProxies bool
}

// Placed tells the throttle its place, before requests come.
func (t *Throttle) Placed(p Place) {
	if t.off() {
		return
	}
	t.appChecks = p.AppChecks
	t.shared.WarnOfOverrides(t.Plans.Realms)
	warnIf := func(holds bool, w warning) {
		if holds && !t.warned[w].Swap(true) {
			t.warnAt(p.Site, w)
		}
	}
	countsBasic := t.login.From == login.FromBasic && !t.CountAll
	warnIf(t.login.From == login.FromField && !p.Matched, noMatcher)
	warnIf(countsBasic && p.AfterPassword, afterAuthentication)
	warnIf(countsBasic && p.AppChecks && !p.ForwardAuth && len(t.answers.Success) == 0 && !t.ignoresOK(), noSuccessLine)
	warnIf(p.LooseProxies, looseProxies)
	keys := append([]placeholder.Text{t.login.Value}, t.Plans.Of(t.Names.List[0], "").Keys...)
	readsIdentity := func(key placeholder.Text) bool {
		return key.Reads("http.auth.user.", placeholder.ForwardedHeader, "http.authguard.user")
	}
	warnIf(!p.Identified && slices.ContainsFunc(keys, readsIdentity), earlyIdentity)
}

// warnOfPlace looks at what only a request can show.
func (a *attempt) warnOfPlace() {
	t, server := a.t, a.request.Server
	switch {
	case !a.Addr.IsValid():
		t.warn(noClientIP)
	case a.request.Proxied && server.LooseProxies(a.r):
		t.warn(looseProxies)
	case !a.request.Proxied && len(a.r.Header["X-Forwarded-For"]) > 0 && isLocal(a.Addr):
		t.warn(unknownProxy)
	}
	switch {
	case a.credential == "" || a.justPassed != nil:
	case a.hadUser || server.Forwarded():
		t.warn(afterAuthentication)
	case t.appChecks && len(t.answers.Success) == 0 && !t.ignoresOK():
		t.warn(noSuccessLine)
	}
}

// sharedAddresses is RFC 6598's range, which overlay networks use.
var sharedAddresses = netip.MustParsePrefix("100.64.0.0/10")

func isLocal(addr netip.Addr) bool {
	return addr.IsPrivate() || addr.IsLoopback() || addr.IsLinkLocalUnicast() || sharedAddresses.Contains(addr)
}

// ignoresOK reports whether the operator has said that a 200 proves nothing, as where a token passes for a password.
func (t *Throttle) ignoresOK() bool {
	return t.answers.Match(answer.Answer{Status: http.StatusOK}) == answer.Ignore
}

// warnOfErrorRoutes takes the error that an attempt ended in. A fallback in handle_errors may yet check its password.
func (a *attempt) warnOfErrorRoutes(err error) {
	server := a.request.Server
	if !server.HasErrorRoutes(a.r) || a.outcome() != ignored || a.request.Answered || a.t.warned[proxiedErrors].Load() {
		return
	}
	if route := server.ErrorRoute(a.r, err); route.Proxies && !route.Throttled {
		a.t.warn(proxiedErrors)
	}
}

// passOther lets through a request that is no attempt, and notices if it looks like one.
func (t *Throttle) passOther(w http.ResponseWriter, r *http.Request, q *request.State, next request.Next) error {
	if t.login.From != login.FromBasic || r.Method != http.MethodPost || t.basicWorks.Load() || t.warned[postsWithoutBasic].Load() {
		return next.ServeHTTP(w, r)
	}
	var seen answer.Status
	watcher := answer.Watch(w, r, &seen)
	err := watcher.End(next.ServeHTTP(&watcher, r), q.Server)
	taken := err == nil && seen < http.StatusInternalServerError && seen != http.StatusNotFound && seen != http.StatusMethodNotAllowed
	if taken && q.Attempts == nil && !q.Attempted && !q.Answered && w.Header().Get("WWW-Authenticate") == "" {
		t.warn(postsWithoutBasic)
	}
	return err
}
