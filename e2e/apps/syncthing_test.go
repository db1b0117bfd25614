package apps

import (
	"path/filepath"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func TestSyncthing(t *testing.T) {
	t.Parallel()
	programs := installed(t, "syncthing")
	h := newHome(t, "syncthing", "@HASH@", rig.Hash(right))
	h.env = append(h.env, "STMONITORED=yes") // one process, not two
	h.serve("/", filepath.Join(h.usePrograms(programs), "syncthing"), "serve", "--home", h.dir, "--no-browser", "--no-upgrade", "--no-port-probing")
	user := onlyUser("/meta.js")
	basic := func(path string) func(*rig.Client) bool {
		return func(c *rig.Client) bool {
			c.Basic("alice", right).Get(path)
			return user(c) != ""
		}
	}
	syncthing := webApp{
		app: app{profile: "syncthing", address: h.address}, fixed: "admin", session: []string{"sessionid-*"},
		login: func(c *rig.Client, name, password string) rig.Response {
			return c.Send("POST", "/rest/noauth/auth/password", jsonType, `{"username":"`+name+`","password":"`+password+`","stayLoggedIn":true}`)
		},
		logout: func(c *rig.Client) { c.PostJSON("/rest/noauth/auth/logout").Want(204) },
		user:   user,
		doors: map[string]func(*rig.Client) bool{
			"Basic":                  func(c *rig.Client) bool { return user(c.Basic("alice", right)) != "" },
			"Basic on a public path": basic("/rest/noauth/health"),
			"Basic on the login":     basic("/rest/noauth/auth/password"),
		},
		public: [2]string{"/rest/noauth/health", "OK"}, relative: true,
		pages: pages{
			start: "/", name: "#user", password: "#password", inside: "#device-this", signOut: `[ng-click="logout()"]`,
			use: func(t tab) { t.read("Uptime") },
		},
		more: map[string]func(*site){
			"the API key": func(s *site) { s.client().With("X-API-Key", "the-api-key").Get("/rest/system/status").Want(200) },
		},
	}
	syncthing.test(t)

	t.Run("Basic on a public path shares the form's counts", func(t *testing.T) {
		c := syncthing.guard(t).Client()
		for range limit + 1 {
			c.Basic("alice", right).Get("/rest/noauth/health").Want(200)
		}
		for range limit {
			c.Basic("alice", wrong()).Get("/rest/noauth/health").Want(200)
		}
		syncthing.login(c, "alice", right).Want(429)
	})
}
