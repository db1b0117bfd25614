package throttle

import (
	"cmp"
	"net/http"

	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/login"
	"github.com/caddyauthguard/caddy-authguard/internal/profile"
	"github.com/caddyauthguard/caddy-authguard/internal/realm"
	"github.com/caddyauthguard/caddy-authguard/internal/request"
)

// App is auth_throttle with an app's profile: a throttle for each route that takes a password.
type App struct {
	profile   *profile.App
	throttles []*Throttle
	prefix    string
}

// NewApp takes a Config for each of the profile's routes.
func NewApp(app *profile.App, prefix string, configs []Config) (*App, error) {
	a := &App{profile: app, prefix: prefix}
	for _, c := range configs {
		c.Profile = app
		t, err := New(c)
		if err != nil {
			return nil, err
		}
		// The profile has settled these.
		for _, w := range []warning{postsWithoutBasic, noSuccessLine, noUsername, noMatcher, unusedLines} {
			t.warned[w].Store(true)
		}
		a.throttles = append(a.throttles, t)
	}
	return a, profile.CheckPrefix(prefix)
}

// Join puts the throttles into their realms.
func (a *App) Join(realms *realm.Set) {
	for _, t := range a.throttles {
		t.Join(realms)
	}
}

// Placed tells the throttles their place, before requests come.
func (a *App) Placed(p Place) {
	for _, t := range a.throttles {
		t.Placed(p)
	}
}

// Under takes the prefix that the routes before it strip, which counts unless the directive has named one.
func (a *App) Under(prefix string) { a.prefix = cmp.Or(a.prefix, prefix) }

// Serve hands a request to the first route that finds an attempt in it.
func (a *App) Serve(w http.ResponseWriter, r *http.Request, q *request.State, next request.Next) error {
	for _, t := range a.throttles {
		if !t.off() && t.AsksForTrust(q) { // on any path, since a Basic login has none of its own
			t.ServeTrust(w, r, q)
			return nil
		}
	}
	return a.serveFrom(0, w, r, q, next)
}

func (a *App) serveFrom(first int, w http.ResponseWriter, r *http.Request, q *request.State, next request.Next) error {
	for i := first; i < len(a.throttles); i++ {
		t := a.throttles[i]
		if t.off() || !t.CountAll && !t.login.MayBeAttempt(r) {
			continue
		}
		if target := profile.NewTarget(q.URL, r.URL, a.prefix); a.profile.Routes[i].Match(&target) {
			return t.Serve(w, r, q, &afterRoute{a, i, q, q.Attempts, next})
		}
	}
	return next.ServeHTTP(w, r)
}

// afterRoute is what follows one route's throttle.
type afterRoute struct {
	app    *App
	index  int
	q      *request.State
	before request.Attempts
	next   request.Next
}

// ServeHTTP implements request.Next.
func (n *afterRoute) ServeHTTP(w http.ResponseWriter, r *http.Request) error {
	if n.q.Attempts != n.before {
		n.app.profile.Routes[n.index].Strip(r.Header)
		return n.next.ServeHTTP(w, r)
	}
	watched, _ := r.Body.(*login.Watched)
	err := n.app.serveFrom(n.index+1, w, r, n.q, n.next)
	if watched == nil || watched.CutOff() == nil {
		return err
	}
	t, cause := n.app.throttles[n.index], watched.CutOff()
	t.shared.Log.Fold(audit.Entry{
		Event: audit.AttemptRefused, Realm: t.Names.Of(n.q.Values), Action: t.action,
		ClientIP: n.q.ClientIP, Host: r.Host, Path: n.q.URL.Path, Reason: unreadable, Err: cause,
	})
	if err != nil { // the proxy takes it for a fault of the app
		err = n.q.Server.Error(http.StatusRequestEntityTooLarge, cause.Error())
	}
	return err
}
