// Package ownlogin tests the gate on an app's own login, against a small app that can be made to misbehave.
package ownlogin

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

const shopProfile = `app shop {
	login /login* {
		username field email
		success cookie sid
		failure status 401
	}
	session sid remember_*
	who /api/me json user.name
	id user.id
	logout /logout
	anonymous /reset/* /second-step
	deny /legacy/rpc
	deny /api/tokens field auth
	basic token tok_[a-z]+
}`

// shop has a login form, and every other way in that real apps have.
type shop struct {
	mu sync.Mutex
	// sessions maps a cookie to its user, who is "" until a login.
	sessions map[string]string
	ids      map[string]int
	// checks counts the passwords that were tried, and questions holds the headers of each who request.
	checks    int
	questions []http.Header
	// me takes the place of /api/me, if it is set.
	me http.HandlerFunc
}

func (s *shop) with(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

func (s *shop) start(w http.ResponseWriter, user string) string {
	sid := rand.Text()
	s.sessions[sid] = user
	http.SetCookie(w, &http.Cookie{Name: "sid", Value: sid, Path: "/", HttpOnly: true})
	return sid
}

// check takes an email address for the name, as many apps do. Alice is not alice.
func (s *shop) check(r *http.Request) (user string, right bool) {
	s.checks++
	return strings.TrimSuffix(r.PostFormValue("email"), "@example.com"), r.PostFormValue("password") == "right"
}

func (s *shop) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.mu.Lock()
	if me := s.me; me != nil && r.URL.Path == "/api/me" {
		s.mu.Unlock()
		me(w, r)
		return
	}
	defer s.mu.Unlock()
	var sid string
	if c, err := r.Cookie("sid"); err == nil {
		sid = c.Value
	}
	user, known := s.sessions[sid]
	switch path := r.URL.Path; {
	case path == "/api/me":
		s.questions = append(s.questions, r.Header.Clone())
		if user == "" {
			w.WriteHeader(http.StatusUnauthorized)
		}
		s.start(w, "")
		_ = json.NewEncoder(w).Encode(map[string]map[string]any{"user": {"name": user, "id": s.ids[user]}})
		return
	case r.Method == http.MethodPost && (path == "/login" || path == "//login" || path == "/unlisted"):
		name, right := s.check(r)
		switch {
		case user != "": // signed in already, so any password will do
			s.start(w, user)
		case !right:
			w.WriteHeader(http.StatusUnauthorized)
			return
		case r.PostFormValue("keep") != "" && known:
			s.sessions[sid] = name
			http.SetCookie(w, &http.Cookie{Name: "remember_me", Value: "x", Path: "/"})
		case r.PostFormValue("second") != "":
			s.start(w, "")
		default:
			s.start(w, "") // which the next one replaces
			s.start(w, name)
		}
		http.Redirect(w, r, "/", http.StatusSeeOther)
		return
	case path == "/second-step" && known && r.Method == http.MethodPost:
		s.sessions[sid] = "alice"
	case strings.HasPrefix(path, "/reset/") && known:
		s.start(w, strings.TrimPrefix(path, "/reset/"))
	case path == "/rotate":
		s.start(w, user)
	case path == "/large":
		http.SetCookie(w, &http.Cookie{Name: "remember_me", Value: strings.Repeat("x", 3500), Path: "/"})
	case path == "/logout": // which leaves the old cookie valid
		http.SetCookie(w, &http.Cookie{Name: "sid", Path: "/", MaxAge: -1})
	case !known:
		s.start(w, "")
	}
	size, _ := io.Copy(io.Discard, r.Body)
	_, _ = fmt.Fprintf(w, "user=[%s] known=%v body=%d cookies=[%s]", user, known, size, r.Header.Get("Cookie"))
}

type site struct {
	*rig.Caddy
	*shop
	t *testing.T
}

const twoLines = "auth_throttle shop\nmfa_gate shop"

func caddyfile(global, lines string) string {
	return "{\nauthguard {\n" + global + "\n}\n}\n{$SITE} {\n" + lines + "\n}\n"
}

func start(t *testing.T, guards string) *site {
	return startWith(t, caddyfile(shopProfile, guards+"\nreverse_proxy {$UPSTREAM}"))
}

func startWith(t *testing.T, config string) *site {
	t.Parallel()
	app := &shop{sessions: map[string]string{}, ids: map[string]int{"alice": 1, "bob": 2, "Alice": 3}}
	return &site{rig.Start(t, config, rig.App(app)), app, t}
}

// browser is a client of the shop.
type browser struct {
	*rig.Client
	site *site
	// base is the shop's prefix.
	base string
}

func (s *site) browser() browser { return browser{Client: s.Client(), site: s} }

func (b browser) post(path, user string, more ...string) rig.Response {
	return b.PostForm(b.base+path, append([]string{"email", user, "password", "right"}, more...)...)
}

func (b browser) login(user string, more ...string) browser {
	b.site.t.Helper()
	b.post("/login", user, more...).Want(http.StatusSeeOther)
	return b
}

func (b browser) token() string {
	b.site.t.Helper()
	return b.Get(b.base + "/?authguard=account").JSON().Get("step_token")
}

func (b browser) enrol() *rig.Authenticator {
	b.site.t.Helper()
	offer := b.Act(b.base+"/", "enroll", "step_token", b.token()).Want(http.StatusOK).JSON()
	a := rig.NewAuthenticator(b.site.t, offer.Get("otpauth_url"))
	done := b.Act(b.base+"/", "confirm", "step_token", offer.Get("step_token"), "code", a.Code(0)).Want(http.StatusOK)
	a.RecoveryCodes = done.JSON().List("recovery_codes")
	return a
}

func (b browser) verify(code string) browser {
	b.site.t.Helper()
	b.Act(b.base+"/", "verify", "step_token", b.token(), "code", code).Want(http.StatusOK)
	return b
}

// is ends the test unless the app takes the browser for this user, or for no one if that is "".
func (b browser) is(user string) browser {
	b.site.t.Helper()
	b.Get(b.base+"/").Want(http.StatusOK, "user=["+user+"]")
	return b
}

// cookies gives the browser's cookies as a header, less those whose name holds one of the texts.
func (b browser) cookies(without ...string) string {
	u, _ := url.Parse(b.site.URL + b.base + "/")
	var pairs []string
next:
	for _, c := range b.HTTP.Jar.Cookies(u) {
		for _, text := range without {
			if strings.Contains(c.Name, text) {
				continue next
			}
		}
		pairs = append(pairs, c.Name+"="+c.Value)
	}
	return strings.Join(pairs, "; ")
}

// holding is a client that sends these cookies and keeps none.
func (s *site) holding(cookies ...string) browser {
	c := s.Client().With("Cookie", strings.Join(cookies, "; "))
	c.HTTP.Jar = nil
	return browser{Client: c, site: s}
}

// bare is a cookie of the user's as the app made it.
func (s *site) bare(user string) (sid string) {
	s.with(func() { sid = s.start(discard{}, user) })
	return sid
}

type discard struct{ http.ResponseWriter }

func (discard) Header() http.Header { return http.Header{} }
