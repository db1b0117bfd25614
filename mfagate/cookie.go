package mfagate

import (
	"encoding/hex"
	"hash/fnv"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
)

// The gate's cookies.
const (
	cookiePrefix  = "authguard_"
	sessionCookie = cookiePrefix + "session"
	// browserCookie is random, and tells a form that is sent twice from a code that is used twice.
	browserCookie = cookiePrefix + "browser"
	// rememberCookie lets a browser skip the code, and knownCookie spares its user the notice of a new one.
	rememberCookie = cookiePrefix + "remember"
	knownCookie    = cookiePrefix + "known"
)

func isOurCookie(name string) bool {
	name = strings.TrimPrefix(strings.TrimPrefix(name, "__Host-"), "__Secure-")
	return strings.HasPrefix(name, sessionCookie) || name == browserCookie || strings.HasPrefix(name, rememberCookie) || strings.HasPrefix(name, knownCookie)
}

// maxCookies bounds the hashing that one request can ask for. Browsers keep fewer for a domain.
const maxCookies = 256

const cookieNameSize = len("__Secure-" + rememberCookie + "_01234567")

// Cookie is one of the gate's cookies that a client sent.
type Cookie struct{ name, value string }

// TakeCookies removes the gate's cookies of every realm from a request, so
// that the app never sees them, and adds them to taken.
func TakeCookies(h http.Header, taken []Cookie) []Cookie {
	lines := h["Cookie"]
	kept := lines[:0]
	for _, line := range lines {
		if !strings.Contains(line, cookiePrefix) {
			kept = append(kept, line)
			continue
		}
		var rest string
		if rest, taken = takeFromLine(line, taken); rest != "" {
			kept = append(kept, rest)
		}
	}
	if len(kept) == 0 {
		delete(h, "Cookie")
	} else if len(kept) < len(lines) {
		h["Cookie"] = kept
	}
	return taken
}

// takeFromLine cuts our cookies out, which allocates only where the app's stand on both sides of one.
func takeFromLine(line string, taken []Cookie) (string, []Cookie) {
	var room [4]string
	pieces := room[:0]
	keep := func(piece string) {
		if piece = strings.TrimLeft(piece, "; "); piece != "" {
			pieces = append(pieces, strings.TrimSuffix(piece, ";"))
		}
	}
	from, at := 0, 0
	for pair := range strings.SplitAfterSeq(line, ";") {
		name, value, _ := strings.Cut(strings.TrimSpace(strings.TrimSuffix(pair, ";")), "=")
		if isOurCookie(name) {
			keep(line[from:at])
			from = at + len(pair)
			if len(taken) < maxCookies {
				taken = append(taken, Cookie{name, value})
			}
		}
		at += len(pair)
	}
	keep(line[from:])
	return strings.Join(pieces, "; "), taken
}

// cookieDomain is empty on a host outside the configured domain, where a browser would drop the cookie.
func (c *caller) cookieDomain() string {
	if c.CookieDomain == "" || !within(c.hostname(), c.CookieDomain) {
		return ""
	}
	return c.CookieDomain
}

func within(host, domain string) bool {
	sub, ok := strings.CutSuffix(host, domain)
	return ok && (sub == "" || strings.HasSuffix(sub, "."))
}

// domainOf is empty for a cookie that stays with its host. A sibling host must not be able to choose the browser's.
func (c *caller) domainOf(kind string) string {
	if kind == browserCookie {
		return ""
	}
	return c.cookieDomain()
}

func (c *caller) cookieName(kind string) string { return string(c.appendCookieName(nil, kind)) }

// appendCookieName differs by realm, so that two realms on one host do not sign each other out.
// What outlives a session differs by user too, since people share browsers.
func (c *caller) appendCookieName(name []byte, kind string) []byte {
	switch {
	case c.Secure && c.domainOf(kind) != "":
		name = append(name, "__Secure-"...)
	case c.Secure:
		name = append(name, "__Host-"...)
	}
	name = append(name, kind...)
	if kind == browserCookie || kind == sessionCookie && c.Realm == "default" && c.SignIn == nil {
		return name
	}
	tag := fnv.New32a()
	_, _ = tag.Write([]byte(c.Realm)) // a hash never fails
	if kind != sessionCookie {
		_, _ = tag.Write([]byte{0})
		_, _ = tag.Write([]byte(c.User))
	} else if c.SignIn != nil {
		_, _ = tag.Write([]byte{0})
		_, _ = tag.Write([]byte(c.SignIn.App))
	}
	return hex.AppendEncode(append(name, '_'), tag.Sum(make([]byte, 0, 4)))
}

// cookie gives the value of the request's first cookie of a kind, or "".
func (c *caller) cookie(kind string) string {
	name := c.cookieName(kind)
	if i := slices.IndexFunc(c.Cookies, func(cookie Cookie) bool { return cookie.name == name }); i >= 0 {
		return c.Cookies[i].value
	}
	return ""
}

// setCookie deletes the cookie if value is empty. One with no life ends with the browser.
func (v *visit) setCookie(kind, value string, life time.Duration) {
	c := &http.Cookie{
		Name: v.cookieName(kind), Value: value, Path: "/", Domain: v.domainOf(kind), MaxAge: int(life.Seconds()),
		Secure: v.Secure, HttpOnly: true, SameSite: http.SameSiteLaxMode,
	}
	if value == "" {
		c.MaxAge = -1
	}
	http.SetCookie(v.w, c)
}

// setSessionCookie hands over the session that this form started, and goes on under it.
func (v *visit) setSessionCookie() {
	token, life := v.formToken("session"), max(v.LongestSession, v.settings.Session)
	if life <= 24*time.Hour { // a session of days, at any gate of the realm, must outlive the browser
		life = 0
	}
	hash := account.HashToken(token)
	// A late repeat must not put an ended session in place of a newer one.
	if slices.ContainsFunc(v.account.Sessions, func(s account.Session) bool { return s.Hash == string(hash[:]) }) {
		v.setCookie(sessionCookie, token, life)
		v.Cookies = append([]Cookie{{v.cookieName(sessionCookie), token}}, v.Cookies...)
	}
}
