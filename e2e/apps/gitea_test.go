package apps

import (
	"html"
	"net/http"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pquerna/otp/totp"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// startGitea also gives its folder, and the server, whose output has the mail. Alice has the private repository "diary".
func startGitea(t *testing.T) (app, *home, *rig.Process) {
	programs := installed(t, "gitea")
	h := newHome(t, "gitea")
	gitea := filepath.Join(h.usePrograms(programs), "gitea")
	h.env = append(h.env, "GITEA_WORK_DIR="+h.dir, "GITEA_I_AM_BEING_UNSAFE_RUNNING_AS_ROOT=true")
	server := h.serve("/user/login", gitea, "--config", h.path("app.ini"), "web")
	a := app{profile: "gitea", address: h.address}
	// The first to register is the administrator.
	for _, name := range []string{"admin1", "alice", "bob", "carol", "dave"} {
		giteaRegister(a.direct(t), name)
	}
	a.direct(t).Basic("alice", right).Send("POST", "/api/v1/user/repos", jsonType, `{"name":"diary","private":true,"auto_init":true}`).Want(201)
	return a, h, server
}

func giteaRegister(c *rig.Client, name string) {
	c.Get("/user/sign_up")
	c.PostForm("/user/sign_up", "user_name", name, "email", name+"@example.com", "password", right, "retype", right).Want(303)
}

func giteaLogin(c *rig.Client, name, password string) rig.Response {
	return c.PostForm("/user/login", "user_name", name, "password", password, "remember", "on")
}

// giteaUser goes by way of the login page, where "remember me" signs in.
func giteaUser(c *rig.Client) string {
	return find(`id="username" name="name" value="(\w+)"`, follow(c, "/user/settings").Body)
}

func giteaPost(c *rig.Client, path string, pairs ...string) rig.Response {
	return c.PostForm(path, append(pairs, "_csrf", find(`csrfToken: '([^']+)'`, c.Get("/user/forgot_password").Body))...)
}

func giteaToken(t *testing.T, gitea app, user string) string {
	body := `{"name":"` + t.Name() + `","scopes":["all"]}`
	return gitea.direct(t).Basic(user, right).Send("POST", "/api/v1/users/"+user+"/tokens", jsonType, body).Want(201).JSON().Get("sha1")
}

func TestGitea(t *testing.T) {
	t.Parallel()
	started, h, server := startGitea(t)
	basic := func(path string) func(*rig.Client) bool {
		return func(c *rig.Client) bool { return c.Basic("alice", right).Get(path).Status == 200 }
	}
	gitea := webApp{
		app: started, session: []string{"i_like_gitea", "gitea_incredible"}, remember: "gitea_incredible",
		login: giteaLogin, user: giteaUser,
		logout:  func(c *rig.Client) { giteaPost(c, "/user/logout") },
		aliases: []string{"ALICE", " alice ", "alice@example.com"},
		doors: map[string]func(*rig.Client) bool{
			"the API":            basic("/api/v1/users/alice/tokens"),
			"git":                basic("/alice/diary.git/info/refs?service=git-upload-pack"),
			"a raw file":         basic("/alice/diary/raw/branch/main/README.md"),
			"a feed":             basic("/alice/diary.rss"),
			"a registry's token": basic("/v2/token"),
			"the form as JSON": func(c *rig.Client) bool {
				c.PostJSON("/user/login", "UserName", "alice", "Password", right)
				return giteaUser(c) == "alice"
			},
			"an unclean path": func(c *rig.Client) bool {
				c.PostForm("//user//login", "user_name", "alice", "password", right)
				return giteaUser(c) == "alice"
			},
		},
		public: [2]string{"/explore/users", "bob"},
		pages: pages{
			start: "/repo/create", name: "#user_name", password: "#password", inside: "#repo_name", signOut: `[data-url="/user/logout"]`,
			use: func(t tab) {
				t.enter("#repo_name", "garden")
				t.pressEnter()
				t.read("Quick Guide")
				t.visit("/repo/create")
			},
		},
		more: map[string]func(*site){
			"git clone and push with a token":     func(s *site) { testGit(s, h) },
			"a password-reset link":               func(s *site) { testGiteaReset(s, server) },
			"Gitea's own second step":             testGiteaTOTP,
			"a user who must change the password": testGiteaFirstLogin,
			"remember-me rotates both cookies": func(s *site) {
				c := s.signIn("alice")
				before := lastValue(c, s.remember)
				give(c, []*http.Cookie{{Name: "i_like_gitea", Path: "/", MaxAge: -1}})
				s.want(c, "alice")
				if lastValue(c, s.remember) == before {
					s.Error("Gitea set no new cookie")
				}
			},
			"a renamed session cookie is noticed": func(s *site) {
				renamed := strings.ReplaceAll(s.caddy.CLI("authguard", "apps", "gitea").Stdout, "i_like_gitea", "another_name")
				c := s.at(s.T, s.behind(s.T, "{\nauthguard {\n"+renamed+"}\n}\n"+s.example(s.T))).client()
				giteaLogin(c, "alice", right).Want(502, "who_failed")
				s.want(c, "")
			},
			"registering leads to enrolment": func(s *site) {
				c := s.client()
				giteaRegister(c, "frank")
				s.want(c, "")
				s.want(s.pass(c, "frank"), "frank")
			},
			"another language, and a full name that is someone else's": func(s *site) {
				s.signIn("bob")
				s.direct(s.T).Basic("bob", right).Send("PATCH", "/api/v1/user/settings", jsonType, `{"language":"ja-JP","full_name":"<strong>alice</strong>"}`).Want(200)
				s.signIn("bob") // with his own code
			},
		},
	}
	gitea.test(t)
	t.Run("Basic", func(t *testing.T) { testGiteaBasic(t, started) })
}

func testGiteaBasic(t *testing.T, gitea app) {
	const diary, upload = "/alice/diary/raw/branch/main/README.md", "/api/packages/alice/generic/a/1/file"
	c := gitea.guard(t).Client()
	for range limit + 1 {
		c.Basic("bob", right).Send("PUT", upload, "", "x").Want(401, "reqPackageAccess")
	}
	giteaLogin(c, "bob", right).Want(303)

	// Bob's session and token must not hide that a guess was wrong.
	c = c.With("X-NuGet-ApiKey", giteaToken(t, gitea, "bob"))
	for i := range limit {
		c.Basic("alice", wrong()).Get([]string{diary, upload}[i%2]).Want(401)
	}
	c.Basic("alice", right).Get(diary).Want(429)
	giteaLogin(c, "alice", right).Want(429)
}

// Older Giteas lower the scheme's case by Unicode's rules, which make "basic" of this one.
func TestGiteaGetsNoBasicUnderAnotherSpelling(t *testing.T) {
	t.Parallel()
	app{profile: "gitea", address: rig.Serve(t, http.NotFoundHandler())}.eachWay(t, func(t *testing.T, gitea app) {
		c := gitea.guard(t).Client()
		c.With("Authorization", "BAS\u0130C "+encode("alice:"+wrong())).Get("/api/v1/user").Want(http.StatusBadRequest)
		c.With("Authorization", "token 1").Get("/api/v1/user").Want(http.StatusNotFound)
	})
}

func testGit(s *site, h *home) {
	rig.Need(s.T, "git", "git")
	token := giteaToken(s.T, s.app, "alice")
	git := func(args ...string) rig.Result {
		return rig.Run(s.T, h.command("git", append([]string{"-c", "user.name=Alice", "-c", "user.email=alice@example.com"}, args...)...))
	}
	remote := func(credentials string) string {
		return strings.Replace(s.url, "//", "//"+credentials+"@", 1) + "/alice/diary.git"
	}
	// The right password is refused with advice, and is no guess.
	for range limit + 1 {
		if r := git("ls-remote", remote("alice:"+right)); r.Code == 0 || !strings.Contains(r.Stderr, "token") {
			s.Fatalf("with the password, git ends with code %d:\n%s", r.Code, r.Stderr)
		}
	}
	for _, args := range [][]string{
		{"clone", remote("alice:" + token), "clone"},
		{"-C", "clone", "commit", "--allow-empty", "--message", "Dear diary"},
		{"-C", "clone", "push"},
		{"ls-remote", remote(token + ":x-oauth-basic")},
	} {
		if r := git(args...); r.Code != 0 {
			s.Fatalf("git %v:\n%s", args, r.Stderr)
		}
	}
	s.client().With("Authorization", "token "+token).Get("/api/v1/repos/alice/diary/commits").Want(200, "Dear diary")

	// A token that is sent as the name stays out of the log.
	revoked := strings.Repeat("0123456789", 4)
	s.client().Basic(revoked, "").Get("/api/v1/user").Want(401)
	if log := s.caddy.Output(); strings.Contains(log, token) || strings.Contains(log, revoked) {
		s.Error("the log has a token")
	}
}

// Gitea signs in whoever has followed the link.
func testGiteaReset(s *site, server *rig.Process) {
	s.signIn("carol")
	c := s.client()
	giteaPost(c, "/user/forgot_password", "email", "carol@example.com").Want(200)
	var code string
	rig.Eventually(s.T, "the mail", func() bool {
		code = find(`recover_account\?code=(\w+)\W`, unfold(server.Output()))
		return code != ""
	})
	c.Get("/user/recover_account?code=" + code).Want(200)
	c.PostForm("/user/recover_account", "code", code, "password", newPassword).Want(303)
	s.want(c, "")
	s.want(s.pass(c, "carol"), "carol")
}

func testGiteaTOTP(s *site) {
	// This Caddy may warn that a right password has named no one.
	s = s.at(s.T, rig.Start(s.T, s.example(s.T), rig.Env("UPSTREAM", s.address)))
	const enrol = "/user/settings/security/two_factor/enroll"
	c := s.signIn("dave")
	secret := find(`\b([A-Z2-7]{64})\b`, html.UnescapeString(c.Get(enrol).Want(200).Body))
	code := func(at time.Time) string {
		code, err := totp.GenerateCode(secret, at)
		rig.Must(s.T, err)
		return code
	}
	giteaPost(c, enrol, "passcode", code(time.Now())).Want(303)

	c = s.client()
	giteaLogin(c, "dave", right).Want(303)
	c.Browser().Get("/user/two_factor").Want(200, "passcode")
	c.Get("/explore/repos").Want(200) // as another tab might
	c.PostForm("/user/two_factor", "passcode", code(time.Now().Add(30*time.Second))).Want(303)
	s.want(c, "")
	s.want(s.pass(c, "dave"), "dave")
}

func testGiteaFirstLogin(s *site) {
	s.direct(s.T).Basic("admin1", right).PostJSON("/api/v1/admin/users", "username", "erin", "email", "erin@example.com", "password", right).Want(201)
	c := s.client()
	giteaLogin(c, "erin", right).Want(303)
	follow(s.pass(c, "erin"), "/").Want(200, "Update your password")
	giteaPost(c, "/user/settings/change_password", "password", newPassword, "retype", newPassword).Want(303)
	s.want(c, "erin")
}
