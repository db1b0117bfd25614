package syntax

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/caddyauthguard/caddy-authguard/internal/profile"
)

// RouteBlock reads the rest of a login or throttle block: the options of auth_throttle, and more. It gives the JSON of the former.
type RouteBlock func(p Parser, route *profile.RouteDefinition, more Options) (json.RawMessage, error)

// Profile reads the block of an `app <name>` line.
func Profile(d *caddyfile.Dispenser, name string, block RouteBlock) (*profile.Definition, error) {
	head, def := d.Token(), new(profile.Definition)
	var app *profile.App
	p := Parser{d, func() (err error) {
		app, err = profile.New(name, def)
		return err
	}}
	if err := p.Check(); err != nil {
		return nil, ErrorAt(head, err)
	}
	route := func(word string) Option {
		return Many(word+" <path>... { <options> }", func(paths []string) (err error) {
			def.Routes = append(def.Routes, profile.RouteDefinition{Login: word == "login", Paths: paths})
			if err := p.Check(); err != nil {
				return err
			}
			r := &def.Routes[len(def.Routes)-1]
			r.Options, err = block(p, r, routeOptions(r))
			if err == nil && len(r.Paths) == 0 && r.PathRegexp == "" {
				err = errors.New("it needs a path, or a path_regexp line")
			}
			return err
		})
	}
	err := p.Block(Options{
		"tested":    Once("tested <version>", Fields(Word(&def.Tested))),
		"open":      Many(`open "<what the profile leaves open>"`, Fields(Another(&def.Open))),
		"no_gate":   Once(`no_gate "<why>"`, Fields(Word(&def.NoGate))),
		"login":     route("login"),
		"throttle":  route("throttle"),
		"session":   Many("session <cookie>...", moreWords(&def.Session)),
		"dependent": Many("dependent <cookie>...", moreWords(&def.Dependent)),
		"unsealed":  Many("unsealed <cookie>...", moreWords(&def.Unsealed)),
		"who":       Once("who <path> json <dotted path> | <path> body <regexp> | cookie <name> <regexp> | fixed <name> | login", who(&def.Who)),
		"id":        Once("id <dotted path or regexp>", Fields(Word(&def.ID))),
		"logout":    Many("logout <path>...", moreWords(&def.Logout)),
		"anonymous": Many("anonymous <path>...", moreWords(&def.Anonymous)),
		"deny":      Many("deny <path> [field <name>]", deny(&def.Deny)),
		"basic":     Once("basic token <regexp> | any", basic(&def.Basic)),
	})
	if err != nil {
		return nil, err
	}
	if err := app.Check(); err != nil {
		return nil, ErrorAt(head, err)
	}
	return def, nil
}

// BuiltinProfile reads a profile that comes with the plugin.
func BuiltinProfile(name string, block RouteBlock) (*profile.Definition, error) {
	text, ok := profile.Builtin(name)
	if !ok {
		return nil, fmt.Errorf("there is no app %q; the built-in ones are %s", name, strings.Join(profile.BuiltinNames(), ", "))
	}
	tokens, err := caddyfile.Tokenize(text, name+".caddyfile")
	if err != nil {
		return nil, err
	}
	d := caddyfile.NewDispenser(tokens)
	if !d.Next() || d.Val() != "app" || !slices.Equal(d.RemainingArgs(), []string{name}) {
		return nil, d.Errf("the file must start with: app %s {", name)
	}
	return Profile(d, name, block)
}

func routeOptions(r *profile.RouteDefinition) Options {
	return Options{
		"path_regexp":  Once("path_regexp <regexp>", Fields(Word(&r.PathRegexp))),
		"except":       Many("except <path>...", moreWords(&r.Except)),
		"named_only":   Once("named_only", Flag(&r.NamedOnly)),
		"keep":         Many("keep <cookie>...", moreWords(&r.Keep)),
		"strip_cookie": Many("strip_cookie <cookie>...", moreWords(&r.StripCookie)),
		"strip_header": Many("strip_header <name>...", moreWords(&r.StripHeader)),
	}
}

func moreWords(list *[]string) func(args []string) error {
	return func(args []string) error {
		*list = append(*list, args...)
		return Words(new([]string))(args)
	}
}

func who(to **profile.WhoDefinition) func(args []string) error {
	return func(args []string) error {
		w := new(profile.WhoDefinition)
		*to = w
		switch {
		case len(args) == 0 || args[0] == profile.FromLogin:
			return Fields(Word(&w.From))(args)
		case args[0] == profile.FromFixed:
			return Fields(Word(&w.From), Word(&w.Value))(args)
		case args[0] == profile.FromCookie:
			return Fields(Word(&w.From), Word(&w.Cookie), Word(&w.Value))(args)
		}
		return Fields(Word(&w.Path), Word(&w.From), Word(&w.Value))(args)
	}
}

func deny(list *[]profile.DenyDefinition) func(args []string) error {
	return func(args []string) (err error) {
		var d profile.DenyDefinition
		if len(args) > 1 && args[1] == "field" {
			err = Fields(Word(&d.Path), Word(new(string)), Word(&d.Field))(args)
		} else {
			err = Fields(Word(&d.Path))(args)
		}
		*list = append(*list, d)
		return err
	}
}

func basic(to **profile.BasicDefinition) func(args []string) error {
	return func(args []string) error {
		*to = &profile.BasicDefinition{Any: slices.Equal(args, []string{"any"})}
		if len(args) > 0 && args[0] == "token" {
			return Fields(Word(&(*to).Token))(args[1:])
		}
		return nil
	}
}
