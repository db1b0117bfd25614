package apps

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func hubToken(c *rig.Client, password string) rig.Response {
	return c.Send("POST", "/hub/api/users/alice/tokens", jsonType, `{"auth":{"username":"alice","password":"`+password+`"}}`)
}

func TestJupyterHub(t *testing.T) {
	t.Parallel()
	programs := installed(t, "jupyterhub")
	h := newHome(t, "jupyterhub")
	h.serve("/hub/login", filepath.Join(h.usePrograms(programs), "jupyterhub"))
	hub := webApp{
		app: app{profile: "jupyterhub", address: h.address}, session: []string{"jupyterhub-hub-login"},
		login: func(c *rig.Client, name, password string) rig.Response {
			c.Get("/hub/login")
			return c.PostForm("/hub/login", "_xsrf", lastValue(c, "_xsrf"), "username", name, "password", password)
		},
		logout:  func(c *rig.Client) { c.Get("/hub/logout") },
		user:    func(c *rig.Client) string { return c.Get("/hub/api/user").JSON().Get("name") },
		aliases: []string{"ALICE", " alice "},
		doors: map[string]func(*rig.Client) bool{
			"a token for the password": func(c *rig.Client) bool { return hubToken(c, right).Status == 201 },
			"that, escaped and padded": func(c *rig.Client) bool {
				body := `{"note":"` + upload + `","\u0061uth":{"username":"alice","password":"` + right + `"}}`
				return c.Send("POST", "/hub/api/users/%61lice/tokens", "text/plain", body).Status == 201
			},
		},
		public: [2]string{"/hub/login", "Sign in"},
		pages: pages{
			start: "/hub/home", name: "#username_input", password: "#password_input", inside: "#start", signOut: "#logout",
			use: func(t tab) {
				t.click("#start")
				t.see(".jp-Launcher")
				// A terminal speaks over a WebSocket.
				t.Await(`window.answer ?? void (window.started ??= (async () => {
					const xsrf = document.cookie.match(/_xsrf=([^;]+)/)[1];
					const {name} = await (await fetch("/user/alice/api/terminals", {method: "POST", headers: {"X-XSRFToken": xsrf}})).json();
					const socket = new WebSocket("ws://" + location.host + "/user/alice/terminals/websocket/" + name);
					socket.onopen = () => socket.send(JSON.stringify(["stdin", "echo $((6*7))nd\r"]));
					socket.onmessage = e => { if (e.data.includes("42nd")) window.answer = true };
				})())`)
				t.Photograph("jupyterhub-lab")
				t.visit("/hub/home")
			},
		},
		more: map[string]func(*site){
			"the cookie of a user's server": testHubServer,
			"a token from the hub's page": func(s *site) {
				c := s.signIn("alice")
				c.Get("/hub/token").Want(200)
				token := c.With("X-XSRFToken", lastValue(c, "_xsrf")).PostJSON("/hub/api/users/alice/tokens", "note", "mine").Want(201).JSON().Get("token")
				s.want(s.client().With("Authorization", "token "+token), "alice")
			},
		},
	}
	hub.test(t)

	t.Run("the token route shares the form's counts", func(t *testing.T) {
		c := newClient(t, hub.guard(t).URL)
		for range limit {
			hubToken(c, wrong()).Want(403)
		}
		hubToken(c, right).Want(429)
		hub.login(c, "alice", right).Want(429)
	})
}

// testHubServer starts from a link into the server, which sends a signed-out browser to the hub and back.
func testHubServer(s *site) {
	const files = "/user/alice/api/contents"
	owner := s.signIn("alice")
	owner.Get("/hub/spawn")
	rig.Eventually(s.T, "the server", func() bool { return owner.Get("/user/alice/api").Status == 200 })

	c := s.client()
	authorize := c.Get("/user/alice/lab").Want(302).Header.Get("Location")
	s.login(c, "alice", right)
	c.Get(files).Want(403)
	follow(s.pass(c, "alice"), authorize).Want(200, "JupyterLab")
	reads := func(c *rig.Client) bool {
		return strings.Contains(c.With("Sec-Fetch-Mode", "navigate").Get(files).Body, `"directory"`)
	}
	if !reads(c) {
		s.Fatal("the server's cookie does not work")
	}
	s.reset("alice")
	if reads(c) {
		s.Error("the server's cookie outlives a reset")
	}
	s.signIn("alice")
}
