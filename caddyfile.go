package authguard

import (
	"cmp"
	"encoding/json"
	"errors"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddyauthguard/caddy-authguard/internal/login"
	"github.com/caddyauthguard/caddy-authguard/internal/state"
	"github.com/caddyauthguard/caddy-authguard/internal/syntax"
	"github.com/caddyauthguard/caddy-authguard/internal/widen"
)

func init() {
	httpcaddyfile.RegisterGlobalOption(appName, parseApp)
	widen.RegisterGuard("auth_throttle", parseThrottle)
	widen.RegisterGuard("mfa_gate", parseGate)
	httpcaddyfile.RegisterDirectiveOrder("auth_throttle", httpcaddyfile.After, "try_files")
	httpcaddyfile.RegisterDirectiveOrder("mfa_gate", httpcaddyfile.Before, "request_header")
}

// Short names, since the tables below use them on every line.
type (
	option  = syntax.Option
	options = syntax.Options
)

var (
	once, many, fields = syntax.Once, syntax.Many, syntax.Fields
	word, words        = syntax.Word, syntax.Words
	positive, duration = syntax.Positive, syntax.Duration
)

type parser struct{ syntax.Parser }

func newParser(d *caddyfile.Dispenser, check func() error) parser {
	return parser{syntax.Parser{Dispenser: d, Check: check}}
}

func parseApp(d *caddyfile.Dispenser, previous any) (any, error) {
	d.Next()
	if previous != nil {
		return nil, d.Err("the authguard option comes twice; join the two blocks")
	}
	if d.NextArg() {
		return nil, d.Err("the authguard option takes a block and no arguments")
	}
	a := new(App)
	p := newParser(d, func() error { return a.config().Check() })
	err := p.Block(options{
		"store": once("store bolt [<path>] | memory | redis <url>", func(args []string) error {
			return p.store(&a.Store, args)
		}),
		"app":           p.appLine(&a.Apps),
		"brand":         p.brandLine(&a.Brand),
		"secret":        once("secret <current> [<older>...]", words(&a.Secret)),
		"require_store": once("require_store", syntax.Flag(&a.RequireStore)),
		"max_keys":      once("max_keys <number>", fields(positive(&a.MaxKeys))),
		"log_names":     once("log_names plain | hash", fields(word(&a.LogNames))),
		"notify":        once("notify <url>", fields(word(&a.Notify))),
		"smtp": once("smtp <url> <from-address>", func(args []string) error {
			a.SMTP = new(smtpOption)
			return fields(word(&a.SMTP.URL), word(&a.SMTP.From))(args)
		}),
	})
	if err != nil {
		return nil, err
	}
	config, err := json.Marshal(a)
	return httpcaddyfile.App{Name: appName, Value: config}, err
}

func (p parser) store(o *storeOption, args []string) error {
	switch {
	case len(args) == 2 && args[0] == state.Bolt:
		return fields(word(&o.Type), word(&o.Path))(args)
	case len(args) == 2 && args[0] == state.Redis:
		o.Type, o.URL = args[0], args[1]
		return p.Block(options{
			"prefix":            once("prefix <text>", fields(word(&o.Prefix))),
			"username":          once("username <name>", fields(word(&o.Username))),
			"password":          once("password <password>", fields(word(&o.Password))),
			"sentinel_password": once("sentinel_password <password>", fields(word(&o.SentinelPassword))),
			"ca_file":           once("ca_file <path>", fields(word(&o.CAFile))),
		})
	}
	return fields(word(&o.Type))(args)
}

func parseThrottle(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	t := new(Throttle)
	p := newParser(h.Dispenser, func() error { return cmp.Or(t.config().Check(), t.checkPrefix()) })
	h.Next()
	head := h.Token()
	if args := h.RemainingArgs(); len(args) > 1 {
		return nil, h.Err("write: auth_throttle [<matcher>] [<preset> | <app>] { ... }")
	} else if len(args) == 1 && profilesOf(h).has(args[0]) {
		t.App = args[0]
	} else if len(args) == 1 {
		t.Preset = args[0]
	}
	if err := p.Check(); err != nil {
		return nil, h.Errf("%v; the apps are %s", err, profilesOf(h).names())
	}
	if err := p.Block(p.throttleOptions(t).With(prefixLine(&t.appOption))); err != nil {
		return nil, err
	}
	_, err := t.newEngine(profilesOf(h))
	if err == nil && t.App != "" {
		err = syntax.ClaimRealm(h, t.App, t.Realm != "")
	}
	if err != nil {
		return nil, syntax.ErrorAt(head, err)
	}
	return t, nil
}

func (p parser) throttleOptions(t *Throttle) options {
	return ruleOptions(&t.ruleLines).With(options{
		"realm":    realmLine(&t.realmOption),
		"name":     once("name <action>", fields(word(&t.Name))),
		"username": once("username basic | field <name>... | value <placeholder> | none", t.parseUsername),
		"password": once("password field <name>...", t.parsePassword),
		"csrf":     once("csrf <field>...", words(&t.CSRF)),
		"methods":  once("methods <method>...", words(&t.Methods)),
		"only": many("only <field> <value>...", func(args []string) error {
			if len(args) < 2 {
				return syntax.ErrTooFew
			}
			t.Only = append(t.Only, onlyOption{args[0], args[1:]})
			return nil
		}),
		"success": p.conditionLine("success", &t.Success),
		"failure": p.conditionLine("failure", &t.Failure),
		"ignore":  p.conditionLine("ignore", &t.Ignore),
		"count":   once("count failures | all", fields(word(&t.Count))),
		"forget":  once("forget <duration>", fields(duration(&t.Forget))),
		"trust": once("trust <duration> | off", func(args []string) error {
			t.Trust = new(caddy.Duration)
			return fields(syntax.Or("off", new(bool), duration(t.Trust)))(args)
		}),
		"repeats": once("repeats count | once", fields(word(&t.Repeats))),
		"opaque":  opaqueLine(&t.Opaque),
		"override": many("override realm|user <name> { <limit, delay, lockout> }", func(args []string) error {
			t.Override = append(t.Override, throttleOverride{})
			o := &t.Override[len(t.Override)-1]
			return p.override(&o.target, args, ruleOptions(&o.ruleLines))
		}),
		"mode":          once("mode enforce | observe | off", fields(word(&t.Mode))),
		"quota_headers": once("quota_headers", syntax.Flag(&t.QuotaHeaders)),
		"max_body":      once("max_body <size>, such as 64KiB", fields(syntax.Size(&t.MaxBody))),
		"ipv6_prefix":   once("ipv6_prefix <bits>", fields(positive(&t.IPv6Prefix))),
	})
}

func (t *Throttle) parseUsername(args []string) error {
	o := new(usernameOption)
	t.Username = o
	switch {
	case len(args) > 1 && args[0] == login.FromField:
		o.From, o.Fields = args[0], args[1:]
		return nil
	case len(args) > 1 && args[0] == login.FromValue:
		return fields(word(&o.From), word(&o.Value))(args)
	}
	return fields(word(&o.From))(args)
}

func (t *Throttle) parsePassword(args []string) error {
	if len(args) < 2 || args[0] != login.FromField {
		return errors.New("name the field that holds the password")
	}
	t.Password = &passwordOption{Fields: args[1:]}
	return nil
}

func (p parser) conditionLine(name string, list *[]condition) option {
	usage := name + " status <code|4xx>... | header <name> <pattern> | cookie <pattern> | body <text> | json <path> <value>, or a { } block of these"
	return many(usage, func(args []string) error {
		*list = append(*list, condition{})
		c := &(*list)[len(*list)-1]
		parts := options{
			"status":    once("status <code|4xx>...", syntax.Statuses(&c.Status)),
			"header":    many("header <name> <pattern>", pattern(&c.Header)),
			"cookie":    many("cookie <pattern>", fields(syntax.Another(&c.Cookie))),
			"no_cookie": many("no_cookie <pattern>", fields(syntax.Another(&c.NoCookie))),
			"body":      many(`body "<text>"`, fields(syntax.Another(&c.Body))),
			"json":      many("json <path> <value>", pattern(&c.JSON)),
		}
		if len(args) == 0 {
			return p.Block(parts)
		}
		if part, ok := parts[args[0]]; ok {
			return part.Parse(args[1:])
		}
		return errors.New("there is no such condition")
	})
}

func pattern(list *[]namedPattern) func(args []string) error {
	return func(args []string) error {
		var p namedPattern
		err := fields(word(&p.Name), word(&p.Pattern))(args)
		*list = append(*list, p)
		return err
	}
}

func parseGate(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	g := new(Gate)
	p := newParser(h.Dispenser, func() error { return cmp.Or(g.config().Check(), g.checkPrefix()) })
	h.Next()
	head := h.Token()
	if args := h.RemainingArgs(); len(args) == 1 && profilesOf(h).has(args[0]) {
		g.App = args[0]
	} else if len(args) > 0 {
		return nil, h.Errf("there is no app %q; write: mfa_gate [<matcher>] [<app>] { ... }, where a path matcher starts with /, and the apps are %s",
			strings.Join(args, " "), profilesOf(h).names())
	}
	err := p.Block(p.settingsOptions(&g.gateSettings).With(prefixLine(&g.appOption)).With(options{
		"realm":         realmLine(&g.realmOption),
		"user":          once("user <placeholder>", fields(word(&g.User))),
		"issuer":        once(`issuer "<text>"`, fields(word(&g.Issuer))),
		"email":         once("email <placeholder>", fields(word(&g.Email))),
		"reauth":        once("reauth <url>", fields(word(&g.Reauth))),
		"forget":        once("forget <duration>", fields(duration(&g.Forget))),
		"share_lockout": once("share_lockout", syntax.Flag(&g.ShareLockout)),
		"override": many("override realm|user <name> { <factors, enroll, totp, session, idle, limit, delay, lockout> }", func(args []string) error {
			g.Override = append(g.Override, gateOverride{})
			o := &g.Override[len(g.Override)-1]
			return p.override(&o.target, args, p.settingsOptions(&o.gateSettings))
		}),
		"opaque":           opaqueLine(&g.Opaque),
		"cookie_domain":    once("cookie_domain <domain>", fields(word(&g.CookieDomain))),
		"mode":             once("mode enforce | off", fields(word(&g.Mode))),
		"trusted_networks": once("trusted_networks <range>...", words(&g.TrustedNetworks)),
	}))
	if err != nil {
		return nil, err
	}
	if err = g.newEngine(profilesOf(h), g.config()); err == nil && g.App != "" {
		err = syntax.ClaimRealm(h, g.App, g.Realm != "")
	}
	if err != nil {
		return nil, syntax.ErrorAt(head, err)
	}
	return g, nil
}

func (p parser) settingsOptions(s *gateSettings) options {
	return ruleOptions(&s.ruleLines).With(options{
		"factors":  once("factors totp hotp passkey email, or some of them", words(&s.Factors)),
		"enroll":   once("enroll self | invite | optional", fields(word(&s.Enroll))),
		"session":  once("session <duration>", fields(duration(&s.Session))),
		"idle":     once("idle <duration>", fields(duration(&s.Idle))),
		"remember": once("remember <duration>", fields(duration(&s.Remember))),
		"totp": once("totp { <digits, period, algorithm, skew> }, one a line", func(args []string) error {
			if len(args) > 0 {
				return syntax.ErrTooMany
			}
			return p.Block(options{
				"digits":    once("digits 6 | 7 | 8", fields(positive(&s.TOTP.Digits))),
				"period":    once("period <duration>", fields(duration(&s.TOTP.Period))),
				"algorithm": once("algorithm SHA1 | SHA256 | SHA512", fields(word(&s.TOTP.Algorithm))),
				"skew": once("skew <periods>", func(args []string) error {
					s.TOTP.Skew = new(int)
					return fields(syntax.Number(s.TOTP.Skew))(args)
				}),
			})
		}),
	})
}

func ruleOptions(lines *ruleLines) options {
	rule := func(k *ruleKey, args []string, numbers ...syntax.Field) error {
		k.Off = len(args) == 2 && args[1] == "off"
		if k.Off {
			k.Key = args[0]
			return nil
		}
		return fields(append([]syntax.Field{word(&k.Key)}, numbers...)...)(args)
	}
	return options{
		"limit": many("limit <key> <max> <window> | <key> off", func(args []string) error {
			var l limitLine
			err := rule(&l.ruleKey, args, syntax.Number(&l.Max), duration(&l.Window))
			lines.Limit = append(lines.Limit, l)
			return err
		}),
		"delay": many("delay <key> <after> <first> <longest> | <key> off", func(args []string) error {
			var l delayLine
			err := rule(&l.ruleKey, args, positive(&l.After), duration(&l.First), duration(&l.Longest))
			lines.Delay = append(lines.Delay, l)
			return err
		}),
		"lockout": many("lockout <key> <failures> <duration>|forever [<longest>] | <key> off", func(args []string) error {
			var l lockoutLine
			numbers := []syntax.Field{positive(&l.Failures), syntax.Or("forever", &l.Forever, duration(&l.Duration))}
			if len(args) > 3 {
				numbers = append(numbers, duration(&l.Longest))
			}
			err := rule(&l.ruleKey, args, numbers...)
			lines.Lockout = append(lines.Lockout, l)
			return err
		}),
	}
}

func realmLine(o *realmOption) option {
	return once("realm <name> | <placeholder> <allowed>...", func(args []string) error {
		if len(args) > 1 {
			args, o.RealmValues = args[:1], args[1:]
		}
		return fields(word(&o.Realm))(args)
	})
}

func opaqueLine(o **opaqueOption) option {
	return once("opaque [<floor>]", func(args []string) error {
		*o = new(opaqueOption)
		if len(args) == 0 {
			return nil
		}
		return fields(duration(&(*o).Floor))(args)
	})
}

func (p parser) override(t *target, args []string, inside options) error {
	switch {
	case len(args) == 2 && args[0] == "realm":
		t.Realm = args[1]
	case len(args) == 2 && args[0] == "user":
		t.User = args[1]
	default:
		return errors.New("say whom it is for")
	}
	if err := p.Check(); err != nil {
		return err
	}
	return p.Block(inside)
}
