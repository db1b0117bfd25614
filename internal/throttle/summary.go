package throttle

import (
	"slices"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/check"
	"github.com/caddyauthguard/caddy-authguard/internal/login"
)

const observed = ", observed but never refused"

// Summary is what `caddy authguard check` knows of an auth_throttle.
type Summary struct {
	Realms []string
	// Counts says in a few words what it counts, and Clears whether a success clears that.
	Counts string
	Clears bool
	// Forms are the login forms that it reads. Only those of a profile have a path.
	Forms []check.Form
}

// Summary describes the throttle.
func (t *Throttle) Summary() Summary {
	s, o := Summary{Realms: t.Names.List, Clears: !t.CountAll}, &t.config.Login
	var form check.Form
	switch {
	case t.CountAll:
		s.Counts = "every request, as " + t.action
	case t.login.From == login.FromBasic:
		s.Counts = "Basic logins"
	case t.login.From == login.FromField:
		s.Counts, form.UserField = "logins by the field "+strings.Join(o.Username.Fields, " or "), o.Username.Fields[0]
	case t.login.From == login.FromValue:
		s.Counts = "logins by " + o.Username.Value
	default:
		s.Counts = "logins with no name"
	}
	if t.Observes {
		s.Counts += observed
	}
	if o.Password != nil && len(o.Password.Fields) > 0 {
		form.PasswordField = o.Password.Fields[0]
	}
	if s.Clears && t.login.From != login.FromBasic {
		s.Forms = []check.Form{form}
	}
	return s
}

// Summary describes the throttles together.
func (a *App) Summary() Summary {
	s := Summary{Realms: a.throttles[0].Names.List, Clears: true}
	var places []string
	for i, t := range a.throttles {
		route := a.profile.Routes[i]
		switch {
		case t.login.From == login.FromBasic:
			places = append(places, "Basic")
		case route.PathRegexp != "":
			places = append(places, "paths like "+route.PathRegexp)
		default:
			places = append(places, route.Paths...)
		}
		for _, form := range t.Summary().Forms {
			if len(route.Paths) > 0 {
				path, _, _ := strings.Cut(route.Paths[0], "?")
				form.Path = a.prefix + "/" + strings.TrimPrefix(strings.Trim(path, "*"), "/")
			}
			s.Forms = append(s.Forms, form)
		}
	}
	s.Counts = "the logins of " + a.profile.Name + ": " + strings.Join(slices.Compact(places), " ")
	if a.throttles[0].Observes {
		s.Counts += observed
	}
	return s
}
