package authguard

import (
	"cmp"
	"fmt"
	"net/http"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddyauthguard/caddy-authguard/internal/caddyhost"
	"github.com/caddyauthguard/caddy-authguard/internal/gate"
	"github.com/caddyauthguard/caddy-authguard/internal/ownlogin"
	"github.com/caddyauthguard/caddy-authguard/internal/realm"
	"github.com/caddyauthguard/caddy-authguard/internal/rules"
)

// Gate asks for a second factor. Put it after whatever checks the password,
// or name the profile of an app that checks it.
//
// For the app it sets the placeholders {http.authguard.user} and {http.authguard.amr}.
type Gate struct {
	appOption
	realmOption

	// The placeholder that names the user; a request without one is refused.
	// Default: {http.auth.user.id}. After forward_auth, use {http.reverse_proxy.header.Remote-User}.
	User string `json:"user,omitempty"`

	// The name that authenticator apps show. Default: the host.
	Issuer string `json:"issuer,omitempty"`

	// The placeholder for the user's address, where the account has none stored.
	Email string `json:"email,omitempty"`

	// A URL that checks the password, as Basic credentials with a 2xx answer,
	// before a factor is added or removed. Default: the password is not asked again.
	Reauth string `json:"reauth,omitempty"`

	gateSettings

	// How long an idle run of failures is kept. Default: 24h.
	Forget caddy.Duration `json:"forget,omitempty"`

	// Makes wrong codes count as failed logins too, for the whole realm. A lock
	// from either step then refuses both, and no recovery code ends it.
	ShareLockout bool `json:"share_lockout,omitempty"`

	// Other settings for some realms or users.
	Override []gateOverride `json:"override,omitempty"`

	// Makes every rejection the same, so users are not told how many tries are left.
	Opaque *opaqueOption `json:"opaque,omitempty"`

	// Signs in once for all subdomains of this domain, every one of which is
	// then sent the cookie. Default: each host has its own.
	CookieDomain string `json:"cookie_domain,omitempty"`

	// Address ranges, such as 192.168.1.0/24, from which the password alone will do. Behind a proxy this takes
	// trusted_proxies_strict. A tunnel or Docker's port proxy can make everyone look local. Default: none.
	TrustedNetworks []string `json:"trusted_networks,omitempty"`

	// "enforce" (the default) or "off".
	Mode string `json:"mode,omitempty"`

	app    *App
	engine *gate.Gate
	// templates means that a page behind this gate may include others.
	templates bool
	// ownLogin stands before the engine if the gate has a profile.
	ownLogin *ownlogin.Gate
}

func (g *Gate) newEngine(ps profiles, c *gate.Config) (err error) {
	if g.App == "" {
		g.engine, err = gate.New(*c)
		return cmp.Or(err, g.checkPrefix())
	}
	if g.ownLogin, err = g.build(ps, c); err == nil {
		g.engine = g.ownLogin.SecondStep
	}
	return err
}

// CaddyModule implements caddy.Module.
func (*Gate) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.mfa_gate", New: func() caddy.Module { return new(Gate) }}
}

// Provision implements caddy.Provisioner.
func (g *Gate) Provision(ctx caddy.Context) (err error) {
	c := g.config()
	if c.Reauth, err = caddyhost.ExpandGlobal(c.Reauth); err != nil {
		return fmt.Errorf("reauth: %w", err)
	}
	if g.app, err = appOf(ctx); err != nil {
		return err
	}
	if err := g.newEngine(g.app.Apps, c); err != nil {
		return err
	}
	g.app.gates = append(g.app.gates, g.engine)
	if g.ownLogin != nil {
		return g.ownLogin.Join(g.app.realms)
	}
	return g.engine.Join(g.app.realms)
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (g *Gate) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	q := caddyhost.RequestOf(r)
	if !g.engine.Off() && !g.app.admits(w, r, q) {
		return nil
	}
	if g.templates {
		q.LendToIncludes(r)
	}
	if g.ownLogin != nil {
		return g.ownLogin.Serve(w, r, &q.Request, &q.OwnLogins, next)
	}
	return g.engine.Serve(w, r, &q.Request, next)
}

// placeGuard tells a gate or a login page of one site that it stands in.
func placeGuard(h caddyhttp.MiddlewareHandler, site caddyhost.Site) {
	switch g := h.(type) {
	case *Gate:
		g.engine.Hosts, g.templates = append(g.engine.Hosts, site.Hosts...), g.templates || site.Templates
	case *Form:
		g.templates = g.templates || site.Templates
	}
}

func (g *Gate) config() *gate.Config {
	return &gate.Config{
		ID: fingerprint(g), Realm: realm.Option(g.realmOption), User: g.User, Issuer: g.Issuer, Email: g.Email, Reauth: g.Reauth,
		Settings: g.gateSettings.config(),
		Overrides: each(g.Override, func(o gateOverride) rules.Override[gate.Settings] {
			return rules.Override[gate.Settings]{Target: rules.Target(o.target), Settings: o.config()}
		}),
		Forget: time.Duration(g.Forget), ShareLockout: g.ShareLockout, Opaque: g.Opaque != nil, Floor: g.Opaque.floor(),
		CookieDomain: g.CookieDomain, TrustedNetworks: g.TrustedNetworks, Mode: g.Mode,
	}
}

// gateSettings are the options that an override can change.
type gateSettings struct {
	// What may pass this gate: totp, hotp, passkey, email. Default: all but email, which needs smtp.
	Factors []string `json:"factors,omitempty"`

	// "self" (the default) lets whoever first gives the password enrol. "invite"
	// takes an operator's code too. "optional" lets those who have not enrolled pass.
	Enroll string `json:"enroll,omitempty"`

	// How new authenticator apps are set up. Many apps honour only the defaults.
	TOTP totpOption `json:"totp,omitzero"`

	// The longest that a sign-in lasts here. Default: 12h.
	Session caddy.Duration `json:"session,omitempty"`

	// The longest that a sign-in lasts unused. Default: 1h.
	Idle caddy.Duration `json:"idle,omitempty"`

	// Offers to skip the code on a browser for this long. The password is still asked for. Default: no such offer.
	Remember caddy.Duration `json:"remember,omitempty"`

	// The default is `lockout user 5 15m`.
	ruleLines
}

type totpOption struct {
	// 6 (the default), 7 or 8.
	Digits int `json:"digits,omitempty"`

	// How long a code lasts, in whole seconds. Default: 30s.
	Period caddy.Duration `json:"period,omitempty"`

	// SHA1 (the default), SHA256 or SHA512.
	Algorithm string `json:"algorithm,omitempty"`

	// How many periods a phone's clock may be off. Each makes two more codes right. Default: 1.
	Skew *int `json:"skew,omitempty"`
}

type gateOverride struct {
	target
	gateSettings
}

func (s gateSettings) config() gate.Settings {
	return gate.Settings{
		Factors: s.Factors, Enroll: s.Enroll, Session: time.Duration(s.Session), Idle: time.Duration(s.Idle),
		Remember: time.Duration(s.Remember), Rules: s.ruleLines.config(),
		TOTP: gate.TOTP{Digits: s.TOTP.Digits, Period: time.Duration(s.TOTP.Period), Algorithm: s.TOTP.Algorithm, Skew: s.TOTP.Skew},
	}
}

var (
	_ caddy.Provisioner           = (*Gate)(nil)
	_ caddyhttp.MiddlewareHandler = (*Gate)(nil)
)
