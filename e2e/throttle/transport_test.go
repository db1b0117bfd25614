package throttle_test

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/coder/websocket"
	"github.com/quic-go/quic-go/http3"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// streamingApp echoes one WebSocket message, and sends one event and then waits for the client to leave.
func streamingApp(w http.ResponseWriter, r *http.Request) {
	switch r.URL.Path {
	case "/socket":
		conn, err := websocket.Accept(w, r, nil)
		if err != nil {
			return
		}
		if kind, message, err := conn.Read(r.Context()); err == nil && conn.Write(r.Context(), kind, message) == nil {
			_ = conn.Close(websocket.StatusNormalClosure, "")
		}
	case "/events":
		w.Header().Set("Content-Type", "text/event-stream")
		_, _ = io.WriteString(w, "data: first\n\n")
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
	case "/hints":
		w.WriteHeader(http.StatusEarlyHints)
		loginApp(w, r)
	default:
		loginApp(w, r)
	}
}

// openEvents leaves a stream open until the test ends.
func openEvents(t *testing.T, c *rig.Client, method string) {
	t.Helper()
	r, err := c.HTTP.Do(c.Request(method, "/events", nil))
	rig.Must(t, err)
	t.Cleanup(func() { _ = r.Body.Close() })
	line, err := bufio.NewReader(r.Body).ReadString('\n')
	rig.Must(t, err)
	same(t, "the first event", line, "data: first\n")
}

// openSocket leaves a WebSocket open until the test ends.
func openSocket(t *testing.T, s *site, c *rig.Client) *websocket.Conn {
	t.Helper()
	r := c.Request(http.MethodGet, "/socket", nil)
	conn, answer, err := websocket.Dial(t.Context(), r.URL.String(), &websocket.DialOptions{HTTPClient: c.HTTP, HTTPHeader: r.Header, Host: s.name})
	if answer != nil && answer.Body != nil { // only a refusal has one
		_ = answer.Body.Close()
	}
	rig.Must(t, err)
	t.Cleanup(func() { _ = conn.CloseNow() })
	return conn
}

func TestStreams(t *testing.T) {
	// More streams stay open than there are places, so none may keep one.
	streams := func(name, config string) scenario {
		return scenario{name: name, config: config + "log\n" + proxy, app: streamingApp, test: func(t *testing.T, s *site) {
			c := s.stranger().Basic("alice", right)
			var sockets []*websocket.Conn
			for range 6 {
				openEvents(t, c, http.MethodGet)
				sockets = append(sockets, openSocket(t, s, c))
			}
			for _, conn := range sockets {
				rig.Must(t, conn.Write(t.Context(), websocket.MessageText, []byte("hello")))
				_, echo, err := conn.Read(t.Context())
				rig.Must(t, err)
				same(t, "the echo", string(echo), "hello")
				_, _, err = conn.Read(t.Context())
				same(t, "how the socket ends", websocket.CloseStatus(err), websocket.StatusNormalClosure)
			}
			// Caddy's access log races with its own shutdown over a socket that is still closing.
			rig.Eventually(t, "the sockets to be logged", func() bool {
				isOthers := func(line rig.Fields) bool { return !strings.Contains(line.Get("request"), `"host":"`+s.name+`"`) }
				return len(slices.DeleteFunc(s.caddy.Log("handled request", "status", "101"), isOthers)) == len(sockets)
			})
			same(t, "the number of failures", len(s.log("login_failed")), 0)
		}}
	}
	run(t,
		streams("basic_auth", throttle("")+basicAuth("alice")),
		streams("Basic at the app", throttle("", "success status 207")),
		streams("body conditions", throttle("", "failure body denied", "opaque", "quota_headers")+"encode gzip\n"),
		streams("counting all", throttle("api")),
		streams("a form", throttle("/*", form)),
		scenario{name: "a POST that is no attempt", config: throttle("") + "log\n" + proxy, app: streamingApp, test: func(t *testing.T, s *site) {
			openEvents(t, s.stranger(), http.MethodPost)
		}},
		scenario{name: "early hints are no answer", config: judged(form) + proxy, app: streamingApp, test: func(_ *testing.T, s *site) {
			s.wantVerdict(login, "alice", success, func(c *rig.Client) { c.PostForm("/hints", "user", "alice", "password", right).Want(302) })
		}},
	)
}

func TestProtocols(t *testing.T) {
	t.Parallel()
	app := &site{app: streamingApp}
	caddy := rig.Start(t, "{\nauto_https disable_redirects\n}\n{$SITE} {\ntls internal\nlog\n"+
		throttle("/login", form)+throttle("/events", "success status 200", "name events")+proxy+"}",
		rig.Env("SITE", "https://127.0.0.1:{$PORT}"), rig.App(app))
	caddy.WaitLog("certificate obtained successfully")
	root, err := os.ReadFile(filepath.Join(caddy.DataDir, "pki", "authorities", "local", "root.crt"))
	rig.Must(t, err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(root)
	quic := &http3.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}}
	t.Cleanup(func() { _ = quic.Close() })

	for _, p := range []struct {
		proto, ip string
		transport http.RoundTripper
	}{
		{"HTTP/2.0", "192.0.2.2", &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, ForceAttemptHTTP2: true}},
		{"HTTP/3.0", "192.0.2.3", quic},
	} {
		t.Run(p.proto, func(t *testing.T) {
			c := rig.NewClient(t, caddy.URL).From(p.ip)
			c.HTTP.Transport, c.HTTP.Jar = p.transport, nil
			rig.Eventually(t, "an answer over "+p.proto, func() bool {
				r, err := c.HTTP.Do(c.Request(http.MethodGet, "/login", nil))
				return err == nil && r.Body.Close() == nil && r.Proto == p.proto
			})
			user := "user of " + p.proto
			cookie := login(c, user, right).Want(302).Cookie(deviceCookie)
			if cookie == nil || !cookie.Secure || !strings.HasPrefix(cookie.Name, "__Host-") {
				t.Errorf("the device cookie is %v", cookie)
			}
			chunked(t, c, http.MethodPost, "user=bob&pad="+strings.Repeat("x", 70_000)).Want(413)

			before := len(app.seen())
			wantStatuses(t, rig.Parallel(40, func(int) rig.Response { return login(c, user, wrong) }), map[int]int{200: 5, 429: 35})
			same(t, "the number of guesses at the app", len(app.seen())-before, 5)
			chunked(t, c, http.MethodGet, "user="+user).Want(429)
			for range 7 {
				c.Get("/login").Want(200)
				openEvents(t, c.Basic(user, right), http.MethodGet)
			}
		})
	}
}
