package mfagate

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
)

// passing gives, by name, calls that each take one request through the gate.
func passing(t testing.TB) map[string]func() string {
	calls := map[string]func() string{}
	for name, prepare := range map[string]func(c *client){
		"signed in": func(c *client) { c.signIn() },
		"realm, domain and query": func(c *client) {
			c.realm, c.gate.CookieDomain, c.path = "shop", "example.com", "/search?q=blue+mill&page%5Bsize%5D=20"
			c.enrol(nil)
		},
		"last of 32 sessions": func(c *client) {
			c.signIn()
			for range maxSessions - 1 {
				c.stranger().signIn()
			}
		},
		"remembered": func(c *client) { *c = *startRemembered(t) },
		"optional":   func(c *client) { c.gate.rules.Optional = true },
	} {
		c := start(t)
		prepare(c)
		r, w := c.request(http.MethodGet, "", ""), httptest.NewRecorder()
		who := c.visitor(r)
		calls[name] = func() string { return c.gate.Serve(w, r, who) }
	}
	return calls
}

func TestPassingAllocatesNothing(t *testing.T) {
	for name, serve := range passing(t) {
		same(t, name+" passes", serve() != "", true)
		same(t, name+" allocates", testing.AllocsPerRun(100, func() { serve() }), 0)
	}
}

func BenchmarkServe(b *testing.B) {
	for name, serve := range passing(b) {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if serve() == "" {
					b.Fatal("refused")
				}
			}
		})
	}
}

func BenchmarkTakeCookies(b *testing.B) {
	const ours = "__Host-authguard_session=ABCDEFGHIJKLMNOPQRSTUVWXYZ"
	for name, line := range map[string]string{"last": "csrftoken=abc; sessionid=def; " + ours, "between": "csrftoken=abc; " + ours + "; sessionid=def"} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			h, room := http.Header{"Cookie": {""}}, make([]Cookie, 0, 1)
			for b.Loop() {
				h["Cookie"][0] = line
				TakeCookies(h, room)
			}
		})
	}
}

// What someone with a password can make the gate do without limit.
func BenchmarkEnrolmentBegun(b *testing.B) {
	c := start(b)
	f := fields{"step_token": c.token(), "factor": account.TOTP}
	for b.Loop() {
		c.post("enroll", f).ok()
		c.lines.TakeAll()
	}
}
