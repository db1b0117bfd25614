package authguard

import (
	"cmp"
	"net/http"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddyauthguard/caddy-authguard/internal/answer"
	"github.com/caddyauthguard/caddy-authguard/internal/caddyhost"
	"github.com/caddyauthguard/caddy-authguard/internal/login"
	"github.com/caddyauthguard/caddy-authguard/internal/realm"
	"github.com/caddyauthguard/caddy-authguard/internal/request"
	"github.com/caddyauthguard/caddy-authguard/internal/rules"
	"github.com/caddyauthguard/caddy-authguard/internal/throttle"
)

// Throttle counts failed logins, and refuses further tries before the app sees
// them. Put it before whatever checks the password.
//
// It sets the placeholders {http.authguard.remaining}, and for a refusal
// {http.authguard.retry_after} and {http.authguard.reason}.
type Throttle struct {
	// The rules to start from: login (the default), strict, register, password_reset,
	// magic_link, email_action, api, token_refresh, device_code or custom.
	Preset string `json:"preset,omitempty"`

	appOption
	realmOption

	// The action that is counted. Handlers of one realm and name share their counts. Default: the preset.
	Name string `json:"name,omitempty"`

	// Where the user's name is. Default: in Basic credentials.
	Username *usernameOption `json:"username,omitempty"`

	// Where a form's password is, for the password rule and repeats. It is never stored. Default: not read.
	Password *passwordOption `json:"password,omitempty"`

	// Fields that change each time the form is shown, and so do not keep a login from being a repeat.
	CSRF []string `json:"csrf,omitempty"`

	// More methods that carry a login in their query alone, such as GET, which includes HEAD and OPTIONS.
	Methods []string `json:"methods,omitempty"`

	// Fields that a request must have for its answer to be a success.
	Only []onlyOption `json:"only,omitempty"`

	// Answers that mean a right password. Required unless Basic credentials are counted, or everything is.
	Success []condition `json:"success,omitempty"`

	// Answers that mean a wrong password, even if success matches too.
	Failure []condition `json:"failure,omitempty"`

	// Answers that neither count nor clear. Whatever a guesser can provoke here is a free guess.
	Ignore []condition `json:"ignore,omitempty"`

	// "failures" or "all". Default: the preset's.
	Count string `json:"count,omitempty"`

	ruleLines

	// How long an idle run of failures is kept. Default: 24h.
	Forget caddy.Duration `json:"forget,omitempty"`

	// How long a success keeps its address and browser apart from strangers'
	// failures. 0 is off, and lets anyone lock a user out. Default: 30d, and 90d for strict.
	Trust *caddy.Duration `json:"trust,omitempty"`

	// "once" counts the same wrong login once a window, for clients that keep
	// an old password. Default: "count", and "once" for strict.
	Repeats string `json:"repeats,omitempty"`

	// Makes every rejection the same 401. The app's own error page is then never shown.
	Opaque *opaqueOption `json:"opaque,omitempty"`

	// Other rules for some realms or users.
	Override []throttleOverride `json:"override,omitempty"`

	// "enforce" (the default), "observe" to log what would be refused, or "off".
	Mode string `json:"mode,omitempty"`

	// Adds X-RateLimit-Limit, -Remaining and -Reset, which also tell a guesser how to pace.
	QuotaHeaders bool `json:"quota_headers,omitempty"`

	// The largest login body, in bytes; it is held in memory. Default: 65536.
	MaxBody int64 `json:"max_body,omitempty"`

	// How many leading bits make IPv6 addresses one client. Default: 64.
	IPv6Prefix int `json:"ipv6_prefix,omitempty"`

	app    *App
	engine throttleEngine
}

// throttleEngine is one throttle, or one for each route of an app.
type throttleEngine interface {
	Join(*realm.Set)
	Placed(throttle.Place)
	Summary() throttle.Summary
	Serve(http.ResponseWriter, *http.Request, *request.State, request.Next) error
}

func (t *Throttle) newEngine(ps profiles) (throttleEngine, error) {
	if t.App != "" {
		return t.build(ps)
	}
	engine, err := throttle.New(*t.config())
	return engine, cmp.Or(err, t.checkPrefix())
}

// CaddyModule implements caddy.Module.
func (*Throttle) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.auth_throttle", New: func() caddy.Module { return new(Throttle) }}
}

// Provision implements caddy.Provisioner.
func (t *Throttle) Provision(ctx caddy.Context) (err error) {
	if t.app, err = appOf(ctx); err != nil {
		return err
	}
	if t.engine, err = t.newEngine(t.app.Apps); err != nil {
		return err
	}
	t.engine.Join(t.app.realms)
	return nil
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (t *Throttle) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if t.Mode == "off" {
		return next.ServeHTTP(w, r)
	}
	if err := t.app.await(r.Context()); err != nil {
		return caddyhttp.Error(http.StatusServiceUnavailable, err)
	}
	return t.engine.Serve(w, r, &caddyhost.RequestOf(r).State, next)
}

func (t *Throttle) config() *throttle.Config {
	return &throttle.Config{
		ID: fingerprint(t), Preset: t.Preset, Name: t.Name, Realm: realm.Option(t.realmOption),
		Login: login.Options{
			Username: (*login.Username)(t.Username), Methods: t.Methods, MaxBody: t.MaxBody,
			Password: (*login.Password)(t.Password), CSRF: t.CSRF,
			Only: each(t.Only, func(o onlyOption) login.Only { return login.Only(o) }),
		},
		Answers: answer.Rules{
			Success: each(t.Success, condition.config), Failure: each(t.Failure, condition.config), Ignore: each(t.Ignore, condition.config),
		},
		Rules: t.ruleLines.config(),
		Overrides: each(t.Override, func(o throttleOverride) rules.Override[rules.Lines] {
			return rules.Override[rules.Lines]{Target: rules.Target(o.target), Settings: o.config()}
		}),
		Count: t.Count, Repeats: t.Repeats, Mode: t.Mode, Forget: time.Duration(t.Forget), Trust: (*time.Duration)(t.Trust),
		Opaque: t.Opaque != nil, Floor: t.Opaque.floor(), QuotaHeaders: t.QuotaHeaders, IPv6Prefix: t.IPv6Prefix,
	}
}

type usernameOption struct {
	// "basic", "field", "value" or "none".
	From string `json:"from"`

	// With "field": the names that it may have in the query or the body; a.b is nested JSON.
	Fields []string `json:"fields,omitempty"`

	// With "value": a placeholder.
	Value string `json:"value,omitempty"`
}

type passwordOption struct {
	// The names that it may have in the query or the body; a.b is nested JSON.
	Fields []string `json:"fields"`
}

type onlyOption struct {
	Field  string   `json:"field"`
	Values []string `json:"values"`
}

type throttleOverride struct {
	target
	ruleLines
}

// condition holds when all of its parts do. In patterns, * stands for any text.
type condition struct {
	// Status codes, any of which will do; 1 to 5 stand for a class.
	Status []int `json:"status,omitempty"`

	// Headers that must each have a value that matches.
	Header []namedPattern `json:"header,omitempty"`

	// Patterns for the names of cookies that must be set, and not deleted.
	Cookie []string `json:"cookie,omitempty"`

	// Patterns for the names of cookies that must not be set.
	NoCookie []string `json:"no_cookie,omitempty"`

	// Texts that must occur in the first 16 KiB of the body, which is held back until then.
	Body []string `json:"body,omitempty"`

	// Dotted paths into a JSON body, each with a pattern for its value.
	JSON []namedPattern `json:"json,omitempty"`
}

type namedPattern struct {
	Name    string `json:"name"`
	Pattern string `json:"pattern"`
}

func (c condition) config() answer.Condition {
	pair := func(p namedPattern) answer.Pair { return answer.Pair(p) }
	return answer.Condition{Status: c.Status, Headers: each(c.Header, pair), Cookies: c.Cookie, NoCookies: c.NoCookie, Bodies: c.Body, JSON: each(c.JSON, pair)}
}

var (
	_ caddy.Provisioner           = (*Throttle)(nil)
	_ caddyhttp.MiddlewareHandler = (*Throttle)(nil)
)
