package apps

import (
	"encoding/base64"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
	"github.com/caddyauthguard/caddy-authguard/internal/testproc"
)

// Debian's Django is older, and reads a login in more ways than the newest does.
func TestDebiansDjango(t *testing.T) {
	t.Parallel()
	const python = "/usr/bin/python3"
	rig.Need(t, python, "python3-django")
	if rig.Run(t, rig.Command(python, "-c", "import django")).Code != 0 {
		testproc.Missing(t, "Django", "python3-django")
	}
	django, _ := startDjango(t, python)
	django.eachWay(t, testDjangoThrottle)
}

func testDjangoThrottle(t *testing.T, django app) {
	const admin, accounts = "/admin/login/", "/accounts/login/"
	fail := func(c *rig.Client, times int) {
		for range times {
			djangoLogin(c, admin, "alice", wrong()).Want(200, "errornote")
		}
	}

	t.Run("four wrong and a right one get in", func(t *testing.T) {
		c := django.guard(t).Client()
		for range 2 { // the second round shows that the first was forgiven
			fail(c, limit-1)
			djangoLogin(c, admin, "alice", right).Want(302)
			c.Get("/admin/").Want(200, "Site administration")
		}
	})

	t.Run("five wrong ones stop the right one", func(t *testing.T) {
		c := django.guard(t).Client()
		django.wantChecks(t, limit, func() {
			fail(c, limit)
			djangoLogin(c, admin, "alice", right).Want(429)
			djangoLogin(c, accounts, "alice", right).Want(429)
		})
		c.Get("/admin/").Want(302)
	})

	t.Run("parallel guesses", func(t *testing.T) {
		c := django.guard(t).Client()
		token := djangoToken(c)
		django.wantChecks(t, limit, func() {
			rig.Parallel(40, func(int) rig.Response {
				return c.PostForm(admin, "csrfmiddlewaretoken", token, "username", "alice", "password", wrong())
			})
		})
	})

	t.Run("a stale form is not counted", func(t *testing.T) {
		c := django.guard(t).Client()
		django.wantChecks(t, 0, func() {
			for range limit + 1 {
				c.PostForm(admin, "username", "alice", "password", right).Want(403)
			}
		})
		djangoLogin(c, admin, "alice", right).Want(302)
	})

	t.Run("a session of one's own forgives nothing", func(t *testing.T) {
		direct := django.direct(t)
		djangoLogin(direct, accounts, "mallory", right).Want(302)
		if djangoLogin(direct, accounts, "alice", wrong()).Want(302).Cookie("sessionid") == nil {
			t.Fatal("Django's redirect does not look like a login")
		}

		c := django.guard(t).Client()
		djangoLogin(c, accounts, "mallory", right).Want(302)
		fail(c, limit-1)
		djangoLogin(c, accounts, "alice", wrong()).Want(200)
		djangoLogin(c, admin, "alice", wrong()).Want(429)
	})

	t.Run("the old password", func(t *testing.T) {
		c := django.guard(t).Client()
		djangoLogin(c, admin, "alice", right).Want(302)
		django.wantChecks(t, 10, func() {
			for range 12 {
				c.PostForm("/admin/password_change/", "csrfmiddlewaretoken", djangoToken(c), "old_password", wrong())
			}
		})
	})

	t.Run("spellings", func(t *testing.T) {
		c := django.guard(t).Client()
		fail(c, limit)
		token := strings.Repeat("a", 64)
		withToken := func(c *rig.Client) *rig.Client {
			c.HTTP.Jar = nil
			return c.With("Cookie", "csrftoken="+token).With("X-CSRFToken", token)
		}
		const guess = "username=alice&password=x"
		django.wantNoWayRound(t, withToken(c), withToken(django.direct(t)), []spelling{
			{name: "lower-case method", method: "post", path: admin, contentType: formType, body: guess},
			{name: "escaped path", method: "POST", path: "/%61dmin/%6cogin/", contentType: formType, body: guess},
			{name: "escaped slash", method: "POST", path: "/admin%2flogin%2f", contentType: formType, body: guess},
			{name: "escaped field", method: "POST", path: admin, contentType: formType, body: "%75sername=%61lice&password=x"},
			{name: "padded name", method: "POST", path: admin, contentType: formType, body: "username=%1f+alice%e2%80%83&password=x"},
			{name: "full-width name", method: "POST", path: admin, contentType: formType, body: "username=%ef%bd%81lice&password=x"},
			{name: "repeated field", method: "POST", path: admin, contentType: formType, body: "username=decoy&" + guess},
			{name: "decoy in the query", method: "POST", path: admin + "?username=decoy", contentType: formType, body: guess},
			{name: "form that starts as JSON", method: "POST", path: admin, contentType: formType, body: `{"username":"decoy"}&` + guess},
			{name: "Latin-1 padding", method: "POST", path: admin, contentType: formType + "; charset=latin-1", body: "username=alice%a0&password=x"},
			{name: "UTF-7", method: "POST", path: admin, contentType: formType + "; charset=utf-7", body: "username=%2BAGE-lice&password=x"},
			{name: "multipart", method: "POST", path: admin, contentType: multipartType, body: multipart(`name="username"`, "alice", `name="password"`, "x")},
			{name: "padded part name", method: "POST", path: admin, contentType: multipartType, body: multipart(`name=" username "`, "alice", `name="password"`, "x")},
			{name: "Base64 part", method: "POST", path: admin, contentType: multipartType, body: multipart(
				"name=\"username\"\r\nContent-Transfer-Encoding: base64", base64.StdEncoding.EncodeToString([]byte("alice")), `name="password"`, "x")},
			{name: "past the body limit", method: "POST", path: admin, contentType: formType, body: "pad=" + strings.Repeat("x", 70<<10) + "&" + guess},
		}, []spelling{
			{name: "no slash", method: "POST", path: "/admin/login", contentType: formType, body: guess},
			{name: "double slash", method: "POST", path: "//admin//login/", contentType: formType, body: guess},
			{name: "newline", method: "POST", path: admin + "%0a", contentType: formType, body: guess},
			{name: "dot segments", method: "POST", path: admin + "../x/", contentType: formType, body: guess},
			{name: "admin index", method: "POST", path: "/admin/", contentType: formType, body: guess},
			{name: "PUT", method: "PUT", path: admin, contentType: formType, body: guess},
			{name: "GET with a body", method: "GET", path: admin + "?" + guess, contentType: formType, body: guess},
			{name: "semicolon", method: "POST", path: admin, contentType: formType, body: "a=b;username=alice;password=x"},
			{name: "extended part name", method: "POST", path: admin, contentType: multipartType, body: multipart(`name*=utf-8''%75sername`, "alice", `name="password"`, "x")},
			{name: "Content-Type as hop-by-hop", method: "POST", path: admin, contentType: formType, body: guess, header: [2]string{"Connection", "Content-Type"}},
		})
	})
}
