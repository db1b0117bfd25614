package mfagate

import (
	"encoding/hex"
	"hash/fnv"
	"net/http"
	"strings"
	"time"
)

const sessionCookie = "authguard_session"

// maxCookies bounds the hashing that one request can ask for. Browsers keep fewer for a domain.
const maxCookies = 256

const cookieNameSize = len("__Secure-" + sessionCookie + "_01234567")

// Cookie is a session cookie that a client sent.
type Cookie struct{ name, value string }

// TakeCookies removes the session cookies of every realm from a request, so
// that the app never sees them, and adds them to taken.
func TakeCookies(h http.Header, taken []Cookie) []Cookie {
	lines := h["Cookie"]
	kept := lines[:0]
	for _, line := range lines {
		if !strings.Contains(line, sessionCookie) {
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
		if bare := strings.TrimPrefix(strings.TrimPrefix(name, "__Host-"), "__Secure-"); strings.HasPrefix(bare, sessionCookie) {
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

func (c *caller) cookieName() string { return string(c.appendCookieName(nil)) }

// appendCookieName differs by realm, so that two realms on one host do not sign each other out.
func (c *caller) appendCookieName(name []byte) []byte {
	switch {
	case c.Secure && c.cookieDomain() != "":
		name = append(name, "__Secure-"...)
	case c.Secure:
		name = append(name, "__Host-"...)
	}
	name = append(name, sessionCookie...)
	if c.Realm == "default" {
		return name
	}
	tag := fnv.New32a()
	_, _ = tag.Write([]byte(c.Realm)) // a hash never fails
	return hex.AppendEncode(append(name, '_'), tag.Sum(make([]byte, 0, 4)))
}

// setCookie sets the session cookie, or deletes it if token is empty.
func (v *visit) setCookie(token string) {
	c := &http.Cookie{
		Name: v.cookieName(), Value: token, Path: "/", Domain: v.cookieDomain(),
		Secure: v.Secure, HttpOnly: true, SameSite: http.SameSiteLaxMode,
	}
	if token == "" {
		c.MaxAge = -1
	} else if longest := max(v.LongestSession, v.settings.Session); longest > 24*time.Hour {
		// Otherwise it ends with the browser, which would defeat a session of days at any gate of the realm.
		c.MaxAge = int(longest.Seconds())
	}
	http.SetCookie(v.w, c)
}
