package profile

import (
	"encoding/json"
	"slices"
)

var (
	// generalOptions apply to every route.
	generalOptions = []string{"realm", "realm_values", "mode", "opaque", "quota_headers", "max_body", "ipv6_prefix", "trust", "forget"}
	// countOptions apply to the routes that share the login's count, which are those with no name of their own.
	countOptions = []string{"name", "override"}
	ruleOptions  = []string{"limit", "delay", "lockout"}
)

// Under gives the route's options with a directive's laid over them. All are the JSON of auth_throttle.
// Options that say how to read and judge a login apply only to the routes for which describes is true.
func (r *Route) Under(directive json.RawMessage, describes bool) (json.RawMessage, error) {
	own, over := map[string]json.RawMessage{}, map[string]json.RawMessage{}
	if len(r.Options) > 0 {
		if err := json.Unmarshal(r.Options, &own); err != nil {
			return nil, err
		}
	}
	if err := json.Unmarshal(directive, &over); err != nil {
		return nil, err
	}
	delete(over, "app")
	delete(over, "prefix")
	sharesCount := describes || own["name"] == nil
	for name, value := range over {
		var err error
		switch {
		case sharesCount && slices.Contains(ruleOptions, name):
			own[name], err = mergeRules(own[name], value)
		case describes, slices.Contains(generalOptions, name), sharesCount && slices.Contains(countOptions, name):
			own[name] = value
		}
		if err != nil {
			return nil, err
		}
	}
	return json.Marshal(own)
}

// mergeRules keeps the route's own lines for the keys that the directive has none for.
func mergeRules(own, over json.RawMessage) (json.RawMessage, error) {
	var kept, lines []map[string]json.RawMessage
	if err := json.Unmarshal(over, &lines); err != nil || own == nil {
		return over, err
	}
	if err := json.Unmarshal(own, &kept); err != nil {
		return nil, err
	}
	kept = slices.DeleteFunc(kept, func(old map[string]json.RawMessage) bool {
		return slices.ContainsFunc(lines, func(line map[string]json.RawMessage) bool { return string(line["key"]) == string(old["key"]) })
	})
	return json.Marshal(append(kept, lines...))
}

// Describes reports whether a directive's way to read and judge a login is meant for this route:
// it is a login block, or the first block of a profile that has none.
func (a *App) Describes(r *Route) bool {
	return r.Login || r == a.Routes[0] && !slices.ContainsFunc(a.Routes, func(other *Route) bool { return other.Login })
}
