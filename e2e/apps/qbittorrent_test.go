package apps

import (
	"crypto/pbkdf2"
	"crypto/sha512"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func TestQBittorrent(t *testing.T) {
	t.Parallel()
	rig.Need(t, "qbittorrent-nox", "qbittorrent-nox")
	const salt, login = "sixteen-letters!", "/api/v2/auth/login"
	hash, err := pbkdf2.Key(sha512.New, right, []byte(salt), 100000, 64)
	rig.Must(t, err)
	h := newHome(t, "qbittorrent", "@HASH@", encode(salt)+":"+encode(string(hash)))
	h.serve("/", "qbittorrent-nox", "--profile="+h.dir)
	user := onlyUser("/api/v2/app/version")
	qbittorrent := webApp{
		app: app{profile: "qbittorrent", address: h.address}, fixed: "admin", session: []string{"SID"},
		login: func(c *rig.Client, name, password string) rig.Response {
			return c.PostForm(login, "username", name, "password", password)
		},
		logout: func(c *rig.Client) { c.PostForm("/api/v2/auth/logout").Want(200) },
		user:   user,
		doors: map[string]func(*rig.Client) bool{
			"the form as multipart": func(c *rig.Client) bool {
				c.Send("POST", login, multipartType, multipart(`name="username"`, "alice", `name="password"`, right))
				return user(c) != ""
			},
		},
		public: [2]string{"/", "loginform"}, relative: true,
		pages: pages{
			start: "/", name: "#username", password: "#password", inside: "#desktopNavbar", signOut: "#logoutLink",
			use: func(t tab) { t.read("Free space: ") }, // from the API
		},
	}
	qbittorrent.test(t)
}
