package mfagate

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// caller is who asks, and their account. It decides whether a request passes, and writes no answer.
type caller struct {
	*Gate
	Visitor
	r *http.Request

	now      int64
	id       account.ID
	settings *Settings
	// account is blank, not nil, for a user who has none. It is shared: change it through update.
	account *account.Account
}

// identify reads the account. An operator's change therefore acts on the very next request.
func (c *caller) identify() error {
	c.now = c.Store.Now()
	c.id = account.ID{Realm: c.Realm, Name: limiter.Fold(c.User)}
	switch size := len(c.id.Name); {
	case size == 0 || c.Realm == "":
		return errNoIdentity("no_user", errors.New("the user name or the realm is blank"))
	case size > account.MaxName:
		return errNoIdentity("no_user", fmt.Errorf("the user name has %d bytes, and an account's has at most %d", size, account.MaxName))
	}
	c.settings = c.Settings(c.id.Realm, c.id.Name)
	a, err := c.Store.Account(c.r.Context(), c.id)
	if err != nil {
		return err
	}
	if !c.Ring.Ready() {
		return errors.New("the configured secret does not match the store")
	}
	if a == nil {
		a = &c.nobody
	}
	c.account = a
	if lost := c.lost(); lost != nil && !c.TrustedNetwork && !c.enrolled(a) && a.Invite.Expires <= c.now {
		return lost
	}
	if c.Opaque { // shows the usual forms and errors, and rejects only where a wrong code would be
		return nil
	}
	return c.refuseSuspended(a)
}

// lost is not nil while someone with no factor may be a user whose account has gone.
func (c *caller) lost() error {
	if c.Lost == nil {
		return nil
	}
	return c.Lost(c.id.Realm)
}

// exactName is the user's name as tokens and sessions hold it. They are JSON, which would mangle a name in Latin-1.
func (c *caller) exactName() string {
	if utf8.ValidString(c.User) {
		return c.User
	}
	return strconv.QuoteToASCII(c.User)
}

// update changes the account atomically, and goes on with the result.
func (c *caller) update(change func(a *account.Account) error) error {
	var latest *account.Account
	err := account.UpdateOne(c.r.Context(), c.Store, c.id, func(a *account.Account) error {
		// To an earlier reading, a failure stored since then would look like a step of the clock, and waits would shrink.
		latest, c.now = a, c.Store.Now()
		return change(a)
	})
	if err == nil {
		c.account = latest
	}
	return err
}

func (c *caller) suspended(a *account.Account) bool { return a.SuspendedUntil > c.now }

func (c *caller) refuseSuspended(a *account.Account) error {
	if !c.suspended(a) {
		return nil
	}
	return errSuspended(a.SuspendedUntil)
}

func (c *caller) mailbox(a *account.Account) Mailbox { return c.Site.Mailbox(a.Email) }

// enrolled reports whether any gate of the realm could ask the account for something.
func (c *caller) enrolled(a *account.Account) bool {
	if a.TOTP != nil || a.HOTP != nil || len(a.Passkeys) > 0 || len(a.Recovery) > 0 {
		return true
	}
	box := c.mailbox(a)
	return box.Usable || box.Elsewhere
}

// acceptedFactors gives those of this gate's factors that the account can use here.
func (c *caller) acceptedFactors(a *account.Account) []factor {
	var own []factor
	for _, f := range c.factors {
		if slices.Contains(c.settings.Factors, f.name()) && f.usable(c, a) {
			own = append(own, f)
		}
	}
	return own
}

// offered gives the factors that the account may answer with. Someone who has
// none of this gate's own may use any, which lets them add one and no more.
func (c *caller) offered(a *account.Account) []factor {
	own := c.acceptedFactors(a)
	var offered []factor
	for _, f := range c.factors {
		if slices.Contains(own, f) || (len(own) == 0 || f.name() == account.Recovery) && f.usable(c, a) {
			offered = append(offered, f)
		}
	}
	return offered
}

func (c *caller) hostname() string {
	return strings.ToLower((&url.URL{Host: c.r.Host}).Hostname())
}

func (c *caller) issuer() string {
	if c.Issuer != "" {
		return c.Issuer
	}
	return c.hostname()
}
