package authguard

import (
	"net/http"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddyauthguard/caddy-authguard/internal/authform"
	"github.com/caddyauthguard/caddy-authguard/internal/caddyhost"
	"github.com/caddyauthguard/caddy-authguard/internal/realm"
	"github.com/caddyauthguard/caddy-authguard/internal/widen"
)

func init() {
	caddy.RegisterModule(new(Form))
	widen.RegisterGuard("auth_form", parseForm)
	// Caddy orders only by its own directives. This runs after the init of caddyfile.go, and so lands before auth_throttle.
	httpcaddyfile.RegisterDirectiveOrder("auth_form", httpcaddyfile.After, "try_files")
}

// Form gives browsers a login page in place of the Basic pop-up. Put it before
// auth_throttle and whatever checks Basic credentials, which judges the password as ever.
type Form struct {
	realmOption

	// The longest that a sign-in lasts here. Default: 12h.
	Session caddy.Duration `json:"session,omitempty"`

	// The longest that a sign-in lasts unused. Default: 1h.
	Idle caddy.Duration `json:"idle,omitempty"`

	// Signs in once for all subdomains of this domain, every one of which is
	// then sent the cookie. Default: each host has its own.
	CookieDomain string `json:"cookie_domain,omitempty"`

	app    *App
	engine *authform.Form
	// templates means that a page behind this may include others.
	templates bool
}

// CaddyModule implements caddy.Module.
func (*Form) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.auth_form", New: func() caddy.Module { return new(Form) }}
}

// Provision implements caddy.Provisioner.
func (f *Form) Provision(ctx caddy.Context) (err error) {
	if f.app, err = appOf(ctx); err != nil {
		return err
	}
	f.engine, err = authform.New(f.config(), f.app.realms)
	return err
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (f *Form) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	q := caddyhost.RequestOf(r)
	if !f.app.admits(w, r, q) {
		return nil
	}
	if f.templates {
		q.LendToIncludes(r)
	}
	return f.engine.Serve(w, r, &q.State, next)
}

func (f *Form) config() authform.Config {
	return authform.Config{
		Realm: realm.Option(f.realmOption), CookieDomain: f.CookieDomain, Session: time.Duration(f.Session), Idle: time.Duration(f.Idle),
	}
}

func parseForm(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	f := new(Form)
	h.Next()
	if h.NextArg() {
		return nil, h.Err("write: auth_form [<matcher>] { ... }, where a path matcher starts with /")
	}
	return f, newParser(h.Dispenser, func() error { return f.config().Check() }).Block(options{
		"realm":         realmLine(&f.realmOption),
		"session":       once("session <duration>", fields(duration(&f.Session))),
		"idle":          once("idle <duration>", fields(duration(&f.Idle))),
		"cookie_domain": once("cookie_domain <domain>", fields(word(&f.CookieDomain))),
	})
}

var (
	_ caddy.Provisioner           = (*Form)(nil)
	_ caddyhttp.MiddlewareHandler = (*Form)(nil)
)
