package authguard

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddyauthguard/caddy-authguard/internal/answer"
	"github.com/caddyauthguard/caddy-authguard/internal/login"
	"github.com/caddyauthguard/caddy-authguard/internal/page"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const (
	defaultTrust   = 30 * 24 * time.Hour
	defaultFloor   = time.Second
	defaultMaxBody = 64 << 10

	// A guesser may be able to provoke the app's errors, so only this many are free.
	freeErrors       = 50
	freeErrorsWindow = 15 * time.Minute
)

// Throttle counts failed logins, and refuses further tries before the app sees
// them. Put it before whatever checks the password.
//
// It sets the placeholders {http.authguard.remaining}, and for a refusal
// {http.authguard.retry_after} and {http.authguard.reason}.
type Throttle struct {
	// The rules to start from: login (the default), register, password_reset,
	// magic_link, email_action, api, token_refresh, device_code or custom.
	Preset string `json:"preset,omitempty"`

	realmOption

	// The action that is counted. Handlers of one realm and name share their counts. Default: the preset.
	Name string `json:"name,omitempty"`

	// Where the user's name is. Default: in Basic credentials.
	Username *usernameOption `json:"username,omitempty"`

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
	// failures. 0 is off, and lets anyone lock a user out. Default: 30d.
	Trust *caddy.Duration `json:"trust,omitempty"`

	// "once" counts the same wrong Basic credential once a window, for sync
	// clients that keep an old password. Default: "count".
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

	app      *App
	id       string
	action   string
	countAll bool
	source   string
	value    placeholder
	reader   *login.Reader
	answers  answer.Rules
	realms   realms
	plans    *plans[throttlePlan]
	// readsBodies means that some condition looks at the answer's body.
	readsBodies bool
	// byUser means that some rule counts by name.
	byUser bool

	pages    *page.Set
	refusals refusals
	counters counters
	doubts   doubts
	// basicWorks means that a Basic credential has passed.
	basicWorks atomic.Bool
}

// The sources of a name.
const (
	fromBasic = "basic"
	fromField = "field"
	fromValue = "value"
	fromNone  = "none"
)

type usernameOption struct {
	// "basic", "field", "value" or "none".
	From string `json:"from"`

	// With "field": the names that it may have in the query or the body; a.b is nested JSON.
	Fields []string `json:"fields,omitempty"`

	// With "value": a placeholder.
	Value string `json:"value,omitempty"`
}

type onlyOption struct {
	Field  string   `json:"field"`
	Values []string `json:"values"`
}

type opaqueOption struct {
	// The soonest that a rejection is sent. Set it above the slowest password check. Default: 1s.
	Floor caddy.Duration `json:"floor,omitempty"`
}

func (o *opaqueOption) check() error {
	if o == nil {
		return nil
	}
	return checkOptionalSpan("the opaque floor", o.Floor)
}

func (o *opaqueOption) floor() time.Duration {
	if o == nil {
		return 0
	}
	return cmp.Or(time.Duration(o.Floor), defaultFloor)
}

type throttleOverride struct {
	target
	ruleLines
}

func (o throttleOverride) check() error { return o.ruleLines.check() }

// throttlePlan is what applies to one realm and user.
type throttlePlan struct {
	policy
	// userRules is the part that wrong codes are charged to, under share_lockout.
	userRules *limiter.Policy
	// namedErrors and namelessErrors count the app's errors.
	namedErrors, namelessErrors *limiter.Policy
	observed                    bool
}

// CaddyModule implements caddy.Module.
func (*Throttle) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.auth_throttle", New: func() caddy.Module { return new(Throttle) }}
}

func (o *usernameOption) check() error {
	switch {
	case o == nil:
		return nil
	case o.From == "", (o.From == fromField) != (len(o.Fields) > 0), (o.From == fromValue) != (o.Value != ""):
		return errors.New("username is basic, none, field with one or more names, or value with a placeholder")
	case o.From == fromValue && !isPlaceholder(o.Value):
		return fmt.Errorf("username value takes a placeholder, not %q", o.Value)
	}
	return checkChoice("username", o.From, fromBasic, fromField, fromValue, fromNone)
}

var methodPattern = regexp.MustCompile(`^[A-Za-z-]+$`)

// check vets each option by itself.
func (t *Throttle) check() error {
	_, known := limiter.PresetNamed(cmp.Or(t.Preset, "login"))
	switch {
	case !known:
		return fmt.Errorf("there is no preset %q; the presets are %s, and a path matcher starts with /", t.Preset, limiter.PresetNames)
	case t.Name != "" && !plainName.MatchString(t.Name):
		return fmt.Errorf("%q cannot name an action: leave out spaces, braces and *", t.Name)
	case slices.ContainsFunc(t.Methods, func(m string) bool { return !methodPattern.MatchString(m) }):
		return errors.New("methods takes HTTP methods, such as GET")
	case t.MaxBody < 0:
		return errors.New("max_body must be above zero")
	case t.IPv6Prefix < 0 || t.IPv6Prefix > 128:
		return errors.New("ipv6_prefix must be from 1 to 128")
	}
	_, readerErr := t.newReader()
	return cmp.Or(
		t.realmOption.check(), t.Username.check(), readerErr, t.ruleLines.check(), checkOverrides(t.Override), t.Opaque.check(),
		checkConditions("success", t.Success), checkConditions("failure", t.Failure), checkConditions("ignore", t.Ignore),
		checkOptionalSpan("forget", t.Forget), checkOptionalSpan("trust", caddy.Duration(t.trust())),
		checkChoice("count", t.Count, "failures", "all"), checkChoice("repeats", t.Repeats, "count", "once"),
		checkChoice("mode", t.Mode, "enforce", "observe", "off"),
	)
}

func (t *Throttle) trust() time.Duration {
	if t.Trust == nil {
		return defaultTrust
	}
	return time.Duration(*t.Trust)
}

// newReader gives nil if nothing is to be read from queries and bodies.
func (t *Throttle) newReader() (*login.Reader, error) {
	var fields []string
	if t.Username != nil {
		fields = t.Username.Fields
	}
	if len(fields)+len(t.Only) == 0 {
		return nil, nil
	}
	only := make([]login.Only, len(t.Only))
	for i, o := range t.Only {
		only[i] = login.Only(o)
	}
	return login.NewReader(fields, only, cmp.Or(t.MaxBody, defaultMaxBody))
}

// compile vets the options together, and derives what requests need.
func (t *Throttle) compile() (err error) {
	if err := t.check(); err != nil {
		return err
	}
	preset, _ := limiter.PresetNamed(cmp.Or(t.Preset, "login"))
	t.action = cmp.Or(t.Name, t.Preset, "login")
	t.countAll = t.Count == "all" || t.Count == "" && preset.CountAll
	switch {
	case t.Username != nil:
		t.source, t.value = t.Username.From, newPlaceholder(t.Username.Value)
	case preset.Nameless:
		t.source = fromNone
	default:
		t.source = fromBasic
	}
	t.answers = answer.Rules{Ignore: conditions(t.Ignore)}
	if !t.countAll {
		t.answers.Failure, t.answers.Success = conditions(t.Failure), conditions(t.Success)
	}
	t.readsBodies = t.answers.ReadsBodies()

	switch {
	case !t.countAll && t.source != fromBasic && len(t.Success) == 0:
		return errors.New("without a success line every login would count as failed; say how the app answers a right password, for example: success status 302")
	case t.Repeats == "once" && t.source != fromBasic:
		return errors.New("repeats once works only with username basic; remove it")
	}

	rules := t.apply(preset.Rules)
	all := slices.Clone(rules)
	t.byUser = slices.ContainsFunc(finish(slices.Clone(rules), 0), isPersonal)
	for _, o := range t.Override {
		all = o.apply(all)
		t.byUser = t.byUser || slices.ContainsFunc(finish(o.apply(nil), 0), isPersonal)
	}
	t.realms = t.realmOption.realms()
	if err := checkKeys(all); err != nil {
		return err
	}
	t.plans = newPlans(t.realms, t.Override, func(realm string, overrides []throttleOverride) *throttlePlan {
		own := slices.Clone(rules)
		for _, o := range overrides {
			own = o.apply(own)
		}
		return t.newPlan(realm, finish(own, t.Forget))
	})
	t.reader, err = t.newReader()
	return err
}

func isPersonal(r limiter.Rule) bool { return r.Personal() }

func (t *Throttle) newPlan(realm string, rules []limiter.Rule) *throttlePlan {
	p := limiter.Policy{Realm: realm, Action: t.action, Rules: rules, IPv6Prefix: cmp.Or(t.IPv6Prefix, defaultIPv6Prefix)}
	if !t.countAll {
		p.Trust = t.trust()
	}
	plan := &throttlePlan{policy: newPolicy(p), observed: t.observes()}
	p.Rules = slices.DeleteFunc(slices.Clone(rules), func(r limiter.Rule) bool { return r.By != limiter.ByUser })
	plan.userRules = limiter.NewPolicy(p)

	// No operator's action has a space in its name.
	p.Action, p.Trust = t.action+" errors", 0
	errorsBy := func(key string) *limiter.Policy {
		p.Rules = []limiter.Rule{{By: limiter.KindOf(key), Key: key, Max: freeErrors, Window: freeErrorsWindow}}
		return limiter.NewPolicy(p)
	}
	plan.namedErrors, plan.namelessErrors = errorsBy("user"), errorsBy("ip")
	return plan
}

// Provision implements caddy.Provisioner.
func (t *Throttle) Provision(ctx caddy.Context) (err error) {
	if err := t.compile(); err != nil {
		return err
	}
	if t.id, err = fingerprint(t); err != nil {
		return err
	}
	if t.app, err = appOf(ctx); err != nil {
		return err
	}
	all := &t.app.guards
	if all.realms.names = append(all.realms.names, t.realms.names...); !t.realms.fixed() {
		all.realms.names = append(all.realms.names, defaultRealm)
	}
	if t.Mode != "off" {
		all.throttles = append(all.throttles, t)
		t.doubtOptions()
	}
	return nil
}

func (t *Throttle) start() {
	t.pages = page.NewSet("")
	t.counters = newCounters(t.app.process.metrics, t.action)
}

// counts reports whether the throttle ever counts in a realm.
func (t *Throttle) counts(realm string) bool {
	return t.realms.has(realm) || realm == defaultRealm && !t.realms.fixed()
}

func (t *Throttle) observes() bool { return t.Mode == "observe" }

// carriesLogin takes GET, HEAD or OPTIONS. Many apps run the code for GET on the other two as well.
func (t *Throttle) carriesLogin(method string) bool {
	return slices.ContainsFunc(t.Methods, func(m string) bool { return strings.EqualFold(m, method) || strings.EqualFold(m, http.MethodGet) })
}

var (
	_ caddy.Provisioner           = (*Throttle)(nil)
	_ caddyhttp.MiddlewareHandler = (*Throttle)(nil)
)
