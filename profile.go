package authguard

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddyauthguard/caddy-authguard/internal/caddyhost"
	"github.com/caddyauthguard/caddy-authguard/internal/gate"
	"github.com/caddyauthguard/caddy-authguard/internal/ownlogin"
	"github.com/caddyauthguard/caddy-authguard/internal/profile"
	"github.com/caddyauthguard/caddy-authguard/internal/syntax"
	"github.com/caddyauthguard/caddy-authguard/internal/throttle"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// appOption is what both handlers take for an app with a login of its own.
type appOption struct {
	// The app's profile: a built-in one, or one from the global option. It is also the default realm.
	App string `json:"app,omitempty"`

	// The path that the app is served under, such as /git. Default: what handle_path strips before this handler.
	Prefix string `json:"prefix,omitempty"`
}

func (o appOption) checkPrefix() error {
	if o.App == "" && o.Prefix != "" {
		return errors.New("prefix needs an app's name after the directive")
	}
	return profile.CheckPrefix(o.Prefix)
}

// profiles is the apps that the operator has described.
type profiles map[string]*profile.Definition

// profilesOf gives those of the Caddyfile's global option.
func profilesOf(h httpcaddyfile.Helper) profiles {
	var a App
	if global, ok := h.Option(appName).(httpcaddyfile.App); ok {
		_ = json.Unmarshal(global.Value, &a) // parseApp wrote it
	}
	return a.Apps
}

func (ps profiles) has(name string) bool {
	_, builtin := profile.Builtin(name)
	return builtin || ps[name] != nil
}

func (ps profiles) names() string {
	return strings.Join(slices.Compact(slices.Sorted(slices.Values(slices.AppendSeq(profile.BuiltinNames(), maps.Keys(ps))))), ", ")
}

// find prefers the operator's profile to a built-in one of its name, so that a later release cannot replace it.
func (ps profiles) find(name string) (_ *profile.App, err error) {
	definition := ps[name]
	if definition == nil {
		if definition, err = syntax.BuiltinProfile(name, parseRoute); err != nil {
			return nil, err
		}
	}
	app, err := profile.New(name, definition)
	if err != nil {
		return nil, err
	}
	return app, app.Check()
}

// check vets profiles that come as JSON, also those that no handler uses.
func (ps profiles) check() error {
	for name := range ps {
		if _, err := (&Throttle{appOption: appOption{App: name}}).build(ps); err != nil {
			return fmt.Errorf("app %s: %w", name, err)
		}
	}
	return nil
}

func (p parser) appLine(ps *profiles) option {
	return many("app <name> { ... }", func(args []string) (err error) {
		var name string
		if err := fields(word(&name))(args); err != nil {
			return err
		}
		if *ps == nil {
			*ps = profiles{}
		} else if (*ps)[name] != nil {
			return fmt.Errorf("the app %s comes twice", name)
		}
		(*ps)[name], err = syntax.Profile(p.Dispenser, name, parseRoute)
		return err
	})
}

func prefixLine(o *appOption) options {
	return options{"prefix": once("prefix <path>", fields(word(&o.Prefix)))}
}

// parseRoute reads a profile's login or throttle block.
func parseRoute(outer syntax.Parser, route *profile.RouteDefinition, more options) (json.RawMessage, error) {
	t, head := new(Throttle), outer.Token()
	p := newParser(outer.Dispenser, func() error { return cmp.Or(outer.Check(), t.routeConfig(route).Check()) })
	known := p.throttleOptions(t).With(more).With(options{"preset": once("preset <name>", fields(word(&t.Preset)))})
	delete(known, "realm")
	if err := p.Block(known); err != nil {
		return nil, err
	}
	if _, err := throttle.New(*t.routeConfig(route)); err != nil {
		return nil, syntax.ErrorAt(head, err)
	}
	return json.Marshal(t)
}

func (t *Throttle) routeConfig(route *profile.RouteDefinition) *throttle.Config {
	c := t.config()
	c.Login.InProfile, c.Login.NamedOnly = true, route.NamedOnly
	if c.Preset == "" { // under the name login, so that the counts of a recipe carry over to its profile
		c.Preset, c.Name = limiter.Strict, cmp.Or(c.Name, "login")
	}
	return c
}

// routeConfigs gives each of a profile's routes its options, with t's own laid over them.
func (t *Throttle) routeConfigs(app *profile.App) (configs []throttle.Config, _ error) {
	own := *t
	own.Realm = cmp.Or(t.Realm, app.Name)
	directive, err := json.Marshal(own)
	if err != nil {
		return nil, err
	}
	for _, route := range app.Routes {
		var merged Throttle
		options, err := route.Under(directive, app.Describes(route))
		if err := cmp.Or(err, caddy.StrictUnmarshalJSON(options, &merged)); err != nil {
			return nil, err
		}
		configs = append(configs, *merged.routeConfig(route.RouteDefinition))
	}
	return configs, nil
}

// build makes the engine of a throttle with a profile.
func (t *Throttle) build(ps profiles) (*throttle.App, error) {
	app, err := ps.find(t.App)
	if err != nil {
		return nil, err
	}
	configs, err := t.routeConfigs(app)
	if err != nil {
		return nil, err
	}
	return throttle.NewApp(app, t.Prefix, configs)
}

// build makes the engine of a gate with a profile.
func (g *Gate) build(ps profiles, c *gate.Config) (*ownlogin.Gate, error) {
	app, err := ps.find(g.App)
	if err != nil {
		return nil, err
	}
	configs, err := new(Throttle).routeConfigs(app)
	if err != nil {
		return nil, err
	}
	var logins []ownlogin.Login
	for i, route := range app.Routes {
		if route.Login {
			logins = append(logins, ownlogin.Login{Route: route, Options: configs[i].Login, Answers: configs[i].Answers})
		}
	}
	c.Realm.Realm = cmp.Or(c.Realm.Realm, app.Name)
	return ownlogin.New(app, logins, g.Prefix, *c)
}

// placeProfile tells a handler with a profile where it stands.
func placeProfile(handler caddyhttp.MiddlewareHandler, place caddyhost.Place) error {
	if t, ok := handler.(*Throttle); ok && t.App != "" {
		t.engine.(*throttle.App).Under(place.Prefix)
	}
	g, ok := handler.(*Gate)
	if !ok || g.ownLogin == nil {
		return nil
	}
	var around []*ownlogin.Gate
	for _, h := range place.Around {
		if other, ok := h.(*Gate); ok && other.ownLogin != nil {
			around = append(around, other.ownLogin)
		}
	}
	return g.ownLogin.Placed(place.Prefix, place.Matched, around)
}
