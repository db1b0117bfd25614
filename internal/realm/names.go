package realm

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/option"
	"github.com/caddyauthguard/caddy-authguard/internal/placeholder"
)

// Default is the realm of a handler that names none.
const Default = "default"

// Option is a handler's realm line: a name, or a placeholder with the values that it may take.
type Option struct {
	Realm       string
	RealmValues []string
}

// Check vets the option.
func (o Option) Check() error {
	switch {
	case placeholder.In(o.Realm) && len(o.RealmValues) == 0:
		return errors.New("a placeholder needs the values that it may take, or a client could invent a realm")
	case placeholder.In(o.Realm):
	case len(o.RealmValues) > 0:
		return errors.New("only a placeholder takes a list of values")
	case o.Realm != "" && !option.IsName(o.Realm):
		return fmt.Errorf("%q cannot name a realm: leave out spaces, braces and *", o.Realm)
	}
	for _, value := range o.RealmValues {
		if !option.IsName(strings.TrimPrefix(value, "*.")) {
			return fmt.Errorf("%q is neither a name nor a pattern such as *.example.com", value)
		}
	}
	return nil
}

// Names is the realms that one handler can be in.
type Names struct {
	source placeholder.Text
	// List holds names and patterns; just one name if there is no source.
	List []string
}

// Names gives the realms that the option allows.
func (o Option) Names() Names {
	switch {
	case o.Realm == "":
		return Names{List: []string{Default}}
	case len(o.RealmValues) == 0:
		return Names{List: []string{strings.ToLower(o.Realm)}}
	}
	r := Names{source: placeholder.New(o.Realm)}
	for _, value := range o.RealmValues {
		r.List = append(r.List, strings.ToLower(value))
	}
	return r
}

// Fixed reports whether every request is in the same realm.
func (r *Names) Fixed() bool { return r.source.String() == "" }

// Of gives the realm of a request, or "" if it has none of the allowed ones.
func (r *Names) Of(values placeholder.Values) string {
	if r.Fixed() {
		return r.List[0]
	}
	if value := r.Asked(values); !strings.Contains(value, "*") && r.Has(value) {
		return value
	}
	return ""
}

// Asked gives the value of the realm's placeholder, allowed or not.
func (r *Names) Asked(values placeholder.Values) string {
	value, _ := r.source.Value(values) // no value is no realm
	return strings.ToLower(value)
}

// Has takes a name, or a pattern to compare as it is.
func (r *Names) Has(realm string) bool {
	return slices.ContainsFunc(r.List, func(name string) bool {
		if name == realm {
			return true
		}
		suffix, wild := strings.CutPrefix(name, "*")
		label, ends := strings.CutSuffix(realm, suffix)
		return wild && ends && isLabel(label)
	})
}

// Common gives the names and patterns that both have.
func (r *Names) Common(other *Names) []string {
	return slices.DeleteFunc(slices.Concat(r.List, other.List), func(name string) bool { return !r.Has(name) || !other.Has(name) })
}

func isLabel(s string) bool {
	return s != "" && len(s) <= 63 && strings.Trim(s, "abcdefghijklmnopqrstuvwxyz0123456789-_") == ""
}
