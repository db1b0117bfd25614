// Package profile is what is known of an app: where it takes a password, which cookies sign
// someone in, and how to ask it whose they are. docs/profiles.md has the syntax.
package profile

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/login"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// Definition is a profile as it is written.
type Definition struct {
	// The version of the app that the profile was run against.
	Tested string `json:"tested,omitempty"`

	// What the profile leaves open, for `caddy authguard apps`.
	Open []string `json:"open,omitempty"`

	// Why mfa_gate cannot follow this app's login.
	NoGate string `json:"no_gate,omitempty"`

	// Where the app takes a password or a code. The first route that finds an attempt takes the request.
	Routes []RouteDefinition `json:"routes,omitempty"`

	// Patterns for the cookies that sign someone in. The gate seals them.
	Session []string `json:"session,omitempty"`

	// Cookies that the app gives only to a browser that is signed in. They are sealed, but the app is not asked whose they are.
	Dependent []string `json:"dependent,omitempty"`

	// Cookies that match one of those patterns, but sign no one in.
	Unsealed []string `json:"unsealed,omitempty"`

	// How to learn whose the cookies are.
	Who *WhoDefinition `json:"who,omitempty"`

	// Where the same answer has the app's id of the user: a dotted path or a regexp, as for who.
	ID string `json:"id,omitempty"`

	// Paths that end the sign-in.
	Logout []string `json:"logout,omitempty"`

	// Paths where the app needs its cookie before anyone has signed in. Login routes are such already.
	Anonymous []string `json:"anonymous,omitempty"`

	// Routes that take a password and that no code can follow. The gate refuses them.
	Deny []DenyDefinition `json:"deny,omitempty"`

	// Which Basic credentials the gate lets through. Default: none.
	Basic *BasicDefinition `json:"basic,omitempty"`
}

// RouteDefinition is a login or throttle block.
type RouteDefinition struct {
	// True if the route signs someone in. The gate leaves the others alone.
	Login bool `json:"login,omitempty"`

	// The route has any of the paths or matches the regexp, and has none of the exceptions.
	Paths      []string `json:"paths,omitempty"`
	PathRegexp string   `json:"path_regexp,omitempty"`
	Except     []string `json:"except,omitempty"`

	// Makes only a request with the name field an attempt.
	NamedOnly bool `json:"named_only,omitempty"`

	// Session cookies that a login attempt keeps. It loses the others, which could pass for a right password.
	Keep []string `json:"keep,omitempty"`

	// More that an attempt loses.
	StripCookie []string `json:"strip_cookie,omitempty"`
	StripHeader []string `json:"strip_header,omitempty"`

	// The options of auth_throttle.
	Options json.RawMessage `json:"options,omitempty"`
}

// DenyDefinition refuses a path, or only requests there that have the field or cannot be read.
type DenyDefinition struct {
	Path  string `json:"path"`
	Field string `json:"field,omitempty"`
}

// BasicDefinition lets through any credentials, or those whose password matches Token as a whole.
type BasicDefinition struct {
	Any   bool   `json:"any,omitempty"`
	Token string `json:"token,omitempty"`
}

// App is a profile that is ready for requests.
type App struct {
	*Definition
	Name    string
	Cookies Cookies
	Routes  []*Route
	// Who is nil if the profile has no such line.
	Who               *Who
	Logout, Anonymous Paths
	Deny              []Deny

	token *regexp.Regexp
}

// Route is where the app takes a password or a code.
type Route struct {
	*RouteDefinition
	paths, except Paths
	strip, keep   names
	session       *Cookies
}

// Deny is a refused route. Field is nil if all of it is.
type Deny struct {
	Paths
	Field *login.Reader
}

var (
	namePattern   = regexp.MustCompile(`^[a-z0-9][a-z0-9._-]{0,62}$`)
	headerPattern = regexp.MustCompile(`^[\w-]+$`)
)

// deniedBody is the largest body that is searched for a denied field.
const deniedBody = 1 << 20

// New vets each line of a definition. It leaves the options of auth_throttle to the throttle.
func New(name string, d *Definition) (*App, error) {
	if _, isPreset := limiter.PresetNamed(name); isPreset || !namePattern.MatchString(name) {
		return nil, fmt.Errorf("%q cannot name an app: use small letters, digits and dashes, and not the name of a preset", name)
	}
	var errs errorList
	a := &App{Definition: d, Name: name, Logout: errs.paths(d.Logout...), Anonymous: errs.paths(d.Anonymous...)}
	a.Cookies = Cookies{errs.names(d.Session), errs.names(d.Dependent), errs.names(d.Unsealed)}
	if slices.ContainsFunc(slices.Concat(d.Session, d.Dependent), func(p string) bool { return strings.Trim(p, "*") == "" }) {
		errs.add(errors.New("name the cookies that sign someone in; * would seal those that the app's scripts must read"))
	}
	for i := range d.Routes {
		a.Routes = append(a.Routes, errs.route(&d.Routes[i], &a.Cookies))
	}
	for _, line := range d.Deny {
		deny := Deny{Paths: errs.paths(line.Path)}
		if line.Field != "" {
			reader, err := login.NewReader([]string{line.Field}, nil, deniedBody)
			deny.Field = reader
			errs.add(err)
		}
		a.Deny = append(a.Deny, deny)
	}
	if d.Who != nil {
		a.Who = errs.who(d.Who, d.ID)
	}
	switch {
	case d.Basic == nil:
	case d.Basic.Any == (d.Basic.Token != ""):
		errs.add(errors.New("basic is any, or token with a regexp"))
	case !d.Basic.Any && errs.regexp(d.Basic.Token, 0) != nil:
		a.token = errs.regexp("^(?:"+d.Basic.Token+")$", 0)
	}
	return a, errs.first
}

// Check vets the lines together.
func (a *App) Check() error {
	switch {
	case len(a.Routes) == 0:
		return errors.New("a profile needs a login or throttle block")
	case slices.ContainsFunc(a.Routes, func(r *Route) bool { return len(r.Paths) == 0 && r.PathRegexp == "" }):
		return errors.New("a login or throttle block needs a path, or a path_regexp line")
	case a.ID != "" && (a.Who == nil || !a.Who.Asks()):
		return errors.New("id needs a who line that asks the app, with json or body")
	case a.Who != nil && a.Who.From == FromCookie && !a.Cookies.session.overlap(a.Who.cookie):
		return fmt.Errorf("who reads the cookie %s, which no session line names", a.Who.Cookie)
	}
	return nil
}

// CheckGate says why mfa_gate cannot follow the app's login, if it cannot.
func (a *App) CheckGate() error {
	var why string
	switch {
	case a.NoGate != "":
		why = a.NoGate + " Use auth_throttle " + a.Name + " alone."
	case len(a.Session) == 0 || a.Who == nil:
		why = "Its profile needs a session line and a who line."
	case !slices.ContainsFunc(a.Routes, func(r *Route) bool { return r.Login }):
		why = "Its profile needs a login block."
	default:
		return nil
	}
	return fmt.Errorf("mfa_gate cannot follow the login of %s. %s", a.Name, strings.TrimSuffix(why, "."))
}

// IsToken reports whether text has the shape of one of the app's tokens.
func (a *App) IsToken(text string) bool { return a.token != nil && a.token.MatchString(text) }

// errorList compiles lines, and keeps the first error.
type errorList struct{ first error }

func (e *errorList) add(err error) { e.first = cmp.Or(e.first, err) }

func (e *errorList) regexp(text string, groups int) *regexp.Regexp {
	re, err := regexp.Compile(text)
	if err == nil && re.NumSubexp() < groups {
		err = fmt.Errorf("the regexp %q needs a group in parentheses, round the part to take", text)
	}
	e.add(err)
	return re
}

func (e *errorList) route(d *RouteDefinition, cookies *Cookies) *Route {
	r := &Route{RouteDefinition: d, paths: e.paths(d.Paths...), except: e.paths(d.Except...), strip: e.names(d.StripCookie), keep: e.names(d.Keep)}
	if d.PathRegexp != "" {
		r.paths = append(r.paths, path{regexp: e.regexp(d.PathRegexp, 0)})
	}
	if d.Login {
		r.session = cookies
	}
	for _, name := range d.StripHeader {
		if !headerPattern.MatchString(name) {
			e.add(fmt.Errorf("%q is not a header name", name))
		}
	}
	return r
}
