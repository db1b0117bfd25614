package apps

import (
	"net/url"
	"strconv"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func testWordPressApplicationPassword(t *testing.T, wordpress app, applicationPassword string) {
	c := wordpress.guard(t).Client()
	for range 21 {
		c.Basic("alice", applicationPassword).Get(wpMe).Want(200)
	}
	for range 20 {
		c.Basic("alice", wrong()).Get(wpMe).Want(401)
	}
	wordpress.wantChecks(t, 0, func() { c.Basic("alice", applicationPassword).Get(wpMe).Want(429) })
}

func testWordPressForm(t *testing.T, wordpress app) {
	login := func(c *rig.Client, name, password string) rig.Response {
		return c.PostForm(wpLogin, "log", name, "pwd", password)
	}
	fail := func(c *rig.Client, times int) {
		for range times {
			login(c, "alice", wrong()).Want(200, "login_error")
		}
	}

	t.Run("the right password works", func(t *testing.T) {
		c := wordpress.guard(t).Client()
		fail(c, limit-1)
		login(c, "alice", right).Want(302)
		fail(c, limit-1)
		c.PostForm(wpLogin, "log", "alice", "pwd", right, "interim-login", "1").Want(200, "logged in successfully")
		fail(c, limit-1)
	})

	t.Run("wrong ones are cut off", func(t *testing.T) {
		c := wordpress.guard(t).Client()
		wordpress.wantChecks(t, limit, func() {
			fail(c, limit-2)
			c.PostForm(wpLogin+"?loggedout=1", "log", "alice", "pwd", wrong()).Want(200)
			c.PostForm(wpLogin, "log", "alice", "pwd", wrong(), "reauth", "1").Want(200)
			login(c, "alice", right).Want(429)
		})
	})

	t.Run("other forms are not counted", func(t *testing.T) {
		c := wordpress.guard(t).Client().With("Referer", "http://127.0.0.1/?p=1")
		for range limit + 1 {
			c.PostForm(wpLogin+"?action=postpass", "post_password", "x").Want(302)
			c.PostForm(wpLogin+"?action=lostpassword", "user_login", "mallory").Want(302)
			if !wordpress.recipe {
				c.PostForm(wpLogin+"?action=lostpassword", "user_login", "nobody").Want(200, "login_error")
			}
		}
	})

	t.Run("what only looks like a login forgives nothing", func(t *testing.T) {
		direct := wordpress.direct(t)
		var cookie string
		for _, line := range login(direct, "mallory", right).Header.Values("Set-Cookie") {
			if strings.Contains(line, "path=/wp-admin") {
				cookie, _, _ = strings.Cut(line, ";")
			}
		}
		// WordPress does not read "Log", so it sees no name and goes by the cookie.
		stray := func(c *rig.Client, separator string) rig.Response {
			return c.With("Cookie", strings.Replace(cookie, "_", separator, 1)).PostForm(wpLogin, "Log", "alice")
		}
		if stray(direct, ".").Want(302).Cookie("wordpress_logged_in_") == nil {
			t.Fatal("WordPress's redirect does not look like a login")
		}

		c := wordpress.guard(t).Client()
		if wordpress.recipe { // which ignores the next
			fail(c, 1)
		}
		c.PostForm(wpLogin+"?action=postpass", "log", "alice", "post_password", "x")
		c.PostForm(wpLogin+"?action=register", "log", "alice", "pwd", wrong()).Want(302)
		for _, separator := range []string{"_", ".", "["} {
			stray(c, separator).Want(200)
		}
		login(c, "alice", wrong()).Want(429)
	})

	t.Run("spellings of the name meet the address's limit", func(t *testing.T) {
		c := wordpress.guard(t).Client()
		wordpress.wantChecks(t, 20, func() {
			for i := range 25 {
				login(c, "al<b"+strconv.Itoa(i)+">ice", wrong())
			}
		})
	})

	t.Run("spellings", func(t *testing.T) {
		c := wordpress.guard(t).Client()
		fail(c, limit)
		const guess = "log=alice&pwd=x"
		at := func(path string) spelling {
			return spelling{name: path, method: "POST", path: path, contentType: formType, body: guess}
		}
		form := func(body string) spelling {
			return spelling{name: body, method: "POST", path: wpLogin, contentType: formType, body: body}
		}
		parts := func(contentType, disposition string) spelling {
			return spelling{name: contentType + " " + disposition, method: "POST", path: wpLogin, contentType: contentType,
				body: multipart(disposition, "alice", `name="pwd"`, "x")}
		}
		wordpress.wantNoWayRound(t, c, wordpress.direct(t), []spelling{
			at("//wp-login.php"), at("/wp-login.php/"), at("/wp-login.php/x.css"), at("/x/../wp-login.php"), at("/wp-%6cogin%2ephp"),
			at(wpLogin + "?action=nonsense"), at(wpLogin + "?action=lostpassword&action=login"), at(wpLogin + "?log=decoy"),
			form("%6cog=ALICE&pwd=x"), form("+log=alice&pwd=x"), form("log%00x=alice&pwd=x"), form("log=decoy&" + guess),
			form(`{"log":"decoy"}&` + guess),
			{name: "action in the body", method: "POST", path: wpLogin + "?action=postpass", contentType: formType, body: "action=login&" + guess},
			{name: "type with a tail", method: "POST", path: wpLogin, contentType: formType + ",text/plain", body: guess},
			parts(multipartType, `name="log"`), parts(multipartType, `name='log'`), parts(multipartType, `name="decoy"; name="log"`),
			parts("multipart/form-data; xboundary=b; boundary=c", `name="log"`),
		}, []spelling{
			at("/WP-LOGIN.PHP"), at("/wp-login.php/../x"), at("/wp-login.php%2f..%2fx"), at("/wp-login.php%00"), at("/wp-login"), at("/"),
			form("log[]=alice&pwd=x"),
			{name: "GET with a body", method: "GET", path: wpLogin + "?" + guess, contentType: formType, body: guess},
			{name: "PUT", method: "PUT", path: wpLogin, contentType: formType, body: guess},
			{name: "cookies", method: "GET", path: wpLogin, header: [2]string{"Cookie", "log=alice; pwd=x"}},
		})
	})
}

func xmlArray(values ...string) string {
	return "<array><data><value>" + strings.Join(values, "</value><value>") + "</value></data></array>"
}

func xmlCall(method string, values ...string) string {
	return `<?xml version="1.0"?><methodCall><methodName>` + method + "</methodName><params><param><value>" +
		strings.Join(values, "</value></param><param><value>") + "</value></param></params></methodCall>"
}

// xmlBatched is a call within system.multicall.
func xmlBatched(method string, values ...string) string {
	return "<struct><member><name>methodName</name><value>" + method + "</value></member><member><name>params</name><value>" +
		xmlArray(values...) + "</value></member></struct>"
}

// testWordPressXMLRPC uses bob, who has no application password that each guess would also be checked against.
func testWordPressXMLRPC(t *testing.T, wordpress app) {
	post := func(c *rig.Client, call string) rig.Response { return c.Send("POST", "/xmlrpc.php", "text/xml", call) }
	blogs := func(password string) string { return xmlCall("wp.getUsersBlogs", "bob", password) }

	t.Run("the right password is never counted", func(t *testing.T) {
		c := wordpress.guard(t).Client()
		for range limit + 1 {
			post(c, blogs(right)+strings.Repeat(" ", 70<<10)).Want(200, "isAdmin")
			post(c, xmlCall("wp.getPosts", "1", "bob", right)).Want(200, "word word")
			post(c, xmlCall("wp.getPost", "1", "bob", right, "100")).Want(200, "word word")
			post(c, xmlCall("wp.getPost", "1", "bob", right, "999")).Want(200, "<int>404</int>")
			post(c, xmlCall("system.multicall", xmlArray(xmlBatched("wp.getUsersBlogs", "bob", right)))).Want(200, "isAdmin")
		}
	})

	t.Run("wrong ones are cut off", func(t *testing.T) {
		guess := xmlBatched("wp.getUsersBlogs", "bob", wrong())
		padding := strings.Repeat(xmlBatched("system.listMethods", "x")+"</value><value>", 10) + guess
		c := wordpress.guard(t).Client()
		wordpress.wantChecks(t, limit, func() {
			for _, call := range []string{
				blogs(wrong()),
				xmlCall("wp.getPosts", "1", "bob", wrong()),
				xmlCall("system.multicall", xmlArray(guess, guess, guess)),
				xmlCall("system.multicall", xmlArray(padding)),
				xmlCall("system.multicall", xmlArray(xmlBatched("nonsense", "x"), padding)),
			} {
				post(c, call).Want(200, "<int>403</int>")
			}
			post(c, blogs(right)).Want(429)
		})

		at := func(method, path string) spelling {
			return spelling{name: method + " " + path, method: method, path: path, contentType: "text/plain", body: blogs(wrong())}
		}
		wordpress.wantNoWayRound(t, c, wordpress.direct(t),
			[]spelling{at("POST", "//xmlrpc.php"), at("POST", "/xmlrpc.php/x"), at("POST", "/"+url.PathEscape("x/../xmlrpc.php"))},
			[]spelling{at("GET", "/xmlrpc.php"), at("OPTIONS", "/xmlrpc.php"), at("PUT", "/xmlrpc.php"), at("POST", "/xmlrpc.php/../x")})
	})
}
