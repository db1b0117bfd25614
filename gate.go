package authguard

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/limiter"
	"github.com/caddyauthguard/caddy-authguard/mfagate"
)

const (
	enrollSelf     = "self"
	enrollInvite   = "invite"
	enrollOptional = "optional"

	// gateAction is what a gate's rules by address or placeholder count under.
	gateAction = "mfa"
)

// Gate asks for a second factor. Put it after whatever checks the password.
//
// For the app it sets the placeholders {http.authguard.user} and {http.authguard.amr}.
type Gate struct {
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

	// "enforce" (the default) or "off".
	Mode string `json:"mode,omitempty"`

	app         *App
	id          string
	realms      realms
	user, email placeholder
	reauth      string
	plans       *plans[gatePlan]
	gate        *mfagate.Gate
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

func (o gateOverride) check() error { return o.gateSettings.check() }

// gatePlan is what applies to one realm and user.
type gatePlan struct {
	mfagate.Settings
	invite bool
	// others holds the rules that are not the user's, and so are not kept with the account.
	others policy
}

// CaddyModule implements caddy.Module.
func (*Gate) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.mfa_gate", New: func() caddy.Module { return new(Gate) }}
}

func (o *totpOption) check() error {
	switch period := time.Duration(o.Period); {
	case o.Digits != 0 && (o.Digits < 6 || o.Digits > 8):
		return errors.New("totp digits must be 6, 7 or 8")
	case period < 0 || period > time.Hour || period%time.Second != 0:
		return errors.New("the totp period must be whole seconds, up to 1h")
	case o.Skew != nil && (*o.Skew < 0 || *o.Skew > 10):
		return errors.New("totp skew must be from 0 to 10")
	}
	return checkChoice("the totp algorithm", strings.ToUpper(o.Algorithm), "SHA1", "SHA256", "SHA512")
}

func (s *gateSettings) check() error {
	for _, factor := range s.Factors {
		if err := checkChoice("a factor", cmp.Or(factor, " "), account.TOTP, account.HOTP, account.Passkey, account.Email); err != nil {
			return err
		}
	}
	return cmp.Or(
		checkChoice("enroll", s.Enroll, enrollSelf, enrollInvite, enrollOptional), s.TOTP.check(),
		checkOptionalSpan("session", s.Session), checkOptionalSpan("idle", s.Idle), s.ruleLines.check(),
	)
}

// check vets each option by itself.
func (g *Gate) check() error {
	switch {
	case g.User != "" && !isPlaceholder(g.User):
		return fmt.Errorf("user takes a placeholder; with %q everyone would share one account", g.User)
	case g.Email != "" && !isPlaceholder(g.Email):
		return fmt.Errorf("email takes a placeholder; with %q everyone would share one address", g.Email)
	case strings.Contains(g.Issuer, ":") || isPlaceholder(g.Issuer):
		return errors.New("the issuer is plain text with no colon; leave it out to show the host")
	case g.CookieDomain != "" && (&http.Cookie{Name: "n", Domain: g.CookieDomain}).Valid() != nil:
		return fmt.Errorf("cookie_domain takes a domain such as example.com, not %q", g.CookieDomain)
	case g.Reauth != "" && !isPlaceholder(g.Reauth) && !isWebURL(g.Reauth):
		return errReauthURL
	}
	return cmp.Or(
		g.realmOption.check(), g.gateSettings.check(), checkOverrides(g.Override), g.Opaque.check(),
		checkOptionalSpan("forget", g.Forget), checkChoice("mode", g.Mode, "enforce", "off"),
	)
}

var errReauthURL = errors.New("reauth takes an http:// or https:// URL")

func isWebURL(text string) bool {
	u, err := url.Parse(text)
	return err == nil && u.Host != "" && (u.Scheme == "http" || u.Scheme == "https")
}

// settings gives the gate's own settings, and then each override's.
func (g *Gate) settings(overrides []gateOverride) []gateSettings {
	all := []gateSettings{g.gateSettings}
	for _, o := range overrides {
		all = append(all, o.gateSettings)
	}
	return all
}

// compile vets the options together, and derives what requests need.
func (g *Gate) compile() error {
	if err := g.check(); err != nil {
		return err
	}
	var all []limiter.Rule
	for _, s := range g.settings(g.Override) {
		all = s.apply(all)
	}
	if err := checkKeys(all); err != nil {
		return err
	}
	g.realms = g.realmOption.realms()
	g.user, g.email = newPlaceholder(cmp.Or(g.User, "{"+authUserID+"}")), newPlaceholder(g.Email)
	g.plans = newPlans(g.realms, g.Override, g.newPlan)
	return nil
}

func (g *Gate) newPlan(realm string, overrides []gateOverride) *gatePlan {
	p := &gatePlan{Settings: mfagate.Settings{
		Factors: []string{account.TOTP, account.HOTP, account.Passkey},
		Session: 12 * time.Hour, Idle: time.Hour, Digits: 6, Period: 30, Skew: 1, Algorithm: "SHA1",
		Rule: limiter.Rule{By: limiter.ByUser, Key: "user"},
	}}
	rules := []limiter.Rule{{By: limiter.ByUser, Key: "user", Failures: 5, Lock: 15 * time.Minute}}
	for _, s := range g.settings(overrides) {
		if len(s.Factors) > 0 {
			p.Factors = s.Factors
		}
		if s.Enroll != "" {
			p.Optional, p.invite = s.Enroll == enrollOptional, s.Enroll == enrollInvite
		}
		if s.TOTP.Skew != nil {
			p.Skew = *s.TOTP.Skew
		}
		p.Session, p.Idle = cmp.Or(time.Duration(s.Session), p.Session), cmp.Or(time.Duration(s.Idle), p.Idle)
		p.Digits, p.Period = cmp.Or(s.TOTP.Digits, p.Digits), cmp.Or(int(time.Duration(s.TOTP.Period)/time.Second), p.Period)
		p.Algorithm = cmp.Or(strings.ToUpper(s.TOTP.Algorithm), p.Algorithm)
		rules = s.apply(rules)
	}
	rules = finish(rules, g.Forget)
	if i := slices.IndexFunc(rules, func(r limiter.Rule) bool { return r.By == limiter.ByUser }); i >= 0 {
		p.Rule = rules[i]
		rules = slices.Delete(rules, i, i+1)
	}
	p.others = newPolicy(limiter.Policy{Realm: realm, Action: gateAction, Rules: rules, IPv6Prefix: defaultIPv6Prefix})
	return p
}

// Provision implements caddy.Provisioner.
func (g *Gate) Provision(ctx caddy.Context) (err error) {
	if err := g.compile(); err != nil {
		return err
	}
	if g.reauth, err = expandGlobal(g.Reauth); err != nil {
		return fmt.Errorf("reauth: %w", err)
	} else if g.reauth != "" && !isWebURL(g.reauth) {
		return errReauthURL
	}
	if g.id, err = fingerprint(g); err != nil {
		return err
	}
	if g.app, err = appOf(ctx); err != nil {
		return err
	}
	all := &g.app.guards
	if all.realms.names = append(all.realms.names, g.realms.names...); g.Mode == "off" {
		return nil
	}
	if g.app.mailer == nil && slices.ContainsFunc(g.settings(g.Override), func(s gateSettings) bool { return slices.Contains(s.Factors, account.Email) }) {
		return errors.New("the email factor needs a mail server; add to the global authguard option: smtp <url> <from-address>")
	}
	for _, other := range all.gates {
		for _, realm := range g.realms.common(&other.realms) {
			if g.plans.of(realm, "").invite != other.plans.of(realm, "").invite {
				return fmt.Errorf("the gates of realm %s disagree, and one would be a way round the other: write `enroll invite` in all of them or in none", realm)
			}
		}
	}
	all.gates = append(all.gates, g)
	g.doubtOptions()
	return nil
}

func (g *Gate) start() (err error) {
	app := g.app
	c := mfagate.Config{
		ID: g.id, Issuer: g.Issuer, Reauth: g.reauth, Opaque: g.Opaque != nil, Floor: g.Opaque.floor(), CookieDomain: g.CookieDomain,
		Settings: func(realm, name string) *mfagate.Settings { return &g.plans.of(realm, name).Settings },
		Store:    app.store, Ring: app.ring, Log: app.log, Mailer: app.mailer, Toucher: &app.toucher, Queue: &app.queue, Delay: &app.process.floor,
	}
	for _, other := range app.guards.gates {
		if len(g.realms.common(&other.realms)) == 0 {
			continue
		}
		c.ShareLockout = c.ShareLockout || other.ShareLockout
		c.LongestSession = max(c.LongestSession, other.newPlan("", nil).Session)
		for _, o := range other.Override {
			c.LongestSession = max(c.LongestSession, time.Duration(o.Session))
		}
	}
	g.gate, err = mfagate.New(c)
	return err
}

var (
	_ caddy.Provisioner           = (*Gate)(nil)
	_ caddyhttp.MiddlewareHandler = (*Gate)(nil)
)
