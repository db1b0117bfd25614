package mfagate

import (
	"cmp"
	"encoding/base64"
	"slices"
	"strconv"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/keys"
	"github.com/caddyauthguard/caddy-authguard/internal/lang"
	"github.com/caddyauthguard/caddy-authguard/internal/mailer"
)

// knownLife is the longest that browsers keep a cookie.
const knownLife = 400 * 24 * time.Hour

// notify tells the user of something that they should know even if it was not
// them. It takes the account as it was, so that removing an address is told to it.
func (v *visit) notify(a *account.Account, subject, what lang.Text) {
	if v.Mailer == nil {
		return
	}
	for _, address := range slices.Compact([]string{v.mailbox(a).Address, a.Notices.Address}) {
		v.notifyAt(address, a, subject, what)
	}
}

func (v *visit) notifyAt(address string, a *account.Account, subject, what lang.Text) {
	if v.Mailer == nil || address == "" {
		return
	}
	// The request may be an intruder's, so its language comes second.
	l := lang.Match(cmp.Or(a.Language, v.r.Header.Get("Accept-Language")))
	lines := []lang.Text{
		what, nil, lang.T("Site: %s", v.issuer()), lang.T("Account: %s", strconv.Quote(v.User)), lang.T("Time: %s", lang.Time(audit.Instant(v.now))),
	}
	if v.ClientIP != "" {
		lines = append(lines, lang.T("From address: %s", v.ClientIP))
	}
	lines = append(lines, nil, lang.T("If this was not you, change your password and tell the site's administrator."))
	entry, log := v.mailEntry(nil), v.Log
	v.Mailer.Notify(v.mail(l, address, subject, lines...), func(err error) {
		entry.Err = err
		log.Fold(entry)
	})
}

// mail makes a message of lines, of which nil is an empty one.
func (v *visit) mail(l *lang.Language, to string, subject lang.Text, lines ...lang.Text) mailer.Message {
	m := mailer.Message{To: to, Subject: subject.In(l)}
	for _, line := range lines {
		m.Body += line.In(l) + "\n"
	}
	m.Body += v.Brand.Signature(l)
	return m
}

// keepLanguage stores the language in which the user's notices are to be written.
func (v *visit) keepLanguage(a *account.Account) {
	if v.r.Header.Get("Accept-Language") != "" {
		a.Language = lang.Of(v.r).String()
	}
}

// knownParts is what the cookie of a browser that has signed in before vouches for. Signing out everywhere and a reset void it.
func (v *visit) knownParts() []string {
	return []string{"known", v.Realm, v.User, strconv.Itoa(v.account.Notices.SignOuts), strconv.FormatInt(v.account.TrustAfter, 10)}
}

// noticeNewBrowser tells a user who asked for notices of a sign-in from a browser that has made none before.
func (v *visit) noticeNewBrowser() {
	mac, _ := base64.RawURLEncoding.DecodeString(v.cookie(knownCookie)) // what does not decode does not verify
	if known, _ := v.Ring.Verify(keys.Browser, mac, v.knownParts()...); !known {
		v.notifyAt(v.account.Notices.Address, v.account, lang.T("A new browser signed in at %s", v.issuer()),
			lang.T("Your account was signed in to from a browser that we had not seen before: %s.", clientName(v.describeClient())))
	}
}

func (v *visit) setKnownCookie() {
	if v.account.Notices.Address != "" {
		v.setCookie(knownCookie, base64.RawURLEncoding.EncodeToString(v.Ring.MAC(keys.Browser, v.knownParts()...)), knownLife)
	}
}

func (v *visit) mailEntry(cause error) audit.Entry {
	entry := v.entry(audit.EmailFailed)
	entry.Factor, entry.Err = account.Email, cause
	return entry
}

func (v *visit) entry(event string) audit.Entry {
	return audit.Entry{Event: event, Realm: v.Realm, Action: v.action, User: v.User, ClientIP: v.ClientIP, Host: v.r.Host, Path: v.URL.Path}
}

func (v *visit) record(event, factor string) {
	entry := v.entry(event)
	entry.Factor = factor
	v.Log.Write(entry)
}
