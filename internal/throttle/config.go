package throttle

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/answer"
	"github.com/caddyauthguard/caddy-authguard/internal/login"
	"github.com/caddyauthguard/caddy-authguard/internal/option"
	"github.com/caddyauthguard/caddy-authguard/internal/profile"
	"github.com/caddyauthguard/caddy-authguard/internal/realm"
	"github.com/caddyauthguard/caddy-authguard/internal/rules"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const (
	defaultTrust = 30 * 24 * time.Hour

	// A guesser may be able to provoke the app's errors, so only this many are free.
	freeErrors       = 50
	freeErrorsWindow = 15 * time.Minute
)

// Config is the options of auth_throttle, which docs/throttle.md explains. A zero value is the default.
type Config struct {
	// ID is the same for throttles that are configured alike, across reloads and instances.
	ID                   string
	Preset, Name         string
	Realm                realm.Option
	Login                login.Options
	Answers              answer.Rules
	Rules                rules.Lines
	Overrides            []rules.Override[rules.Lines]
	Count, Repeats, Mode string
	Forget               time.Duration
	Trust                *time.Duration
	Opaque               bool
	Floor                time.Duration
	QuotaHeaders         bool
	IPv6Prefix           int
	// Profile is set for a route of an app.
	Profile *profile.App
}

func (c *Config) trust() time.Duration {
	preset, _ := limiter.PresetNamed(c.Preset)
	return *cmp.Or(c.Trust, new(cmp.Or(preset.Trust, defaultTrust)))
}

// Check vets each option by itself.
func (c *Config) Check() error {
	_, known := limiter.PresetNamed(cmp.Or(c.Preset, "login"))
	switch {
	case !known:
		return fmt.Errorf("there is no preset %q; the presets are %s, %s, and a path matcher starts with /", c.Preset, limiter.PresetNames, limiter.Strict)
	case c.Name != "" && !option.IsName(c.Name):
		return fmt.Errorf("%q cannot name an action: leave out spaces, braces and *", c.Name)
	case c.IPv6Prefix < 0 || c.IPv6Prefix > 128:
		return errors.New("ipv6_prefix must be from 1 to 128")
	}
	_, loginErr := login.NewSpec(c.Login, login.FromNone)
	return cmp.Or(
		c.Realm.Check(), loginErr, c.Rules.Check(), rules.CheckOverrides(c.Overrides), c.Answers.Check(),
		option.OptionalSpan("the opaque floor", c.Floor), option.OptionalSpan("forget", c.Forget), option.OptionalSpan("trust", c.trust()),
		option.Choice("count", c.Count, "failures", "all"), option.Choice("repeats", c.Repeats, "count", "once"),
		option.Choice("mode", c.Mode, "enforce", "observe", "off"),
	)
}

// New vets the options together, and derives what requests need. The throttle serves once it has joined its realms.
func New(c Config) (_ *Throttle, err error) {
	if err := c.Check(); err != nil {
		return nil, err
	}
	preset, _ := limiter.PresetNamed(cmp.Or(c.Preset, "login"))
	t := &Throttle{config: c, action: cmp.Or(c.Name, c.Preset, "login"), answers: c.Answers}
	t.Names, t.Observes = c.Realm.Names(), c.Mode == "observe"
	t.CountAll = c.Count == "all" || c.Count == "" && preset.CountAll
	if t.CountAll {
		t.answers = answer.Rules{Ignore: c.Answers.Ignore}
	}
	t.readsBodies = t.answers.ReadsBodies()

	from := login.FromBasic
	if preset.Nameless {
		from = login.FromNone
	}
	switch t.login, err = login.NewSpec(c.Login, from); {
	case err != nil:
		return nil, err
	case !t.CountAll && t.login.From != login.FromBasic && len(c.Answers.Success) == 0:
		return nil, errors.New("without a success line every login would count as failed; say how the app answers a right password, for example: success status 302")
	}
	if err := c.checkPasswordLines(t.login.From); err != nil {
		return nil, err
	}
	t.repeatsOnce = c.Repeats == "once" || c.Repeats == "" && preset.RepeatsOnce
	t.TakesTrustCodes = preset.WayIn && !t.CountAll && c.trust() > 0 && t.login.From != login.FromNone
	if t.trustReader, err = newTrustReader(); err != nil {
		return nil, err
	}

	own := c.Rules.Over(preset.Rules)
	all := own
	t.byUser = countsByName(own)
	for _, o := range c.Overrides {
		all = o.Settings.Over(all)
		t.byUser = t.byUser || countsByName(o.Settings.Over(nil))
	}
	t.byPassword = !t.CountAll && slices.ContainsFunc(all, isByPassword)
	t.Plans = rules.NewPlans(t.Names.List[0], c.Overrides, func(realm string, overrides []rules.Lines) *realm.ThrottlePlan {
		return t.newPlan(realm, rules.Finish(slices.Concat(overrides...).Over(own), c.Forget))
	})
	return t, rules.CheckKeys(all)
}

// checkPasswordLines refuses a line that would do nothing, since the password is not where it would look.
func (c *Config) checkPasswordLines(from string) error {
	lines := slices.Clone(c.Rules)
	for _, o := range c.Overrides {
		lines = append(lines, o.Settings...)
	}
	limited := slices.ContainsFunc(lines, func(l rules.Line) bool { return limiter.KindOf(l.Key) == limiter.ByPassword && !l.Off })
	hasField := c.Login.Password != nil
	switch {
	case hasField && from == login.FromBasic:
		return errors.New("with username basic the password is read from the credentials; remove password field, or add: username field <name>")
	case !hasField && len(c.Login.CSRF) > 0:
		return errors.New("csrf helps to tell a repeated login, which also takes a line such as: password field password")
	case hasField || from == login.FromBasic:
	case c.Repeats == "once":
		return errors.New("repeats once works only with username basic, or with a line such as: password field password")
	case limited:
		return errors.New("limit password works only with username basic, or with a line such as: password field password")
	}
	return nil
}

func isByPassword(r limiter.Rule) bool { return r.By == limiter.ByPassword }

func countsByName(all []limiter.Rule) bool {
	return slices.ContainsFunc(rules.Finish(all, 0), func(r limiter.Rule) bool { return r.Personal() })
}

func (t *Throttle) newPlan(realmName string, all []limiter.Rule) *realm.ThrottlePlan {
	p := limiter.Policy{Realm: realmName, Action: t.action, Rules: all, IPv6Prefix: cmp.Or(t.config.IPv6Prefix, rules.DefaultIPv6Prefix)}
	if !t.CountAll {
		p.Trust = t.config.trust()
	}
	plan := &realm.ThrottlePlan{Policy: rules.NewPolicy(p)}
	p.Rules = slices.DeleteFunc(slices.Clone(all), func(r limiter.Rule) bool { return r.By != limiter.ByUser })
	plan.UserRules = limiter.NewPolicy(p)

	// No operator's action has a space in its name.
	p.Action, p.Trust = t.action+" errors", 0
	errorsBy := func(key string) *limiter.Policy {
		p.Rules = []limiter.Rule{{By: limiter.KindOf(key), Key: key, Max: freeErrors, Window: freeErrorsWindow}}
		return limiter.NewPolicy(p)
	}
	plan.NamedErrors, plan.NamelessErrors = errorsBy("user"), errorsBy("ip")
	p.Action, p.Rules = t.action+" trust", []limiter.Rule{{By: limiter.ByIP, Key: "ip", Max: trustTries, Window: trustWindow}}
	plan.TrustTries = limiter.NewPolicy(p)
	return plan
}
