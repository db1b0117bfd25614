// Package mfagate asks a user who has given a password for a second factor.
//
// The gate answers on the guarded URL itself; its actions are that URL with
// ?authguard=<action>. Browsers get pages and other clients JSON.
package mfagate

import (
	"embed"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/floor"
	"github.com/caddyauthguard/caddy-authguard/internal/keys"
	"github.com/caddyauthguard/caddy-authguard/internal/mailer"
	"github.com/caddyauthguard/caddy-authguard/internal/page"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// Config is what one gate is made of.
type Config struct {
	// ID tells this gate from the others of its realm, across reloads and instances.
	ID string
	// Issuer is the name that authenticator apps show; empty for the host.
	Issuer string
	// Reauth is the URL that checks a password, or empty.
	Reauth string
	// Opaque makes every rejection the same, and no sooner than Floor.
	Opaque bool
	Floor  time.Duration
	// ShareLockout stops recovery codes from ending a lock.
	ShareLockout bool
	CookieDomain string
	// LongestSession is the longest that any gate accepts a session.
	LongestSession time.Duration
	// Hosts are the names, and patterns such as *.example.com, of the sites that the gate's realms guard, in lower case.
	Hosts []string
	// Settings gives the settings for a folded name.
	Settings func(realm, name string) *Settings
	// Lost gives an error while the store lacks accounts that a realm had. Only the enrolled and the invited then get further. It may be nil.
	Lost func(realm string) error

	Store   store.Store
	Ring    *keys.Ring
	Log     *audit.Log
	Mailer  *mailer.Mailer   // nil if there is no mail server
	Toucher *account.Toucher // one for all gates, which then agree on the age of a session
	Queue   *limiter.Queue
	Brand   *page.Brand // nil for none
	Delay   *floor.Floor
}

// Settings are the options that a realm or a user can override.
type Settings struct {
	Factors []string
	// Optional lets someone who is not enrolled pass.
	Optional      bool
	Session, Idle time.Duration
	// Remember is how long a browser may skip the code, if its user asks for that. Zero is never.
	Remember time.Duration
	// Digits, Period and Algorithm are for new TOTP enrolments, Skew for all.
	Digits, Period, Skew int
	Algorithm            string
	// Rule restricts the user's failures.
	Rule limiter.Rule
}

// Visitor is a request's identity, as the first factor and the server established it.
type Visitor struct {
	Realm, User string
	// URL is as the client asked for it, before any rewrite.
	URL      *url.URL
	Secure   bool
	ClientIP string
	// Proxied means that the request came through a trusted proxy.
	Proxied bool
	// TrustedNetwork means that the client is where the password alone will do.
	TrustedNetwork bool
	// SignIn is set if the password went to an app's own login. A session then counts for that sign-in alone.
	SignIn *account.SignIn
	// FromForm means that the password came from a login page in front of the gate, which signing out leads back to.
	FromForm bool
	// Cookies is what TakeCookies took from this request.
	Cookies []Cookie
	Site    Site
}

// Site answers what a gate cannot know alone, about the request in hand.
type Site interface {
	// Mailbox finds the user's address, given the stored one.
	Mailbox(stored string) Mailbox
	// Invited reports whether any gate of the realm wants an invitation from this user.
	Invited() bool
	// Peer gives another gate of the realm and its view of the request, or nil.
	Peer(id string) (*Gate, Site)
	// Attempts gives the other counts that a wrong code is charged to.
	Attempts() []*limiter.Attempt
	// Passed is called when the user has passed the second step, before the answer is written.
	Passed(w http.ResponseWriter)
}

// Mailbox is what is known of a user's address.
type Mailbox struct {
	Address string
	// Usable means that some gate of the realm would send codes there.
	Usable bool
	// Elsewhere means that another gate may know an address, which this one cannot see.
	Elsewhere bool
}

// Gate is safe for parallel use.
type Gate struct {
	Config
	factors []factor
	pages   *page.Set
	client  *http.Client
	// nobody stands in for the account of every user who has none.
	nobody account.Account
}

var (
	//go:embed pages/*.html
	templates embed.FS
	//go:embed pages/script.js
	script string
)

// New makes a gate.
func New(c Config) (*Gate, error) {
	c.CookieDomain = strings.ToLower(strings.Trim(c.CookieDomain, "."))
	g := &Gate{
		Config:  c,
		factors: []factor{passkeyFactor{}, totpFactor{}, hotpFactor{}, emailFactor{}, recoveryFactor{}},
		pages:   page.New(c.Brand, script),
		client:  newReauthClient(),
	}
	_, err := g.pages.ParseFS(templates, "pages/*.html")
	return g, err
}

// Serve lets a request pass, giving its authentication methods, or else answers it and gives "".
func (g *Gate) Serve(w http.ResponseWriter, r *http.Request, who Visitor) (amr string) {
	return g.Admit(w, r, who).AMR
}

// Pass says why a request may reach the app. Its AMR is empty if it may not.
type Pass struct {
	AMR   string
	Grant account.Grant
}

// Admit is Serve for a caller that must know when the pass is taken back.
func (g *Gate) Admit(w http.ResponseWriter, r *http.Request, who Visitor) Pass {
	// 1. Identify the user.
	c := caller{Gate: g, Visitor: who, r: r}
	err := c.identify()

	// 2. Check the session. A request that passes allocates nothing.
	action := knownAction(ActionOf(who.URL))
	if err == nil && action == "" {
		if pass := c.pass(); pass.AMR != "" {
			return pass
		}
	}

	// 3. Ask for the second step, or do the action.
	v := &visit{caller: c, w: w, action: action}
	v.answer(err)
	return Pass{}
}

// Deny answers a request that has no user or no realm, and logs the cause.
func (g *Gate) Deny(w http.ResponseWriter, r *http.Request, who Visitor, reason string, cause error) {
	v := &visit{caller: caller{Gate: g, Visitor: who, r: r}, w: w}
	v.answer(errNoIdentity(reason, cause))
}
