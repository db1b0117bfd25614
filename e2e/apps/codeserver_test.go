package apps

import (
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// onlyUser is webApp.user for an app whose one user is alice.
func onlyUser(path string) func(*rig.Client) string {
	return func(c *rig.Client) string {
		if c.Get(path).Status == http.StatusOK {
			return "alice"
		}
		return ""
	}
}

func TestCodeServer(t *testing.T) {
	t.Parallel()
	programs := installed(t, "code-server")
	h := newHome(t, "code-server")
	h.env = append(h.env, "EXTENSIONS_GALLERY={}")
	h.write("project/hello-from-the-disk.txt", "")
	h.serve("/login", filepath.Join(h.usePrograms(programs), "node"), filepath.Join(programs, "share/code-server/out/node/entry.js"),
		"--config", "config.yaml", "--ignore-last-opened")
	user := onlyUser("/?ew=true")
	form := func(path string) func(*rig.Client) bool {
		return func(c *rig.Client) bool {
			c.PostJSON(path, "password", right)
			return user(c) != ""
		}
	}
	codeServer := webApp{
		app: app{profile: "code-server", address: h.address}, fixed: "admin", session: []string{"code-server-session"},
		login: func(c *rig.Client, _, password string) rig.Response {
			return c.PostForm("/login", "password", password)
		},
		logout: func(c *rig.Client) { c.Get("/logout").Want(302) },
		user:   user,
		doors: map[string]func(*rig.Client) bool{
			"the form as JSON": form("/login"),
			"another spelling": form("/LOGIN/"),
			"a WebSocket with the password's hash as its cookie": func(c *rig.Client) bool {
				direct := newClient(t, "http://"+h.address)
				direct.PostForm("/login", "password", right)
				c = give(c, cookies(direct, "*")).With("Connection", "Upgrade").With("Upgrade", "websocket")
				c = c.With("Sec-WebSocket-Version", "13").With("Sec-WebSocket-Key", encode(strings.Repeat("k", 16)))
				answer, err := c.HTTP.Transport.RoundTrip(withCookies(c, c.Request("GET", "/?reconnectionToken=1", nil)))
				return err == nil && answer.Body.Close() == nil && answer.StatusCode == http.StatusSwitchingProtocols
			},
		},
		public: [2]string{"/", "Welcome to code-server"}, relative: true,
		pages: pages{
			start: "/?folder=" + h.path("project"), password: ".password", inside: ".monaco-workbench", signOut: "#sign-out",
			use: func(t tab) {
				t.read("hello-from-the-disk.txt") // the list of files comes over a WebSocket
				// The editor's own menu item goes to this address.
				t.Eval(`document.body.append(Object.assign(document.createElement("a"), {id: "sign-out", href: "/logout"})), ""`)
			},
		},
	}
	codeServer.test(t)
}

func withCookies(c *rig.Client, r *http.Request) *http.Request {
	for _, cookie := range c.HTTP.Jar.Cookies(r.URL) {
		r.AddCookie(cookie)
	}
	return r
}
