package authform

import (
	"encoding/base64"
	"net/http"
	"net/url"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/signin"
)

const (
	// app is what tells a form's sign-ins from those at an app's own login. No profile can have this name.
	app = "auth form"
	// cookiePrefix starts the name of every form's cookie, after __Host- or __Secure-.
	cookiePrefix = "authguard_form_"
)

type cookiePlace struct {
	realm, domain string
	secure        bool
}

func newCookie(p cookiePlace) (cookiePlace, signin.Cookie) {
	p.realm = strings.Clone(p.realm)
	c := signin.NewCookie(p.realm, app, p.domain, p.secure)
	c.Name = strings.Replace(c.Name, signin.CookiePrefix, cookiePrefix, 1)
	return p, c
}

// cookieFor has no domain on a host outside the configured one, where a browser would drop the cookie.
func (f *Form) cookieFor(realm, host string, secure bool) signin.Cookie {
	place := cookiePlace{realm: realm, secure: secure}
	sub, ends := strings.CutSuffix(hostname(host), f.domain)
	if ends && (sub == "" || strings.HasSuffix(sub, ".")) {
		place.domain = f.domain
	}
	return f.cookies.Get(place)
}

func hostname(host string) string { return strings.ToLower((&url.URL{Host: host}).Hostname()) }

// takeCookies removes the cookies of every form from a request, so that the app never
// sees them. It fills the room of values with those that have this name.
func takeCookies(h http.Header, name string, values []string) []string {
	lines := h["Cookie"]
	kept := lines[:0]
	for _, line := range lines {
		if !strings.Contains(line, cookiePrefix) {
			kept = append(kept, line)
			continue
		}
		others := make([]string, 0, 16)
		for pair := range strings.SplitSeq(line, ";") {
			pair = strings.TrimSpace(pair)
			switch key, value, _ := strings.Cut(pair, "="); {
			case key == name && len(values) < cap(values):
				values = append(values, value)
			case pair != "" && !strings.Contains(key, cookiePrefix):
				others = append(others, pair)
			}
		}
		if len(others) > 0 {
			kept = append(kept, strings.Join(others, "; "))
		}
	}
	if len(kept) == 0 {
		delete(h, "Cookie")
	} else {
		h["Cookie"] = kept
	}
	return values
}

// findSignIn takes the first cookie whose sign-in is alive. A browser has two once cookie_domain has changed.
func (v *visit) findSignIn(values []string) error {
	for _, value := range values {
		var sealed string
		sealed, v.ticket, _ = strings.Cut(value, ".")
		found, err := v.signIns.Find(v.r.Context(), v.realm, app, v.ticket)
		if err != nil {
			return err
		}
		if found.SignIn != nil && v.open(found, sealed) && v.signIns.Use(found, v.config.Session, v.config.Idle) {
			v.signIn = found
			break
		}
	}
	return nil
}

// open reads the Authorization header out of a cookie. A key that cannot be had only costs a new login.
func (v *visit) open(found signin.Found, sealed string) bool {
	cipher, err := v.signIns.Cipher(found)
	if err != nil {
		return false
	}
	raw, err := base64.RawURLEncoding.AppendDecode(v.room[:0], []byte(sealed))
	if err != nil {
		return false
	}
	header, err := cipher.Open(raw[len(raw):], nil, raw, nil)
	v.authorization[0] = string(header)
	return err == nil
}

// setCookie gives the browser the ticket of a sign-in, with the Authorization header sealed under its key.
func (v *visit) setCookie(found signin.Found, ticket, authorization string) error {
	cipher, err := v.signIns.Cipher(found)
	if err != nil {
		return err
	}
	sealed := base64.RawURLEncoding.EncodeToString(cipher.Seal(nil, nil, []byte(authorization), nil))
	v.cookie.Set(v.w.Header(), sealed+"."+ticket, v.config.Session)
	return nil
}

func (v *visit) deleteCookie() { v.cookie.Set(v.w.Header(), "", 0) }
