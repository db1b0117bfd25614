package mfagate

import (
	"slices"
	"strings"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/lang"
)

// maxRemembered is how many browsers one account remembers; the oldest makes way.
const maxRemembered = 16

// remembered gives the record that the request's cookie names, unless it has expired, or nil.
func (c *caller) remembered(a *account.Account) *account.Remembered {
	if len(a.Remembered) == 0 {
		return nil
	}
	now := c.Toucher.Steady(c.now)
	var room [cookieNameSize]byte
	name := c.appendCookieName(room[:0], rememberCookie)
	for _, cookie := range c.Cookies {
		if cookie.name != string(name) {
			continue
		}
		hash := account.HashToken(cookie.value)
		for i := range a.Remembered {
			if r := &a.Remembered[i]; r.Hash == string(hash[:]) && r.User == c.exactName() && r.Started <= now+clockSlack && now < r.Expires {
				return r
			}
		}
	}
	return nil
}

// rememberedHere is remembered, if this gate takes it in place of a code.
func (c *caller) rememberedHere(a *account.Account) *account.Remembered {
	if c.settings.Remember == 0 {
		return nil
	}
	r := c.remembered(a)
	if r == nil || !slices.Contains(c.settings.Factors, r.Factor) || c.Toucher.Steady(c.now)-r.Started >= c.settings.Remember.Milliseconds() {
		return nil
	}
	// The other factors take their browsers with them when they go. An address can go without a word to us.
	if r.Factor == account.Email && !c.mailbox(a).Usable {
		return nil
	}
	return r
}

// remember keeps the browser whose session has just begun, if its user asked for that.
func (v *visit) remember(a *account.Account, s *account.Session) {
	if !v.form.Remember || v.settings.Remember == 0 || !slices.Contains(v.settings.Factors, s.Factor) {
		return
	}
	hash := account.HashToken(v.formToken("remember"))
	a.Remembered = slices.DeleteFunc(a.Remembered, func(r account.Remembered) bool { return r.Browser == s.Browser || r.Expires <= s.Started })
	a.Remembered = append(a.Remembered[max(len(a.Remembered)-maxRemembered+1, 0):], account.Remembered{
		Client: s.Client, Hash: string(hash[:]), User: s.User, Factor: s.Factor, Started: s.Started, Expires: s.Started + v.settings.Remember.Milliseconds(),
	})
}

// setRememberCookie hands over the cookie for the record that this form made, if it made one.
func (v *visit) setRememberCookie() {
	token := v.formToken("remember")
	hash := account.HashToken(token)
	if slices.ContainsFunc(v.account.Remembered, func(r account.Remembered) bool { return r.Hash == string(hash[:]) }) {
		v.setCookie(rememberCookie, token, v.settings.Remember)
	}
}

// ownBrowser is the ID that the account knows this browser by, or "".
func (c *caller) ownBrowser(a *account.Account) string {
	if r := c.remembered(a); r != nil {
		return r.Browser
	}
	if s := c.session(a); s != nil {
		return s.BrowserID()
	}
	return ""
}

// describeClient names only what we have a word for, so that a client cannot write on the account page or in a mail.
func (c *caller) describeClient() account.Client {
	first := func(marksAndNames ...string) string {
		for pair := range slices.Chunk(marksAndNames, 2) {
			if strings.Contains(c.r.UserAgent(), pair[0]) {
				return pair[1]
			}
		}
		return ""
	}
	return account.Client{
		// Each also claims to be those after it.
		Program: first("Edg", "Edge", "OPR/", "Opera", "SamsungBrowser/", "Samsung Internet", "Firefox/", "Firefox", "FxiOS/", "Firefox",
			"Chrome/", "Chrome", "CriOS/", "Chrome", "Safari/", "Safari", "curl/", "curl"),
		System:  first("Android", "Android", "iPhone", "iPhone", "iPad", "iPad", "CrOS", "ChromeOS", "Windows", "Windows", "Macintosh", "macOS", "Linux", "Linux"),
		Address: c.ClientIP,
	}
}

func clientName(c account.Client) lang.Text {
	switch {
	case c.Program == "":
		return lang.T("Unknown browser")
	case c.System == "":
		return lang.Plain(c.Program)
	}
	return lang.T("%s on %s", c.Program, c.System)
}

// browserRow is a browser that is signed in, remembered or both.
type browserRow struct {
	ID              string    `json:"id"`
	Name            lang.Text `json:"name"`
	Address         string    `json:"address,omitempty"`
	Current         bool      `json:"current,omitempty"`
	SignedIn        time.Time `json:"signed_in,omitzero"`
	RememberedUntil time.Time `json:"remembered_until,omitzero"`
}

// browsers lists this browser, and then the others from the newest session on.
func (v *visit) browsers(a *account.Account) []browserRow {
	rows, now, own := []browserRow{}, v.Toucher.Steady(v.now), v.ownBrowser(a)
	row := func(id string, c account.Client) *browserRow {
		i := slices.IndexFunc(rows, func(r browserRow) bool { return r.ID == id })
		if i < 0 {
			i, rows = len(rows), append(rows, browserRow{ID: id, Name: clientName(c), Address: c.Address, Current: id == own})
		}
		return &rows[i]
	}
	for _, s := range a.Sessions {
		if now-s.Started < max(v.LongestSession, v.settings.Session).Milliseconds() {
			row(s.BrowserID(), s.Client).SignedIn = audit.Instant(s.Started)
		}
	}
	for _, r := range a.Remembered {
		if now < r.Expires {
			row(r.Browser, r.Client).RememberedUntil = audit.Instant(r.Expires)
		}
	}
	slices.SortStableFunc(rows, func(x, y browserRow) int { return y.SignedIn.Compare(x.SignedIn) })
	if i := slices.IndexFunc(rows, func(r browserRow) bool { return r.Current }); i > 0 {
		rows = slices.Concat(rows[i:i+1], rows[:i], rows[i+1:])
	}
	return rows
}
