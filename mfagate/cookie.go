package mfagate

import (
	"crypto/sha256"
	"encoding/hex"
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
		var rest strings.Builder
		for pair := range strings.SplitSeq(line, ";") {
			pair = strings.TrimSpace(pair)
			name, value, _ := strings.Cut(pair, "=")
			switch bare := strings.TrimPrefix(strings.TrimPrefix(name, "__Host-"), "__Secure-"); {
			case !strings.HasPrefix(bare, sessionCookie):
				if rest.Len() > 0 {
					rest.WriteString("; ")
				}
				rest.WriteString(pair)
			case len(taken) < maxCookies:
				taken = append(taken, Cookie{name, value})
			}
		}
		if rest.Len() > 0 {
			kept = append(kept, rest.String())
		}
	}
	if len(kept) == 0 {
		delete(h, "Cookie")
	} else if len(kept) < len(lines) {
		h["Cookie"] = kept
	}
	return taken
}

// cookieDomain is empty on a host outside the configured domain, where a browser would drop the cookie.
func (v *visit) cookieDomain() string {
	if v.CookieDomain == "" || !within(v.hostname(), v.CookieDomain) {
		return ""
	}
	return v.CookieDomain
}

func within(host, domain string) bool {
	sub, ok := strings.CutSuffix(host, domain)
	return ok && (sub == "" || strings.HasSuffix(sub, "."))
}

func (v *visit) cookieName() string { return string(v.appendCookieName(nil)) }

// appendCookieName differs by realm, so that two realms on one host do not sign each other out.
func (v *visit) appendCookieName(name []byte) []byte {
	switch {
	case v.Secure && v.cookieDomain() != "":
		name = append(name, "__Secure-"...)
	case v.Secure:
		name = append(name, "__Host-"...)
	}
	name = append(name, sessionCookie...)
	if v.Realm == "default" {
		return name
	}
	var room [128]byte
	sum := sha256.Sum256(append(room[:0], v.Realm...))
	return hex.AppendEncode(append(name, '_'), sum[:4])
}

// setCookie sets the session cookie, or deletes it if token is empty.
func (v *visit) setCookie(token string) {
	c := &http.Cookie{
		Name: v.cookieName(), Value: token, Path: "/", Domain: v.cookieDomain(),
		Secure: v.Secure, HttpOnly: true, SameSite: http.SameSiteLaxMode,
	}
	if token == "" {
		c.MaxAge = -1
	} else if v.settings.Session > 24*time.Hour {
		// Otherwise it ends with the browser, which would defeat a session of days.
		c.MaxAge = int(v.settings.Session.Seconds())
	}
	http.SetCookie(v.w, c)
}
