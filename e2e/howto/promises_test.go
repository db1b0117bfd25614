package howto

import (
	"encoding/json"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

const (
	gitHost = "git.example.com"
	appHost = "app.example.com"

	loginPage  = `autocomplete="current-password"`
	setUpPage  = "Set up two-step sign-in"
	codePage   = "your authenticator app"
	noPassword = "credentials []"
)

func giteaLogin(c *rig.Client, name, password string) rig.Response {
	return c.PostForm("/user/login", "user_name", name, "password", password)
}

func formLogin(c *rig.Client, name, password string) rig.Response {
	return c.PostForm("/?authguard=login", "username", name, "password", password)
}

type loginFunc func(c *rig.Client, name, password string) rig.Response

// signedIn gives a new browser that has given the password, and no code.
func (s *site) signedIn(host string, login loginFunc, name string) *rig.Client {
	c := s.browser(host)
	login(c, name, password).Want(303)
	return c
}

func asJSON(c *rig.Client) *rig.Client { return c.With("Accept", "application/json") }

func stepToken(c *rig.Client) string {
	return asJSON(c).Get("/?authguard=account").JSON().Get("step_token")
}

func (s *site) enrolAtAccountPage(c *rig.Client) *rig.Authenticator {
	offer := c.Act("/", "enroll", "step_token", stepToken(c)).Want(200).JSON()
	phone := rig.NewAuthenticator(s.t, offer.Get("otpauth_url"))
	c.Act("/", "confirm", "step_token", offer.Get("step_token"), "code", phone.Code(0)).Want(200)
	return phone
}

func guessSixTimes(c *rig.Client, login loginFunc, name string, wrongStatus int) {
	for i := range 5 {
		login(c, name, "guess"+strconv.Itoa(i)).Want(wrongStatus)
	}
	login(c, name, "guess5").Want(429, "Too many attempts")
}

func signOut(c *rig.Client) {
	c.Get("/?authguard=logout").Want(200, "Sign out?")
	c.PostForm("/?authguard=logout").Want(200, "You are signed out")
}

func ownLogin(t *testing.T, caddyfile string) {
	s := start(t, caddyfile, gitea())
	alice := s.signedIn(gitHost, giteaLogin, "alice")
	alice.Get("/").Want(403, setUpPage)
	asJSON(alice).Get("/").Want(200, "signed out")
	phone := s.enrolAtAccountPage(alice)
	alice.Get("/").Want(200, "<strong>alice")

	private := s.signedIn(gitHost, giteaLogin, "alice")
	private.Get("/").Want(403, codePage)
	private.Act("/", "verify", "step_token", stepToken(private), "code", phone.Code(1)).Want(200)
	private.Get("/").Want(200, "<strong>alice")

	s.script(gitHost).Basic("alice", password).Get("/api/v1/user").Want(403, "token_required")
	s.script(gitHost).Basic("alice", token).Get("/api/v1/user").Want(200, "<strong>alice")
	guessSixTimes(s.browser(gitHost), giteaLogin, "nobody", 200)
}

func noLogin(t *testing.T, caddyfile string) {
	s := start(t, caddyfile, plainApp)
	s.browser(appHost).Get("/").Want(401, loginPage)
	alice := s.signedIn(appHost, formLogin, "alice")
	alice.Get("/").Want(403, setUpPage)
	alice.Enrol("/")
	alice.With("Remote-User", "admin").Get("/").Want(200, "user [alice]", noPassword)
	signOut(alice)
	alice.Get("/").Want(401, loginPage)

	private := s.browser(appHost)
	guessSixTimes(private, formLogin, "alice", 401)
	s.Operate("unlock", "alice")
	formLogin(private, "alice", password).Want(303)
}

func adminsByName(t *testing.T, caddyfile string) {
	s := start(t, caddyfile, gitea())
	s.signedIn(gitHost, giteaLogin, "alice").Get("/").Want(403, setUpPage)
	bob := s.signedIn(gitHost, giteaLogin, "bob")
	bob.Get("/").Want(200, "<strong>bob")
	s.enrolAtAccountPage(bob)
	s.signedIn(gitHost, giteaLogin, "bob").Get("/").Want(403, codePage)
}

func adminsByPath(t *testing.T, caddyfile string) {
	s := start(t, caddyfile, plainApp)
	alice, bob := s.signedIn(appHost, formLogin, "alice"), s.signedIn(appHost, formLogin, "bob")
	invitation := rig.Fields{}
	rig.Must(t, json.Unmarshal([]byte(s.Operate("invite", "alice", "--json")), &invitation))
	for _, c := range []*rig.Client{alice, bob} {
		c.Get("/").Want(200, noPassword)
		c.Get("/admin").Want(403, "Invitation code")
	}
	bob.Act("/admin", "enroll", "step_token", bob.StepToken("/admin"), "invite", invitation.Get("code")).Want(403, "invalid_invite")
	alice.Enrol("/admin", "invite", invitation.Get("code"))
	alice.Get("/admin/users").Want(200, noPassword)
	bob.Get("/admin/users").Want(403)
	alice.Get("/admin?authguard=account").Want(200, "Your ways to sign in")
}

func skipTheLAN(t *testing.T, caddyfile string) {
	s := start(t, caddyfile, plainApp)
	away := s.browser(appHost)
	home := away.From("192.168.1.20")
	home.Get("/").Want(401, loginPage)
	formLogin(home, "alice", password).Want(303)
	home.Get("/").Want(200, noPassword)
	away.Get("/").Want(403, setUpPage)

	s.enrolAtAccountPage(home)
	outsider := s.signedIn(appHost, formLogin, "alice")
	outsider.Get("/").Want(403, codePage)
	outsider.From("192.168.1.21").Get("/").Want(200, noPassword)
}

func subdomains(t *testing.T, caddyfile string) {
	s := start(t, caddyfile, plainApp)
	photos := s.url("photos.example.com") + "/"
	s.browser("photos.example.com").Get("/").Want(401, loginPage)
	alice := s.signedIn("wiki.example.com", formLogin, "alice")
	alice.Get(photos).Want(403, setUpPage)
	alice.Enrol("/")
	alice.Get(photos).Want(200, noPassword)

	atPhotos := s.browser("photos.example.com")
	atPhotos.HTTP.Jar = alice.HTTP.Jar
	signOut(atPhotos)
	alice.Get("/").Want(401, loginPage)
	alice.Get(photos).Want(401, loginPage)
}

func leaveAnAPIOut(t *testing.T, caddyfile string) {
	s := start(t, caddyfile, plainApp)
	script := s.script(appHost).With("Authorization", "Bearer "+token)
	script.Get("/api/items").Want(200, "the app")
	s.script(appHost).Get("/api/items").Want(403, "the app")
	script.Get("/").Want(401)

	alice := s.signedIn(appHost, formLogin, "alice")
	alice.Get("/").Want(403, setUpPage)
	alice.Enrol("/")
	alice.Get("/").Want(200, noPassword)
	alice.Get("/api/items").Want(403, noPassword)

	// The page's other way, for an API that checks nothing.
	s.app = http.HandlerFunc(echo)
	s.Reload(s.filledIn(strings.NewReplacer("auth_throttle @people", "auth_throttle", "basic_auth @people", "basic_auth").Replace(caddyfile)))
	s.script(appHost).Get("/api/items").Want(401)
	s.script(appHost).Basic("alice", password).Get("/api/items").Want(200, noPassword)
	s.script(appHost).Basic("alice", password).Get("/").Want(403, "step_token")
}

func getTold(t *testing.T, caddyfile string) {
	messages := make(chan string, 10)
	webhook := rig.Serve(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		messages <- string(body)
	}))
	s := start(t, caddyfile, gitea(), rig.File("notify-url", "http://"+webhook+"/topic\n"))
	guessSixTimes(s.browser(gitHost), giteaLogin, "nobody2", 200)
	rig.Eventually(t, "a message", func() bool { return len(messages) > 0 })
	if got := <-messages; !strings.HasPrefix(got, "authguard: A limit started to refuse.\n- user `nobody2`, from `192.0.2.1`, ") {
		t.Errorf("the message is %q", got)
	}
	if top := s.Operate("top"); !strings.Contains(top, "nobody2") || !strings.Contains(top, "192.0.2.1") {
		t.Errorf("top gives:\n%s", top)
	}
}
