package mfagate

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const actionKey = "authguard"

// visit is one request at a gate.
type visit struct {
	*Gate
	Visitor
	w      http.ResponseWriter
	r      *http.Request
	action string
	began  time.Time

	now      int64
	id       account.ID
	settings *Settings
	// account is blank, not nil, for a user who has none. It is shared: change it through update.
	account *account.Account

	form  *form
	token *stepToken
}

// onHeap gives a copy for code that would make the visit escape, so that a request that passes allocates nothing.
func (v *visit) onHeap() *visit {
	moved := *v
	return &moved
}

// load reads the account. An operator's change therefore acts on the very next request.
func (v *visit) load() error {
	v.now = v.Store.Now()
	v.id = account.ID{Realm: v.Realm, Name: limiter.Fold(v.User)}
	switch size := len(v.id.Name); {
	case size == 0 || v.Realm == "":
		return errNoIdentity("no_user", errors.New("the user name or the realm is blank"))
	case size > account.MaxName:
		return errNoIdentity("no_user", fmt.Errorf("the user name has %d bytes, and an account's has at most %d", size, account.MaxName))
	}
	v.settings = v.Settings(v.id.Realm, v.id.Name)
	a, err := v.Store.Account(v.r.Context(), v.id)
	if err != nil {
		return err
	}
	if !v.Ring.Ready() {
		return errors.New("the configured secret does not match the store")
	}
	if a == nil {
		a = &v.nobody
	}
	v.account = a
	if v.Opaque { // shows the usual forms and errors, and rejects only where a wrong code would be
		return nil
	}
	return v.refuseSuspended(a)
}

// exactName is the user's name as tokens and sessions hold it. They are JSON, which would mangle a name in Latin-1.
func (v *visit) exactName() string {
	if utf8.ValidString(v.User) {
		return v.User
	}
	return strconv.QuoteToASCII(v.User)
}

// update changes the account atomically, and goes on with the result.
func (v *visit) update(change func(a *account.Account) error) error {
	var latest *account.Account
	err := account.UpdateOne(v.r.Context(), v.Store, v.id, func(a *account.Account) error {
		// To an earlier reading, a failure stored since then would look like a step of the clock, and waits would shrink.
		latest, v.now = a, v.Store.Now()
		return change(a)
	})
	if err == nil {
		v.account = latest
	}
	return err
}

func (v *visit) suspended(a *account.Account) bool { return a.SuspendedUntil > v.now }

func (v *visit) refuseSuspended(a *account.Account) error {
	if !v.suspended(a) {
		return nil
	}
	return errSuspended(a.SuspendedUntil)
}

func (v *visit) mailbox(a *account.Account) Mailbox { return v.Site.Mailbox(a.Email) }

// enrolled reports whether any gate of the realm could ask the account for something.
func (v *visit) enrolled(a *account.Account) bool {
	if a.TOTP != nil || a.HOTP != nil || len(a.Passkeys) > 0 || len(a.Recovery) > 0 {
		return true
	}
	box := v.mailbox(a)
	return box.Usable || box.Elsewhere
}

// ownFactors gives those of this gate's factors that the account can use here.
func (v *visit) ownFactors(a *account.Account) []factor {
	var own []factor
	for _, f := range v.factors {
		if slices.Contains(v.settings.Factors, f.name()) && f.usable(v, a) {
			own = append(own, f)
		}
	}
	return own
}

// offered gives the factors that the account may answer with. Someone who has
// none of this gate's own may use any, which lets them add one and no more.
func (v *visit) offered(a *account.Account) []factor {
	own := v.ownFactors(a)
	var offered []factor
	for _, f := range v.factors {
		if slices.Contains(own, f) || (len(own) == 0 || f.name() == account.Recovery) && f.usable(v, a) {
			offered = append(offered, f)
		}
	}
	return offered
}

func (v *visit) entry(event string) audit.Entry {
	return audit.Entry{Event: event, Realm: v.Realm, Action: v.action, User: v.User, ClientIP: v.ClientIP, Host: v.r.Host, Path: v.URL.Path}
}

func (v *visit) record(event, factor string) {
	entry := v.entry(event)
	entry.Factor = factor
	v.Log.Write(entry)
}

func (v *visit) hostname() string {
	return strings.ToLower((&url.URL{Host: v.r.Host}).Hostname())
}

func (v *visit) issuer() string {
	if v.Issuer != "" {
		return v.Issuer
	}
	return v.hostname()
}

// ActionOf gives the action that a URL asks of the gate, or "" if it is meant for the app.
func ActionOf(u *url.URL) string {
	if u.RawQuery == "" {
		return ""
	}
	for pair := range strings.SplitSeq(u.RawQuery, "&") {
		if value, ok := actionIn(pair); ok {
			if value == "" {
				return "?"
			}
			return value[:min(len(value), 32)]
		}
	}
	return ""
}

func actionIn(pair string) (value string, ok bool) {
	key, value, _ := strings.Cut(pair, "=")
	if strings.HasPrefix(key, "a") || strings.HasPrefix(key, "%61") { // decoding every key would allocate
		key, _ = url.QueryUnescape(key) // a key that does not decode is not ours
	}
	return value, key == actionKey
}

// query is the query of the guarded URL, with an action in place of the one that it has.
func (v *visit) query(action string) string {
	var pairs []string
	for pair := range strings.SplitSeq(v.URL.RawQuery, "&") {
		if _, ours := actionIn(pair); !ours && pair != "" {
			pairs = append(pairs, strings.ReplaceAll(pair, "#", "%23")) // or the action would end up in the fragment
		}
	}
	if action != "" {
		pairs = append(pairs, actionKey+"="+action)
	}
	if len(pairs) == 0 {
		return ""
	}
	return "?" + strings.Join(pairs, "&")
}

// link is the guarded URL with an action, or with none. It starts with exactly
// one slash, since a browser reads two as another host.
func (v *visit) link(action string) string {
	return "/" + strings.TrimLeft(v.URL.EscapedPath(), `/\`) + v.query(action)
}
