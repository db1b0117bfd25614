package apps

import (
	"net/http"
	"strconv"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// webApp describes a real app with a login form to the suites. Its users are alice and bob, unless it has a fixed account.
type webApp struct {
	app
	// fixed is the gate's name for the account of an app that has one user, alice.
	fixed string
	// domain is what the app adds to a user's name.
	domain string
	// session has patterns for the cookies that sign someone in, and remember names one that does so alone.
	session  []string
	remember string

	// login sends the form as the app's page would, with "remember me" ticked.
	login  func(c *rig.Client, name, password string) rig.Response
	logout func(c *rig.Client)
	// user says whom the app takes a client for, or "".
	user func(c *rig.Client) string

	// aliases are other names that sign alice in.
	aliases []string
	// doors are the other routes that take alice's password. Each reports whether the password got it in.
	doors map[string]func(c *rig.Client) bool
	// public is a page for anyone, and a text on it.
	public [2]string
	// relative says that the app's links are relative, so that it works under handle_path.
	relative bool

	pages pages
	// more are the app's own cases.
	more map[string]func(s *site)
}

func (a webApp) test(t *testing.T) {
	t.Run("throttle", a.testThrottle)
	t.Run("gate", a.testGate)
}

func (a webApp) wantUser(t *testing.T, c *rig.Client, want string) {
	t.Helper()
	if got := a.user(c); got != want {
		t.Fatalf("the app takes the client for %q, want %q", got, want)
	}
}

// account is the gate's name for a user.
func (a webApp) account(user string) string {
	if a.fixed != "" {
		return a.fixed
	}
	return user + a.domain
}

// site is an app behind its example Caddyfile.
type site struct {
	*testing.T
	webApp
	caddy *rig.Caddy
	url   string
	// codes has the unspent recovery codes of each user who has enrolled.
	codes map[string][]string
	// clients counts the addresses in use.
	clients *int
}

func (a webApp) at(t *testing.T, caddy *rig.Caddy) *site {
	return &site{T: t, webApp: a, caddy: caddy, url: caddy.URL, codes: map[string][]string{}, clients: new(int)}
}

func (s *site) run(name string, test func(*site)) {
	s.Run(name, func(t *testing.T) {
		inner := *s
		inner.T = t
		test(&inner)
	})
}

// client gives a browser with no cookies, at an address of its own.
func (s *site) client() *rig.Client {
	*s.clients++
	return newClient(s.T, s.url).From("192.0.2." + strconv.Itoa(*s.clients))
}

func (s *site) want(c *rig.Client, user string) {
	s.Helper()
	s.wantUser(s.T, c, user)
}

// challenge wants the gate to ask a client that has given a password for a code. It gives the step token.
func (s *site) challenge(c *rig.Client) string {
	s.Helper()
	return c.With("Accept", "application/json").Get(rig.Action("/", "account")).Want(403, `"mfa_required"`).JSON().Get("step_token")
}

// pass takes a client that has given a user's password through the gate, and enrols the user the first time.
func (s *site) pass(c *rig.Client, user string) *rig.Client {
	s.Helper()
	if codes := s.codes[user]; codes != nil {
		c.Act("/", "verify", "step_token", s.challenge(c), "code", codes[0]).Want(200)
		s.codes[user] = codes[1:]
		return c
	}
	offer := c.Act("/", "enroll", "step_token", c.Get(rig.Action("/", "account")).JSON().Get("step_token")).Want(200).JSON()
	code := rig.NewAuthenticator(s.T, offer.Get("otpauth_url")).Code(0)
	s.codes[user] = c.Act("/", "confirm", "step_token", offer.Get("step_token"), "code", code).Want(200).JSON().List("recovery_codes")
	return c
}

// signIn gives a new client that has passed both steps.
func (s *site) signIn(user string) *rig.Client {
	s.Helper()
	if codes := s.codes[user]; codes != nil && len(codes) < 3 { // a user who is short of codes enrols anew
		s.reset(user)
	}
	c := s.client()
	s.login(c, user, right)
	s.want(s.pass(c, user), user)
	return c
}

func (s *site) operate(command, user string) {
	s.Helper()
	s.caddy.Operate(command, s.account(user), "--realm", s.profile)
}

func (s *site) reset(user string) {
	s.Helper()
	s.operate("reset", user)
	delete(s.codes, user)
}

// bare gives the cookies of a sign-in that went round Caddy, as one from before the gate did.
func (s *site) bare(user string) []*http.Cookie {
	s.Helper()
	c := s.direct(s.T)
	s.login(c, user, right)
	s.want(c, user)
	return cookies(c, "*")
}
