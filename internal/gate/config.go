package gate

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/option"
	"github.com/caddyauthguard/caddy-authguard/internal/placeholder"
	"github.com/caddyauthguard/caddy-authguard/internal/realm"
	"github.com/caddyauthguard/caddy-authguard/internal/rules"
	"github.com/caddyauthguard/caddy-authguard/limiter"
	"github.com/caddyauthguard/caddy-authguard/mfagate"
)

const (
	enrollSelf     = "self"
	enrollInvite   = "invite"
	enrollOptional = "optional"

	// action is what a gate's rules by address or placeholder count under.
	action = "mfa"
)

// Config is the options of mfa_gate, which docs/gate.md explains. A zero value is the default.
type Config struct {
	// ID is the same for gates that are configured alike, across reloads and instances.
	ID                          string
	Realm                       realm.Option
	User, Issuer, Email, Reauth string
	Settings
	Overrides            []rules.Override[Settings]
	Forget, Floor        time.Duration
	ShareLockout, Opaque bool
	CookieDomain, Mode   string
	TrustedNetworks      []string
}

// Settings are the options that an override can change.
type Settings struct {
	Factors                 []string
	Enroll                  string
	TOTP                    TOTP
	Session, Idle, Remember time.Duration
	Rules                   rules.Lines
}

// TOTP says how new authenticator apps are set up.
type TOTP struct {
	Digits    int
	Period    time.Duration
	Algorithm string
	Skew      *int
}

func (o *TOTP) check() error {
	switch {
	case o.Digits != 0 && (o.Digits < 6 || o.Digits > 8):
		return errors.New("totp digits must be 6, 7 or 8")
	case o.Period < 0 || o.Period > time.Hour || o.Period%time.Second != 0:
		return errors.New("the totp period must be whole seconds, up to 1h")
	case o.Skew != nil && (*o.Skew < 0 || *o.Skew > 10):
		return errors.New("totp skew must be from 0 to 10")
	}
	return option.Choice("the totp algorithm", strings.ToUpper(o.Algorithm), "SHA1", "SHA256", "SHA512")
}

// Check implements rules.Settings.
func (s Settings) Check() error {
	for _, factor := range s.Factors {
		if err := option.Choice("a factor", cmp.Or(factor, " "), account.TOTP, account.HOTP, account.Passkey, account.Email); err != nil {
			return err
		}
	}
	return cmp.Or(
		option.Choice("enroll", s.Enroll, enrollSelf, enrollInvite, enrollOptional), s.TOTP.check(),
		option.OptionalSpan("session", s.Session), option.OptionalSpan("idle", s.Idle), option.OptionalSpan("remember", s.Remember), s.Rules.Check(), s.Rules.CheckForGate(),
	)
}

// Check vets each option by itself.
func (c *Config) Check() error {
	switch {
	case c.User != "" && !placeholder.In(c.User):
		return fmt.Errorf("user takes a placeholder; with %q everyone would share one account", c.User)
	case c.Email != "" && !placeholder.In(c.Email):
		return fmt.Errorf("email takes a placeholder; with %q everyone would share one address", c.Email)
	case strings.Contains(c.Issuer, ":") || placeholder.In(c.Issuer):
		return errors.New("the issuer is plain text with no colon; leave it out to show the host")
	case c.CookieDomain != "" && (&http.Cookie{Name: "n", Domain: c.CookieDomain}).Valid() != nil:
		return fmt.Errorf("cookie_domain takes a domain such as example.com, not %q", c.CookieDomain)
	case c.Reauth != "" && !placeholder.In(c.Reauth) && !isWebURL(c.Reauth):
		return errReauthURL
	}
	_, err := parseNetworks(c.TrustedNetworks)
	return cmp.Or(
		err, c.Realm.Check(), c.Settings.Check(), rules.CheckOverrides(c.Overrides), option.OptionalSpan("the opaque floor", c.Floor),
		option.OptionalSpan("forget", c.Forget), option.Choice("mode", c.Mode, "enforce", "off"),
	)
}

var errReauthURL = errors.New("reauth takes an http:// or https:// URL")

func isWebURL(text string) bool {
	u, err := url.Parse(text)
	return err == nil && u.Host != "" && (u.Scheme == "http" || u.Scheme == "https")
}

// everySetting gives the gate's own settings, and then each override's.
func (c *Config) everySetting() []Settings {
	all := []Settings{c.Settings}
	for _, o := range c.Overrides {
		all = append(all, o.Settings)
	}
	return all
}

// plan is what applies to one realm and user.
type plan struct {
	secondStep mfagate.Settings
	realm      realm.GatePlan
}

// New vets the options together, and derives what requests need. The gate serves after Join and Start.
func New(c Config) (*Gate, error) {
	if err := c.Check(); err != nil {
		return nil, err
	}
	g := &Gate{config: c, Gate: realm.Gate{
		Names: c.Realm.Names(), ShareLockout: c.ShareLockout,
		User: placeholder.New(cmp.Or(c.User, "{"+placeholder.UserID+"}")), Email: placeholder.New(c.Email),
	}}
	g.networks, _ = parseNetworks(c.TrustedNetworks) // checked above
	g.plans = rules.NewPlans(g.Names.List[0], c.Overrides, c.newPlan)
	g.Plan = func(realm, name string) *realm.GatePlan { return &g.plans.Of(realm, name).realm }
	g.LongestSession = c.newPlan("", nil).secondStep.Session
	var all []limiter.Rule
	for _, s := range c.everySetting() {
		all, g.LongestSession = s.Rules.Over(all), max(g.LongestSession, s.Session)
	}
	return g, rules.CheckKeys(all)
}

func (c *Config) newPlan(realmName string, overrides []Settings) *plan {
	p := mfagate.Settings{
		Factors: []string{account.TOTP, account.HOTP, account.Passkey},
		Session: 12 * time.Hour, Idle: time.Hour, Digits: 6, Period: 30, Skew: 1, Algorithm: "SHA1",
		Rule: limiter.Rule{By: limiter.ByUser, Key: "user"},
	}
	enroll, all := enrollSelf, []limiter.Rule{{By: limiter.ByUser, Key: "user", Failures: 5, Lock: 15 * time.Minute}}
	for _, s := range append([]Settings{c.Settings}, overrides...) {
		if len(s.Factors) > 0 {
			p.Factors = s.Factors
		}
		if s.TOTP.Skew != nil {
			p.Skew = *s.TOTP.Skew
		}
		p.Session, p.Idle, p.Remember = cmp.Or(s.Session, p.Session), cmp.Or(s.Idle, p.Idle), cmp.Or(s.Remember, p.Remember)
		p.Digits, p.Period = cmp.Or(s.TOTP.Digits, p.Digits), cmp.Or(int(s.TOTP.Period/time.Second), p.Period)
		p.Algorithm = cmp.Or(strings.ToUpper(s.TOTP.Algorithm), p.Algorithm)
		enroll, all = cmp.Or(s.Enroll, enroll), s.Rules.Over(all)
	}
	p.Optional, all = enroll == enrollOptional, rules.Finish(all, c.Forget)
	if i := slices.IndexFunc(all, func(r limiter.Rule) bool { return r.By == limiter.ByUser }); i >= 0 {
		p.Rule = all[i]
		all = slices.Delete(all, i, i+1)
	}
	return &plan{p, realm.GatePlan{
		Invite: enroll == enrollInvite, Mails: slices.Contains(p.Factors, account.Email), Rule: p.Rule,
		Others: rules.NewPolicy(limiter.Policy{Realm: realmName, Action: action, Rules: all, IPv6Prefix: rules.DefaultIPv6Prefix}),
	}}
}
