package apps

import (
	"os"
	"os/user"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
	"github.com/caddyauthguard/caddy-authguard/internal/testproc"
)

// startRoundcube runs it with a Dovecot of its own.
func startRoundcube(t *testing.T) *home {
	const dovecot, pages = "/usr/sbin/dovecot", "/var/lib/roundcube/public_html"
	rig.Need(t, "php", "php-cli")
	rig.Need(t, dovecot, "dovecot-imapd")
	if _, err := os.Stat(pages); err != nil {
		testproc.Missing(t, "Roundcube", "roundcube-core roundcube-sqlite3")
	}
	owner, err := user.Current()
	if os.Getuid() == 0 { // Dovecot keeps no mail as root
		owner, err = user.Lookup("nobody")
	}
	rig.Must(t, err)
	group, err := user.LookupGroupId(owner.Gid)
	rig.Must(t, err)

	h := newHome(t, "roundcube", "@MAIL_USER@", owner.Username, "@MAIL_GROUP@", group.Name)
	rig.Must(t, os.Chmod(h.dir, 0o711))
	rig.MustRun(t, h.command("install", "-d", "-o", owner.Username, "mail"))
	h.spawn(dovecot, "-F", "-c", h.path("dovecot.conf")).WaitListening("tcp", h.second)
	for _, name := range []string{"defaults.inc.php", "mimetypes.php"} {
		rig.Must(t, os.Symlink("/etc/roundcube/"+name, h.path(name)))
	}
	h.env = append(h.env, "ROUNDCUBE_CONFIG_DIR="+h.dir)
	h.serve("/", "php", "-d", "opcache.enable_cli=1", "-S", h.address, "-t", pages)
	return h
}

func roundcubeToken(c *rig.Client) string {
	return find(`"request_token":"(\w+)"`, c.Get("/").Body)
}

func roundcubeLogin(c *rig.Client, path, name, password string) rig.Response {
	return c.PostForm(path, "_token", roundcubeToken(c), "_task", "login", "_action", "login", "_user", name, "_pass", password)
}

func roundcubeUser(c *rig.Client) string {
	return find(`username">(\w+)@example.com<`, c.Get("/?_task=mail").Body)
}

func TestRoundcube(t *testing.T) {
	t.Parallel()
	h := startRoundcube(t)
	// Under _task=login, Roundcube knows its user by the session's id alone.
	form := func(path string) func(*rig.Client) bool {
		return func(c *rig.Client) bool {
			before := find(`"user_id":"(\w+)"`, c.Get("/?_task=login").Body)
			roundcubeLogin(c, path, "alice", right)
			after := find(`"user_id":"(\w+)"`, c.Get("/?_task=login").Body)
			return after != "" && after != before
		}
	}
	roundcube := webApp{
		app: app{profile: "roundcube", address: h.address}, domain: "@example.com", session: []string{"roundcube_sess*"},
		login: func(c *rig.Client, name, password string) rig.Response {
			return roundcubeLogin(c, "/?_task=login", name, password)
		},
		logout:  func(c *rig.Client) { c.Get("/?_task=logout&_token=" + roundcubeToken(c)).Want(200) },
		user:    roundcubeUser,
		aliases: []string{"ALICE", " alice ", "alice@example.com"},
		doors: map[string]func(*rig.Client) bool{
			"the form with no query": form("/"),
			"the script by its name": form("/index.php"),
			"any other path":         form("/elsewhere"),
		},
		public: [2]string{"/", "rcmloginuser"},
		pages: pages{
			start: "/", name: "#rcmloginuser", password: "#rcmloginpwd", inside: "#taskmenu", signOut: "#taskmenu .logout",
			use: func(t tab) {
				t.visit("/?_task=settings&_action=add-response")
				t.enter("#ffname", "Thanks")
				t.enter("#fftext", "Thank you.")
				t.leave(`rcmail.command("save")`)
				t.visit("/?_task=settings&_action=responses")
				t.read("Thanks")
				t.visit("/?_task=mail")
				t.read("The list is empty")
			},
		},
		more: map[string]func(*site){
			"the cookie rotates in the background": func(s *site) { testRoundcubeRotation(s, h) },
			"an attachment over max_body": func(s *site) {
				c := s.signIn("alice")
				id := find(`_id=(\w+)`, c.Get("/?_task=mail&_action=compose").Want(302).Header.Get("Location"))
				file := multipart(`name="_attachments[]"; filename="notes.txt"`, strings.Repeat("&_user=alice&", 20<<10))
				c.With("X-Roundcube-Request", roundcubeToken(c)).
					Send("POST", "/?_task=mail&_action=upload&_remote=1&_id="+id, multipartType, file).Want(200, "notes.txt")
			},
		},
	}
	roundcube.test(t)

	t.Run("padding and other paths hide no login", func(t *testing.T) {
		c := newClient(t, roundcube.guard(t).URL)
		c.PostForm("/", "pad", upload, "_token", roundcubeToken(c), "_task", "login", "_action", "login", "_user", "alice", "_pass", right).Want(413)
		roundcube.wantUser(t, c, "")
		for range limit {
			roundcubeLogin(c, "/elsewhere", "alice", wrong()).Want(401)
		}
		roundcube.login(c, "alice", right).Want(429)
	})
}

// Roundcube cuts time into slots of half the session's lifetime, and replaces a cookie of one of the last two slots.
// To save the wait, the login gets a lifetime whose current slot began with the last slot of the usual one.
func testRoundcubeRotation(s *site, h *home) {
	const usualMinutes = 20
	lastSlot := time.Now().Unix()/(usualMinutes*30)*(usualMinutes*30) - usualMinutes*30
	h.write("session-minutes", strconv.FormatInt(lastSlot/30, 10))
	c := s.signIn("alice")
	h.write("session-minutes", strconv.Itoa(usualMinutes))

	refresh := c.With("X-Roundcube-Request", find(`"request_token":"(\w+)"`, c.Get("/?_task=login").Body))
	if refresh.PostForm("/?_task=mail&_action=refresh", "_remote", "1").Want(200).Cookie("roundcube_sessauth") == nil {
		s.Fatal("Roundcube set no new cookie")
	}
	if c.Get("/?_task=mail").Want(200, "alice@example.com").Cookie("roundcube_sessauth") != nil {
		s.Error("Roundcube did not get its new cookie back")
	}
}
