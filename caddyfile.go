package authguard

import (
	"encoding/json"
	"errors"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/dustin/go-humanize"
	"go.uber.org/zap"
)

func init() {
	httpcaddyfile.RegisterGlobalOption(appName, parseApp)
	httpcaddyfile.RegisterHandlerDirective("auth_throttle", parseThrottle)
	httpcaddyfile.RegisterHandlerDirective("mfa_gate", parseGate)
	httpcaddyfile.RegisterDirectiveOrder("auth_throttle", httpcaddyfile.After, "try_files")
	httpcaddyfile.RegisterDirectiveOrder("mfa_gate", httpcaddyfile.Before, "request_header")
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
	p := parser{d, a.check}
	err := p.block(options{
		"store": {"store bolt [<path>] | memory | redis <url>", once, func(args []string) error {
			return p.store(&a.Store, args)
		}},
		"secret":    {"secret <current> [<older>...]", once, words(&a.Secret)},
		"max_keys":  {"max_keys <number>", once, fields(positive(&a.MaxKeys))},
		"log_names": {"log_names plain | hash", once, fields(word(&a.LogNames))},
		"smtp": {"smtp <url> <from-address>", once, func(args []string) error {
			a.SMTP = new(smtpOption)
			return fields(word(&a.SMTP.URL), word(&a.SMTP.From))(args)
		}},
	})
	if err != nil {
		return nil, err
	}
	config, err := json.Marshal(a)
	return httpcaddyfile.App{Name: appName, Value: config}, err
}

func (p parser) store(o *storeOption, args []string) error {
	switch {
	case len(args) == 2 && args[0] == boltStore:
		return fields(word(&o.Type), word(&o.Path))(args)
	case len(args) == 2 && args[0] == redisStore:
		o.Type, o.URL = args[0], args[1]
		return p.block(options{
			"prefix":            {"prefix <text>", once, fields(word(&o.Prefix))},
			"username":          {"username <name>", once, fields(word(&o.Username))},
			"password":          {"password <password>", once, fields(word(&o.Password))},
			"sentinel_password": {"sentinel_password <password>", once, fields(word(&o.SentinelPassword))},
			"ca_file":           {"ca_file <path>", once, fields(word(&o.CAFile))},
		})
	}
	return fields(word(&o.Type))(args)
}

func parseThrottle(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	t := new(Throttle)
	p := parser{h.Dispenser, t.check}
	h.Next()
	head := h.Token()
	if args := h.RemainingArgs(); len(args) > 1 {
		return nil, h.Err("write: auth_throttle [<matcher>] [<preset>] { ... }")
	} else if len(args) == 1 {
		t.Preset = args[0]
	}
	if err := t.check(); err != nil {
		return nil, h.WrapErr(err)
	}
	if err := p.block(p.throttleOptions(t)); err != nil {
		return nil, err
	}
	if err := t.compile(); err != nil {
		return nil, errorAt(head, err)
	}

	const seen = "authguard.throttle_without_realm"
	if t.Realm == "" && !t.countAll && t.Mode != "off" {
		if h.State[seen] != nil {
			caddy.Log().Named(appName).Warn("a second auth_throttle names no realm, so signing in to one app clears the failures of the same name at the other",
				zap.String("file", head.File), zap.Int("line", head.Line),
				zap.String("fix", "give each app a line such as `realm wiki`, or write `realm default` if they do share their accounts"))
		}
		h.State[seen] = true
	}
	return t, nil
}

func (p parser) throttleOptions(t *Throttle) options {
	return ruleOptions(&t.ruleLines).with(options{
		"realm":    realmLine(&t.realmOption),
		"name":     {"name <action>", once, fields(word(&t.Name))},
		"username": {"username basic | field <name>... | value <placeholder> | none", once, t.parseUsername},
		"methods":  {"methods <method>...", once, words(&t.Methods)},
		"only": {"only <field> <value>...", many, func(args []string) error {
			if len(args) < 2 {
				return errTooFew
			}
			t.Only = append(t.Only, onlyOption{args[0], args[1:]})
			return nil
		}},
		"success": p.conditionLine("success", &t.Success),
		"failure": p.conditionLine("failure", &t.Failure),
		"ignore":  p.conditionLine("ignore", &t.Ignore),
		"count":   {"count failures | all", once, fields(word(&t.Count))},
		"forget":  {"forget <duration>", once, fields(duration(&t.Forget))},
		"trust": {"trust <duration> | off", once, func(args []string) error {
			t.Trust = new(caddy.Duration)
			return fields(or("off", new(bool), duration(t.Trust)))(args)
		}},
		"repeats": {"repeats count | once", once, fields(word(&t.Repeats))},
		"opaque":  opaqueLine(&t.Opaque),
		"override": {"override realm|user <name> { <limit, delay, lockout> }", many, func(args []string) error {
			t.Override = append(t.Override, throttleOverride{})
			o := &t.Override[len(t.Override)-1]
			return p.override(&o.target, args, ruleOptions(&o.ruleLines))
		}},
		"mode":          {"mode enforce | observe | off", once, fields(word(&t.Mode))},
		"quota_headers": {"quota_headers", once, flag(&t.QuotaHeaders)},
		"max_body": {"max_body <size>, such as 64KiB", once, fields(func(text string) error {
			size, err := humanize.ParseBytes(text)
			if t.MaxBody = int64(size); err != nil || t.MaxBody <= 0 {
				return errors.New("that is not a size above zero")
			}
			return nil
		})},
		"ipv6_prefix": {"ipv6_prefix <bits>", once, fields(positive(&t.IPv6Prefix))},
	})
}

func (t *Throttle) parseUsername(args []string) error {
	o := new(usernameOption)
	switch t.Username = o; {
	case len(args) > 1 && args[0] == fromField:
		o.From, o.Fields = args[0], args[1:]
		return nil
	case len(args) > 1 && args[0] == fromValue:
		return fields(word(&o.From), word(&o.Value))(args)
	}
	return fields(word(&o.From))(args)
}

func (p parser) conditionLine(name string, list *[]condition) option {
	usage := name + " status <code|4xx>... | header <name> <pattern> | cookie <pattern> | body <text> | json <path> <value>, or a { } block of these"
	return option{usage, many, func(args []string) error {
		*list = append(*list, condition{})
		c := &(*list)[len(*list)-1]
		parts := options{
			"status": {"status <code|4xx>...", once, statuses(&c.Status)},
			"header": {"header <name> <pattern>", many, pattern(&c.Header)},
			"cookie": {"cookie <pattern>", many, fields(another(&c.Cookie))},
			"body":   {`body "<text>"`, many, fields(another(&c.Body))},
			"json":   {"json <path> <value>", many, pattern(&c.JSON)},
		}
		if len(args) == 0 {
			return p.block(parts)
		}
		if part, ok := parts[args[0]]; ok {
			return part.parse(args[1:])
		}
		return errors.New("there is no such condition")
	}}
}

func parseGate(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	g := new(Gate)
	p := parser{h.Dispenser, g.check}
	h.Next()
	head := h.Token()
	if h.NextArg() {
		return nil, h.Err("write: mfa_gate [<matcher>] { ... }, where a path matcher starts with /")
	}
	err := p.block(p.settingsOptions(&g.gateSettings).with(options{
		"realm":         realmLine(&g.realmOption),
		"user":          {"user <placeholder>", once, fields(word(&g.User))},
		"issuer":        {`issuer "<text>"`, once, fields(word(&g.Issuer))},
		"email":         {"email <placeholder>", once, fields(word(&g.Email))},
		"reauth":        {"reauth <url>", once, fields(word(&g.Reauth))},
		"forget":        {"forget <duration>", once, fields(duration(&g.Forget))},
		"share_lockout": {"share_lockout", once, flag(&g.ShareLockout)},
		"override": {"override realm|user <name> { <factors, enroll, totp, session, idle, limit, delay, lockout> }", many, func(args []string) error {
			g.Override = append(g.Override, gateOverride{})
			o := &g.Override[len(g.Override)-1]
			return p.override(&o.target, args, p.settingsOptions(&o.gateSettings))
		}},
		"opaque":        opaqueLine(&g.Opaque),
		"cookie_domain": {"cookie_domain <domain>", once, fields(word(&g.CookieDomain))},
		"mode":          {"mode enforce | off", once, fields(word(&g.Mode))},
	}))
	if err != nil {
		return nil, err
	}
	if err := g.compile(); err != nil {
		return nil, errorAt(head, err)
	}
	return g, nil
}

func (p parser) settingsOptions(s *gateSettings) options {
	return ruleOptions(&s.ruleLines).with(options{
		"factors": {"factors totp hotp passkey email, or some of them", once, words(&s.Factors)},
		"enroll":  {"enroll self | invite | optional", once, fields(word(&s.Enroll))},
		"session": {"session <duration>", once, fields(duration(&s.Session))},
		"idle":    {"idle <duration>", once, fields(duration(&s.Idle))},
		"totp": {"totp { <digits, period, algorithm, skew> }, one a line", once, func(args []string) error {
			if len(args) > 0 {
				return errTooMany
			}
			return p.block(options{
				"digits":    {"digits 6 | 7 | 8", once, fields(positive(&s.TOTP.Digits))},
				"period":    {"period <duration>", once, fields(duration(&s.TOTP.Period))},
				"algorithm": {"algorithm SHA1 | SHA256 | SHA512", once, fields(word(&s.TOTP.Algorithm))},
				"skew": {"skew <periods>", once, func(args []string) error {
					s.TOTP.Skew = new(int)
					return fields(number(s.TOTP.Skew))(args)
				}},
			})
		}},
	})
}

func ruleOptions(lines *ruleLines) options {
	rule := func(k *ruleKey, args []string, numbers ...field) error {
		if k.Off = len(args) == 2 && args[1] == "off"; k.Off {
			k.Key = args[0]
			return nil
		}
		return fields(append([]field{word(&k.Key)}, numbers...)...)(args)
	}
	return options{
		"limit": {"limit <key> <max> <window> | <key> off", many, func(args []string) error {
			var l limitLine
			err := rule(&l.ruleKey, args, number(&l.Max), duration(&l.Window))
			lines.Limit = append(lines.Limit, l)
			return err
		}},
		"delay": {"delay <key> <after> <first> <longest> | <key> off", many, func(args []string) error {
			var l delayLine
			err := rule(&l.ruleKey, args, positive(&l.After), duration(&l.First), duration(&l.Longest))
			lines.Delay = append(lines.Delay, l)
			return err
		}},
		"lockout": {"lockout <key> <failures> <duration>|forever | <key> off", many, func(args []string) error {
			var l lockoutLine
			err := rule(&l.ruleKey, args, positive(&l.Failures), or("forever", &l.Forever, duration(&l.Duration)))
			lines.Lockout = append(lines.Lockout, l)
			return err
		}},
	}
}

func realmLine(o *realmOption) option {
	return option{"realm <name> | <placeholder> <allowed>...", once, func(args []string) error {
		if len(args) > 1 {
			args, o.RealmValues = args[:1], args[1:]
		}
		return fields(word(&o.Realm))(args)
	}}
}

func opaqueLine(o **opaqueOption) option {
	return option{"opaque [<floor>]", once, func(args []string) error {
		if *o = new(opaqueOption); len(args) == 0 {
			return nil
		}
		return fields(duration(&(*o).Floor))(args)
	}}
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
	if err := p.check(); err != nil {
		return err
	}
	return p.block(inside)
}
