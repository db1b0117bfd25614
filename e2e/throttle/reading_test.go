package throttle_test

import (
	"bufio"
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// chunked sends a body of undeclared length.
func chunked(t *testing.T, c *rig.Client, method, body string) rig.Response {
	t.Helper()
	r, err := c.Do(c.With("Content-Type", formType).Request(method, "/login", io.MultiReader(strings.NewReader(body))))
	rig.Must(t, err)
	return r
}

// beginLogin sends a form login's head and the start of its body.
func beginLogin(t *testing.T, s *site, start string, length int) net.Conn {
	t.Helper()
	return sendRaw(t, s, "POST /login", fmt.Sprintf("Content-Type: %s\r\nContent-Length: %d\r\n\r\n%s", formType, length, start))
}

// sendRaw sends a request as it is written; rest follows the Host header.
func sendRaw(t *testing.T, s *site, line, rest string) net.Conn {
	t.Helper()
	conn, err := net.Dial("tcp", strings.TrimPrefix(s.caddy.URL, "http://"))
	rig.Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	rig.Must(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	_, err = fmt.Fprintf(conn, "%s HTTP/1.1\r\nHost: %s\r\n%s", line, s.name, rest)
	rig.Must(t, err)
	return conn
}

func statusOn(t *testing.T, conn net.Conn) int {
	t.Helper()
	r, err := http.ReadResponse(bufio.NewReader(conn), nil)
	rig.Must(t, err)
	defer func() { _ = r.Body.Close() }()
	return r.StatusCode
}

func TestReading(t *testing.T) {
	limited := func(n int, lines ...string) string {
		return throttle("/* custom", append(lines, fmt.Sprintf("limit user %d 1h", n))...) + proxy
	}
	run(t,
		scenario{name: "encodings share a budget", config: limited(8, "username field user_name account.email", "success status 302"), test: func(t *testing.T, s *site) {
			for _, sent := range []struct{ path, contentType, body string }{
				{"/login", formType, "user_name=%61lice&password=a%zz+\xff"},
				{"/login", "application/json", ` {"password": [1, null], "user_name": "\u0061lice"}` + "\n"},
				{"/login", "multipart/form-data; boundary=b", "--b\r\nContent-Disposition: form-data; name=\"user_name\"\r\n\r\nalice\r\n--b--\r\n"},
				{"/login?user_name=alice", formType, "password=x"},
				{"/login", "application/json", `{"account": {"email": "alice"}}`},
				{"/login", "text/plain", `{"UserName": "alice"}`},
				{"/login", "application/json", "user.name=alice&pad=" + strings.Repeat("x", 60_000)},
			} {
				s.stranger().Send(http.MethodPost, sent.path, sent.contentType, sent.body).Want(200)
				if got := s.last(); got.uri != sent.path || got.body != sent.body || got.header.Get("Content-Type") != sent.contentType {
					t.Errorf("sent %.100q, and the app got %.100q", sent, got.body)
				}
			}
			chunked(t, s.stranger(), http.MethodPost, "user_name=alice").Want(200)
			same(t, "the chunked body", s.last().body, "user_name=alice")
			s.stranger().PostForm("/login", "user_name", "alice", "password", right).Want(429)
		}},
		scenario{name: "unreadable", config: limited(1, form, "only grant password", "max_body 2KiB", "limit ip 1 1h"), test: func(t *testing.T, s *site) {
			c, large := s.stranger(), "user=alice&pad="+strings.Repeat("x", 2048)
			c.PostForm("/login", "user", "alice", "user", "bob").Want(400, "two different user names")
			c.PostForm("/login?user=bob", "user", "alice").Want(400, "two different user names")
			c.PostForm("/login", "user", "alice", "grant", "password", "grant", "refresh").Want(400, "two values")
			c.Send(http.MethodPost, "/login", "application/json", strings.Repeat(`{"a":`, 400)).Want(400)
			c.Send(http.MethodPost, "/login", formType, large).Want(413, "2048 bytes")
			chunked(t, c, http.MethodPost, large).Want(413, "2048 bytes")
			c.With("Content-Encoding", "gzip").PostForm("/login", "user", "alice").Want(415, "Content-Encoding")
			c.Send(http.MethodPost, "/login", formType+"; charset=utf-16", "user=alice").Want(415)
			c.Browser().PostForm("/login", "user", "<b>", "user", "bob").Want(400, "<html")
			s.wantSeen(0)
			s.waitLog("attempt_refused", "reason", "unreadable")
			guess(t, c, "alice", 1)
		}},
		scenario{name: "odd JSON is counted", config: limited(1, form, "limit ip 4 1h"), test: func(t *testing.T, s *site) {
			c := s.stranger()
			for _, body := range []string{`{"user": null}`, `{"user": 7}`, `[]`, `"alice"`} {
				c.Send(http.MethodPost, "/login", "application/json", body).Want(200)
			}
			login(c, "bob", right).Want(429)
		}},
		scenario{name: "a trickle holds no place", config: limited(1, form), test: func(t *testing.T, s *site) {
			conn := beginLogin(t, s, "user=alice&password=", 100)
			login(s.stranger(), "alice", right).Want(302)
			same(t, "the trickle's status", statusOn(t, conn), 408)
			guess(t, s.stranger(), "alice", 1)
			s.wantSeen(2)
		}},
		scenario{name: "observe lets a trickle through", config: limited(1, form, "mode observe"), test: func(t *testing.T, s *site) {
			conn := beginLogin(t, s, "user=alice&", 13)
			time.Sleep(5500 * time.Millisecond) // longer than a login's body may take
			_, err := io.WriteString(conn, "a=")
			rig.Must(t, err)
			same(t, "the trickle's status", statusOn(t, conn), 200)
			same(t, "the body", s.last().body, "user=alice&a=")
		}},
		scenario{name: "Basic in other spellings", config: limited(3, "success status 207"), test: func(_ *testing.T, s *site) {
			c, encoded := s.stranger(), base64.StdEncoding.EncodeToString([]byte("alice:"+wrong+"!"))
			for range 5 {
				c.With("X-Status", "401").Get("/").Want(401) // the opening challenge
			}
			for _, header := range []string{"basic " + encoded, "BASIC   " + encoded, "Basic " + strings.TrimRight(encoded, "=")} {
				c.With("X-Status", "401").With("Authorization", header).Get("/").Want(401)
			}
			c.Basic("alice", right).Get("/").Want(429)
			c.With("Authorization", "Basic !").Get("/").Want(400, "Base64")
			c.With("Authorization", "Bearer token").Get("/").Want(200)
		}},
		scenario{name: "Connection strips no login header", config: limited(3, form), test: func(t *testing.T, s *site) {
			guess(t, s.stranger().With("Connection", "Content-Type"), "alice", 1)
			same(t, "the app's Content-Type", s.last().header.Get("Content-Type"), formType)
		}},
		scenario{name: "a bodiless GET is no attempt", config: limited(3, form), test: func(t *testing.T, s *site) {
			c := s.stranger()
			for _, method := range []string{http.MethodGet, http.MethodPut, "PROPFIND"} {
				c.Send(method, "/login", formType, "user=alice").Want(200)
			}
			c.Send(http.MethodDelete, "/login?user=alice", "", "").Want(429)
			chunked(t, c, http.MethodGet, "user=alice").Want(429)
			for _, method := range []string{http.MethodGet, http.MethodHead, http.MethodOptions} {
				c.Send(method, "/login?user=alice", "", "").Want(200)
			}
		}},
		scenario{name: "an empty body of undeclared length is none", config: limited(1, form, "limit ip 1 1h"), test: func(t *testing.T, s *site) {
			for range 3 {
				same(t, "the form's status", statusOn(t, sendRaw(t, s, "GET /login", "Transfer-Encoding: chunked\r\n\r\n0\r\n\r\n")), 200)
			}
		}},
		scenario{name: "a fragment makes no new name", config: limited(1, form), test: func(t *testing.T, s *site) {
			same(t, "the status", statusOn(t, sendRaw(t, s, "POST /login?user=alice#1", "\r\n")), 400)
			s.wantSeen(0)
			s.stranger().PostForm("/login?next=/#top", "user", "alice#1").Want(200)
		}},
		scenario{name: "a fragment makes no new value", config: limited(1, "username value {query.as}", "success status 302"), test: func(t *testing.T, s *site) {
			same(t, "the status", statusOn(t, sendRaw(t, s, "GET /login?as=alice#1", "\r\n")), 400)
			s.wantSeen(0)
			s.stranger().Get("/login?as=alice%231").Want(200)
		}},
		scenario{name: "methods", config: limited(3, form, "methods GET", "limit ip 3 1h"), test: func(_ *testing.T, s *site) {
			c := s.stranger()
			for _, status := range []int{200, 429} {
				for _, method := range []string{http.MethodGet, http.MethodHead, http.MethodOptions} {
					c.Send(method, "/login?user=alice", "", "").Want(status)
					c.Get("/login").Want(200)
				}
			}
		}},
		scenario{name: "only", config: limited(2, form, "only grant password"), test: func(t *testing.T, s *site) {
			c := s.stranger()
			grant := func(user, kind, password string) rig.Response {
				return c.PostForm("/token", "user", user, "grant", kind, "password", password)
			}
			grant("alice", "password", wrong).Want(200)
			if r := grant("alice", "refresh", right).Want(302); r.Cookie("device") != nil {
				t.Error("a refresh grant earned a device cookie")
			}
			login(c, "alice", right).Want(302)
			grant("alice", "password", wrong).Want(200)
			grant("alice", "password", right).Want(429)

			grant("bob", "password", wrong).Want(200)
			grant("bob", "password", right).Want(302)
			guess(t, s.stranger(), "bob", 2)
		}},
		scenario{name: "a name in the query clears nothing", config: limited(2, form), test: func(t *testing.T, s *site) {
			c := s.stranger()
			guess(t, c, "alice", 1)
			c.PostForm("/login?user=alice", "email", "mallory", "password", right).Want(302)
			guess(t, c, "alice", 1)
			login(c, "alice", right).Want(429)
		}},
		scenario{name: "username value", config: limited(2, "username value {query.as}", "success status 302"), test: func(_ *testing.T, s *site) {
			s.stranger().Get("/?as=alice").Want(200)
			s.stranger().Get("/?as=alice&password=" + right).Want(302)
			for _, status := range []int{200, 200, 429} {
				s.stranger().Get("/?as=ALICE").Want(status)
				s.stranger().Get("/").Want(200)
			}
			s.stranger().Get("/?as=bob&as=alice").Want(400, "more than once")
		}},
		scenario{name: "a name in a cookie", config: limited(1, "username value {cookie.as}", "success status 302"), test: func(_ *testing.T, s *site) {
			s.stranger().With("Cookie", "as=alice; as=alice").Get("/").Want(200)
			s.stranger().With("Cookie", "as=alice").Get("/").Want(429)
			s.stranger().With("Cookie", "AS=fresh; as=alice").Get("/").Want(400, "more than once")
		}},
		scenario{name: "username none", config: throttle("custom", "username none", "success status 302", "limit ip 2 1h") + proxy, test: func(t *testing.T, s *site) {
			c := s.stranger()
			c.Get("/").Want(200)
			c.Get("/?code=" + right).Want(302)
			guess(t, c, "alice", 1)
			c.Get("/?code=" + right).Want(429)
		}},
	)
}
