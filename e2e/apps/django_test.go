package apps

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// startDjango also gives the server, whose output has the mail.
func startDjango(t *testing.T, python string) (app, *rig.Process) {
	h := newHome(t, "django")
	rig.MustRun(t, h.command(python, "-m", "django", "startproject", "project", h.dir))
	h.env = append(h.env, "DJANGO_SETTINGS_MODULE=settings", "PYTHONUNBUFFERED=1")
	rig.MustRun(t, h.command(python, "install.py", right, "alice", "bob", "carol", "dave", "mallory", "user1"))
	server := h.serve("/admin/login/", python, "manage.py", "runserver", "--noreload", h.address)
	return app{profile: "django", address: h.address, checks: h.recordedChecks}, server
}

// djangoLogin fills in the form as a browser does.
func djangoLogin(c *rig.Client, path, user, password string) rig.Response {
	return c.PostForm(path, "csrfmiddlewaretoken", djangoToken(c), "username", user, "password", password, "next", "/admin/")
}

func djangoToken(c *rig.Client) string {
	return c.Get("/accounts/password_reset/").Want(200).Cookie("csrftoken").Value
}

func djangoUser(c *rig.Client) string {
	return find(`Welcome,\s*<strong>(\w+)<`, c.Get("/admin/").Body)
}

func djangoChange(c *rig.Client, old, first, second string) rig.Response {
	return c.PostForm("/admin/password_change/", "csrfmiddlewaretoken", djangoToken(c), "old_password", old, "new_password1", first, "new_password2", second)
}

func TestDjango(t *testing.T) {
	t.Parallel()
	started, server := startDjango(t, filepath.Join(installed(t, "django"), "bin", "python"))
	door := func(path string) func(*rig.Client) bool {
		return func(c *rig.Client) bool {
			djangoLogin(c, path, "alice", right)
			return djangoUser(c) == "alice"
		}
	}
	django := webApp{
		app: started, session: []string{"sessionid"},
		login: func(c *rig.Client, name, password string) rig.Response {
			return djangoLogin(c, "/admin/login/", name, password)
		},
		logout:  func(c *rig.Client) { c.PostForm("/admin/logout/", "csrfmiddlewaretoken", djangoToken(c)) },
		user:    djangoUser,
		aliases: []string{" alice ", "ａlice"},
		doors: map[string]func(*rig.Client) bool{
			"the site's own form": door("/accounts/login/"),
			"an escaped path":     door("/admin%2flogin%2f"),
			"an unlisted form":    door("/side-door/"),
		},
		public: [2]string{"/accounts/password_reset/", "Password reset"},
		pages: pages{
			start: "/admin/auth/group/", name: "#id_username", password: "#id_password", inside: "#changelist", signOut: "#logout-form button",
			use: func(t tab) {
				t.click(".object-tools .addlink")
				t.enter("#id_name", "editors")
				t.pressEnter()
				t.read("was added successfully")
			},
		},
		more: map[string]func(*site){
			"a password-reset link": func(s *site) { testDjangoReset(s, server) },
			// Python may know a newer Unicode than Go does, in which this sign is a 1.
			"a name that only the app can fold is not offered enrolment": func(s *site) {
				s.signIn("user1")
				c := s.client()
				s.login(c, "user\U0001CCF1", right)
				if body := c.Get(rig.Action("/", "account")).Body; strings.Contains(body, "enroll_required") {
					s.Errorf("the password alone can enrol again: %s", body)
				}
			},
			// Nothing tells whose the rotated cookie is.
			"a change of password needs a new sign-in": func(s *site) {
				c := s.signIn("dave")
				djangoChange(c, right, newPassword, newPassword).Want(302)
				s.want(c, "")
				s.login(c, "dave", newPassword)
				s.want(s.pass(c, "dave"), "dave")
			},
		},
	}
	django.test(t)

	t.Run("a rejected new password is no guess", func(t *testing.T) {
		c := django.guard(t).Client()
		django.login(c, "alice", right).Want(302)
		for range 11 {
			djangoChange(c, right, "short", "short").Want(200, "too short")
		}
		django.wantChecks(t, 10, func() {
			for range 12 {
				djangoChange(c, wrong(), `aria-invalid="true"`, `autofocus required id="id_old_password"`)
			}
		})
	})
}

func testDjangoReset(s *site, server *rig.Process) {
	s.signIn("carol")
	c := s.client()
	c.PostForm("/accounts/password_reset/", "csrfmiddlewaretoken", djangoToken(c), "email", "carol@example.com").Want(302)
	form := c.Get(find(`http://\S+(/accounts/reset/\S+)`, unfold(server.Output()))).Want(302).Header.Get("Location")
	c.Get(form).Want(200, "new_password1")
	c.PostForm(form, "csrfmiddlewaretoken", djangoToken(c), "new_password1", newPassword, "new_password2", newPassword).Want(302)
	s.want(c, "")
	s.login(c, "carol", newPassword)
	s.want(c, "")
	s.want(s.pass(c, "carol"), "carol")
}
