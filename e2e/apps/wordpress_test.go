package apps

import (
	"html"
	"os"
	"os/user"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
	"github.com/caddyauthguard/caddy-authguard/internal/testproc"
)

const (
	debianWordPress = "/usr/share/wordpress"
	debianThemes    = "/var/lib/wordpress/wp-content/themes"
	debianMariaDB   = "/usr/sbin/mariadbd"

	wpLogin = "/wp-login.php"
	wpMe    = "/?rest_route=/wp/v2/users/me"
)

// startWordPress also gives its folder, and alice's application password.
func startWordPress(t *testing.T) (app, *home, string) {
	rig.Need(t, "php", "php-cli php-mysql php-xml")
	rig.Need(t, debianMariaDB, "mariadb-server")
	if _, err := os.Stat(filepath.Join(debianThemes, "twentytwentythree")); err != nil {
		testproc.Missing(t, "WordPress", "wordpress wordpress-theme-twentytwentythree")
	}
	// The scripts are copied, since PHP would follow a link back to Debian's wp-config.php.
	h := newHome(t, "wordpress")
	scripts, _ := filepath.Glob(filepath.Join(debianWordPress, "*.php")) // the pattern is well formed
	for _, script := range scripts {
		if name := filepath.Base(script); name != "wp-config.php" {
			h.write(name, rig.ReadFile(t, script))
		}
	}
	rig.MustRun(t, h.command("cp", "-RL", filepath.Join(debianWordPress, "wp-admin"), "."))
	rig.Must(t, os.Symlink(filepath.Join(debianWordPress, "wp-includes"), h.path("wp-includes")))
	rig.Must(t, os.Symlink(debianThemes, h.path("themes")))

	// MariaDB gets one empty database and no accounts.
	rig.Must(t, os.MkdirAll(h.path("db/wordpress"), 0o700))
	me, err := user.Current()
	rig.Must(t, err)
	h.spawn(debianMariaDB, "--no-defaults", "--user="+me.Username, "--datadir="+h.path("db"), "--socket="+h.path("socket"),
		"--skip-networking", "--skip-grant-tables", "--skip-innodb", "--default-storage-engine=MyISAM").WaitListening("unix", h.path("socket"))

	applicationPassword := rig.MustRun(t, h.command("php", "setup.php", right, "alice", "bob", "carol", "dave", "mallory"))
	h.serve(wpLogin, "php", "-d", "opcache.enable_cli=1", "-S", h.address)
	return app{profile: "wordpress", address: h.address, checks: h.recordedChecks}, h, applicationPassword
}

// wpNonce gets what the REST API wants beside the cookie.
func wpNonce(c *rig.Client) *rig.Client {
	return c.With("X-WP-Nonce", c.Get("/wp-admin/admin-ajax.php?action=rest-nonce").Body)
}

// wpUser asks the REST API, for which the logged_in cookie alone is enough.
func wpUser(c *rig.Client) string { return find(`"slug":"(\w+)"`, wpNonce(c).Get(wpMe).Body) }

func TestWordPress(t *testing.T) {
	t.Parallel()
	started, h, applicationPassword := startWordPress(t)
	form := func(path string, more ...string) func(*rig.Client) bool {
		return func(c *rig.Client) bool {
			c.PostForm(path, append(more, "log", "alice", "pwd", right)...)
			return wpUser(c) == "alice"
		}
	}
	xmlrpc := func(path string) func(*rig.Client) bool {
		return func(c *rig.Client) bool {
			return strings.Contains(c.Send("POST", path, "text/xml", xmlCall("wp.getUsersBlogs", "alice", right)).Body, "isAdmin")
		}
	}
	wordpress := webApp{
		app: started, session: []string{"wordpress_*"},
		login: func(c *rig.Client, name, password string) rig.Response {
			c.Get(wpLogin)
			return c.PostForm(wpLogin, "log", name, "pwd", password, "rememberme", "forever", "testcookie", "1")
		},
		logout: func(c *rig.Client) {
			c.Get(html.UnescapeString(find(`href=.[^'"]*(/wp-login.php\?action=logout[^'"]*)`, c.Get("/wp-admin/profile.php").Body))).Want(302)
		},
		user:    wpUser,
		aliases: []string{"ALICE", "alice@example.com", "álice", "al<b>ice"},
		doors: map[string]func(*rig.Client) bool{
			"an unlisted form":         form("/side-door.php"),
			"an unclean path":          form("/x/../wp-login.php"),
			"a tail after the script":  form(wpLogin + "/x.css"),
			"the form with no cookies": form(wpLogin, "testcookie", "1"),
			"XML-RPC":                  xmlrpc("/xmlrpc.php"),
			"XML-RPC with a tail":      xmlrpc("//xmlrpc.php/x"),
		},
		public: [2]string{"/?p=1", "Hello world!"},
		pages: pages{
			start: "/wp-admin/edit-tags.php?taxonomy=category", name: "#user_login", password: "#user_pass", inside: "#wpadminbar", signOut: "#wp-admin-bar-logout a",
			use: func(t tab) {
				t.enter("#tag-name", "Gardening")
				t.pressEnter()
				t.read("Category added")
			},
		},
		more: map[string]func(*site){
			"a password-reset link": func(s *site) { testWordPressReset(s, h) },
			"a change of password rotates the cookies": func(s *site) {
				c := s.signIn("dave")
				if wpNonce(c).PostForm(wpMe, "password", newPassword).Want(200).Cookie("wordpress_logged_in_") == nil {
					s.Fatal("WordPress set no new cookie")
				}
				s.want(c, "dave")
				c.Get("/wp-admin/profile.php").Want(200)
			},
			"an application password": func(s *site) {
				s.client().Basic("alice", applicationPassword).Get(wpMe).Want(200, `"slug":"alice"`)
			},
			"the cookie under the names that PHP reads as its own": func(s *site) {
				direct := s.direct(s.T)
				s.login(direct, "alice", right)
				bare := cookies(direct, "wordpress_logged_in_*")[0]
				for _, separator := range []string{".", " ", "["} {
					line := strings.Replace(bare.Name, "_", separator, 1) + "=" + bare.Value
					s.want(s.direct(s.T).With("Cookie", line), "alice")
					s.want(s.client().With("Cookie", line), "")
				}
			},
		},
	}
	wordpress.test(t)
	wordpress.eachWay(t, func(t *testing.T, wordpress app) {
		t.Run("form", func(t *testing.T) { testWordPressForm(t, wordpress) })
		t.Run("XML-RPC", func(t *testing.T) { testWordPressXMLRPC(t, wordpress) })
		t.Run("application password", func(t *testing.T) { testWordPressApplicationPassword(t, wordpress, applicationPassword) })
	})
}

func testWordPressReset(s *site, h *home) {
	s.signIn("carol")
	c := s.client()
	c.PostForm(wpLogin+"?action=lostpassword", "user_login", "carol").Want(302)
	key := find(`key=(\w+)`, h.read("mail"))
	follow(c, find(`http://\S+(/wp-login.php\S+)`, h.read("mail"))).Want(200, "pass1")
	c.PostForm(wpLogin+"?action=resetpass", "rp_key", key, "pass1", newPassword, "pass2", newPassword).Want(200, "Your password has been reset")
	s.login(c, "carol", newPassword)
	s.want(c, "")
	s.want(s.pass(c, "carol"), "carol")
}
