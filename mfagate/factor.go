package mfagate

import (
	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/lang"
	"time"
)

// verdict is what a factor makes of an answer. A later one outranks an earlier.
type verdict int

const (
	// otherShape is an answer of a shape that the factor does not give.
	otherShape verdict = iota
	wrong
	replayed
	cloned
	right
)

// factor is one way to pass the second step. To add one, write it in a file of
// its own and list it in New.
type factor interface {
	name() string
	// amr is the authentication methods of a session that it starts.
	amr() string
	// usable reports whether the account could answer with it on this request.
	usable(c *caller, a *account.Account) bool
	// ask adds what a client needs in order to answer.
	ask(v *visit, t *stepToken, s *screen)
	// spend checks the posted answer and marks a right one as used. It runs inside an atomic update.
	spend(v *visit, a *account.Account) (verdict, error)
	// list describes what the account has of it.
	list(c *caller, a *account.Account) []method
	// remove takes away the method with this key, or all of them if key is empty.
	remove(a *account.Account, key string)
}

// enrollable is a factor that users can add by themselves.
type enrollable interface {
	factor
	// available reports whether it could be added on this request.
	available(v *visit) bool
	// begin puts what must be remembered into the enrolment.
	begin(v *visit, e *enrolment) error
	// offer shows a pending enrolment.
	offer(v *visit, t *stepToken, s *screen) error
	// finish checks the posted answer to it, and adds the factor if that is right.
	finish(v *visit, a *account.Account) (verdict, error)
}

// method is one way to sign in that an account has, such as one of its passkeys.
type method struct {
	Factor string    `json:"factor"`
	Key    string    `json:"key,omitempty"`
	Name   lang.Text `json:"name"`
	Added  string    `json:"added,omitempty"`
	// Removable is false for what the site, not the user, has set.
	Removable bool `json:"removable"`
}

func (g *Gate) factor(name string) factor {
	for _, f := range g.factors {
		if f.name() == name {
			return f
		}
	}
	return nil
}

func names[F factor](factors []F) []string {
	list := []string{}
	for _, f := range factors {
		list = append(list, f.name())
	}
	return list
}

func day(ms int64) string {
	if ms == 0 {
		return ""
	}
	return audit.Instant(ms).Format(time.DateOnly)
}

// AddedOn is Added for a page.
func (m method) AddedOn() (lang.Text, error) {
	added, err := time.Parse(time.DateOnly, m.Added)
	return lang.Date(added), err
}

// spendAny tries the posted answer on each factor that the account may use.
// It names the factor that came closest.
func (v *visit) spendAny(a *account.Account) (name string, best verdict, err error) {
	for _, f := range v.offered(a) {
		got, err := f.spend(v, a)
		if err != nil {
			return "", wrong, err
		}
		if got > best {
			name, best = f.name(), got
		}
		if got == right {
			break
		}
	}
	return name, max(best, wrong), nil
}
