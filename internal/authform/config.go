package authform

import (
	"cmp"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/domain"
	"github.com/caddyauthguard/caddy-authguard/internal/memo"
	"github.com/caddyauthguard/caddy-authguard/internal/option"
	"github.com/caddyauthguard/caddy-authguard/internal/page"
	"github.com/caddyauthguard/caddy-authguard/internal/realm"
	"github.com/caddyauthguard/caddy-authguard/internal/signin"
)

// Config is the options of one auth_form. A zero stands for the default.
type Config struct {
	Realm         realm.Option
	CookieDomain  string
	Session, Idle time.Duration
}

// Check vets the options.
func (c Config) Check() error {
	if c.CookieDomain != "" && (&http.Cookie{Name: "n", Domain: c.CookieDomain}).Valid() != nil {
		return fmt.Errorf("cookie_domain takes a domain such as example.com, not %q", c.CookieDomain)
	}
	return cmp.Or(c.Realm.Check(), option.OptionalSpan("session", c.Session), option.OptionalSpan("idle", c.Idle))
}

// New makes a form, whose realms become known to the operator's commands.
func New(c Config, shared *realm.Set) (*Form, error) {
	if err := c.Check(); err != nil {
		return nil, err
	}
	cookieDomain := strings.ToLower(strings.Trim(domain.Usable(c.CookieDomain), "."))
	c.Session, c.Idle = cmp.Or(c.Session, 12*time.Hour), cmp.Or(c.Idle, time.Hour)
	f := &Form{config: c, domain: cookieDomain, names: c.Realm.Names(), shared: shared, signIns: signin.NewKeeper(shared.State), cookies: memo.New(newCookie)}
	shared.Add(f.names.List...)
	var err error
	f.pages, err = page.New(shared.Brand, script).ParseFS(templates, "*.html")
	return f, err
}
