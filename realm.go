package authguard

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
)

const defaultRealm = "default"

// plainName is what a realm or an action may be called.
var plainName = regexp.MustCompile(`^[^\s{}*\p{C}]{1,253}$`)

type realmOption struct {
	// The set of accounts that this handler guards: a name, or a placeholder
	// with realm_values. Letter case does not matter. Default: "default".
	Realm string `json:"realm,omitempty"`

	// The values that a placeholder may take, so that no client can invent a
	// realm. A leading "*." stands for one label of a host name.
	RealmValues []string `json:"realm_values,omitempty"`
}

func (o *realmOption) check() error {
	switch {
	case isPlaceholder(o.Realm) && len(o.RealmValues) == 0:
		return errors.New("a placeholder needs the values that it may take, or a client could invent a realm")
	case isPlaceholder(o.Realm):
	case len(o.RealmValues) > 0:
		return errors.New("only a placeholder takes a list of values")
	case o.Realm != "" && !plainName.MatchString(o.Realm):
		return fmt.Errorf("%q cannot name a realm: leave out spaces, braces and *", o.Realm)
	}
	for _, value := range o.RealmValues {
		if !plainName.MatchString(strings.TrimPrefix(value, "*.")) {
			return fmt.Errorf("%q is neither a name nor a pattern such as *.example.com", value)
		}
	}
	return nil
}

// realms is the realms that one handler can be in.
type realms struct {
	source placeholder
	// names holds names and patterns; just one name if there is no source.
	names []string
}

func (o *realmOption) realms() realms {
	switch {
	case o.Realm == "":
		return realms{names: []string{defaultRealm}}
	case len(o.RealmValues) == 0:
		return realms{names: []string{strings.ToLower(o.Realm)}}
	}
	r := realms{source: newPlaceholder(o.Realm)}
	for _, value := range o.RealmValues {
		r.names = append(r.names, strings.ToLower(value))
	}
	return r
}

func (r *realms) fixed() bool { return r.source.text == "" }

// of gives the realm of a request, or "" if it has none of the allowed ones.
func (r *realms) of(repl *caddy.Replacer) string {
	if r.fixed() {
		return r.names[0]
	}
	value, _ := r.source.value(repl) // no value is no realm
	if value = strings.ToLower(value); strings.Contains(value, "*") || !r.has(value) {
		return ""
	}
	return value
}

// has takes a name, or a pattern to compare as it is.
func (r *realms) has(realm string) bool {
	return slices.ContainsFunc(r.names, func(name string) bool {
		if name == realm {
			return true
		}
		suffix, wild := strings.CutPrefix(name, "*")
		label, ends := strings.CutSuffix(realm, suffix)
		return wild && ends && isLabel(label)
	})
}

// common gives the names and patterns that both have.
func (r *realms) common(other *realms) []string {
	return slices.DeleteFunc(slices.Concat(r.names, other.names), func(name string) bool { return !r.has(name) || !other.has(name) })
}

func isLabel(s string) bool {
	return s != "" && len(s) <= 63 && strings.Trim(s, "abcdefghijklmnopqrstuvwxyz0123456789-_") == ""
}
