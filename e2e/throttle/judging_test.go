package throttle_test

import (
	"compress/gzip"
	"context"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/andybalholm/brotli"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// The verdicts, by how many tries are left after a failure, the request in question and another failure.
const (
	failure = "0"
	neither = "1"
	success = "2"
)

// judged writes a throttle whose verdicts wantVerdict can tell.
func judged(lines ...string) string {
	return throttle("/* custom", append(lines, "limit user 3 1h", "trust off", "quota_headers")...)
}

// try makes one login for a user.
type try func(c *rig.Client, user, password string) rig.Response

func basic(c *rig.Client, user, password string) rig.Response {
	return c.Basic(user, password).Get("/")
}

func (s *site) wantVerdict(how try, user, want string, request func(c *rig.Client)) {
	s.t.Helper()
	c := s.stranger()
	how(c.With("X-Status", "401"), user, wrong).Want(401)
	request(c)
	got := how(c.With("X-Status", "401"), user, wrong).Want(401).Header.Get("X-RateLimit-Remaining")
	if names := map[string]string{failure: "a failure", neither: "neither", success: "a success"}; got != want {
		s.t.Errorf("%s: the verdict is %s (%s left), want %s", user, names[got], got, names[want])
	}
}

// script dictates scriptedApp's answer.
type script struct {
	status           int
	header, body     string
	coding           string
	before, after    int // bytes of padding round the body
	piecemeal, stall bool
}

func (c script) text() string {
	return strings.Repeat(" ", c.before) + c.body + strings.Repeat(" ", c.after)
}

// ruling is an answer and the verdict that it must get.
type ruling struct {
	script
	want string
}

func scriptedApp(rulings []ruling) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		i, err := strconv.Atoi(r.Header.Get("X-Script"))
		if err != nil {
			loginApp(w, r)
			return
		}
		c, out := rulings[i].script, io.Writer(w)
		if name, value, ok := strings.Cut(c.header, ": "); ok {
			w.Header().Set(name, value)
		}
		var packer io.WriteCloser
		switch c.coding {
		case "gzip":
			packer = gzip.NewWriter(w)
		case "br":
			packer = brotli.NewWriter(w)
		}
		if c.coding != "" {
			w.Header().Set("Content-Encoding", c.coding)
		}
		if packer != nil {
			defer func() { _ = packer.Close() }()
			out = packer
		}
		w.WriteHeader(c.status)
		text := c.text()
		if c.piecemeal {
			_, _ = io.WriteString(out, text[:len(text)/2])
			_ = http.NewResponseController(w).Flush()
			time.Sleep(10 * time.Millisecond)
			text = text[len(text)/2:]
		}
		_, _ = io.WriteString(out, text)
		if c.stall { // past the time for which an answer is held back
			_ = http.NewResponseController(w).Flush()
			time.Sleep(2200 * time.Millisecond)
			_, _ = io.WriteString(out, " ")
			_ = http.NewResponseController(w).Flush()
		}
	}
}

// rule checks the verdict on each answer, and that the client gets the answer as it was.
func rule(name, config string, how try, rulings ...ruling) scenario {
	return scenario{name: name, config: config + proxy, app: scriptedApp(rulings), test: func(t *testing.T, s *site) {
		for i, c := range rulings {
			user := fmt.Sprintf("answer %d", i)
			s.wantVerdict(how, user, c.want, func(client *rig.Client) {
				r := how(client.With("X-Script", strconv.Itoa(i)).With("Accept-Encoding", "gzip, zstd"), user, right).Want(c.status)
				if r.Header.Get("Content-Encoding") == "" && r.Body != "" && strings.TrimSuffix(r.Body, " ") != strings.TrimSuffix(c.text(), " ") {
					t.Errorf("%s: the client got %d bytes of %d", user, len(r.Body), len(c.text()))
				}
			})
		}
	}}
}

func basicHead(c *rig.Client, user, password string) rig.Response {
	return c.Basic(user, password).Send(http.MethodHead, "/", "", "")
}

func TestConditions(t *testing.T) {
	const field = "username field user"
	bodies := []ruling{
		{script{status: 200, body: "Welcome back"}, success},
		{script{status: 200, body: "Try again"}, failure},
		{script{status: 200}, failure},
		{script{status: 200, body: "Welcome back", coding: "gzip"}, success},
		{script{status: 200, body: "Welcome back", coding: "br", after: 100_000}, success},
		{script{status: 200, body: "Welcome back", coding: "unknown"}, failure},
		{script{status: 200, body: "Welcome back", piecemeal: true}, success},
		{script{status: 200, body: "Welcome back", before: 16_000, after: 300_000}, success},
		{script{status: 200, body: "Welcome back", before: 17_000}, failure},
		{script{status: 206, body: "Welcome back"}, failure},
	}
	run(t,
		rule("order", judged(field, "ignore status 403", "failure header X-Result bad*", "success status 2xx 302 403", "failure status 500"), login,
			ruling{script{status: 204}, success},
			ruling{script{status: 302}, success},
			ruling{script{status: 302, header: "X-Result: bad password"}, failure},
			ruling{script{status: 403, header: "X-Result: bad token"}, neither},
			ruling{script{status: 404}, failure},
			ruling{script{status: 429}, neither},
			ruling{script{status: 503}, neither},
			ruling{script{status: 503, header: "X-Result: bad"}, neither},
			ruling{script{status: 500}, failure},
		),
		rule("blocks and cookies", judged(field, "success {\nstatus 302\ncookie session*\n}", "success header Location /home*"), login,
			ruling{script{status: 302, header: "Set-Cookie: sessionid=1"}, success},
			ruling{script{status: 200, header: "Set-Cookie: sessionid=1"}, failure},
			ruling{script{status: 302, header: "Set-Cookie: csrf=1"}, failure},
			ruling{script{status: 302, header: "Set-Cookie: sessionid=1; Max-Age=0"}, failure},
			ruling{script{status: 303, header: "Location: /home/alice"}, success},
		),
		rule("body", judged(field, `success body "Welcome back"`), login, bodies...),
		rule("body with encode", judged(field, `success body "Welcome back"`)+"encode zstd gzip\n", login, bodies...),
		rule("a slow page", judged(field, "success body Welcome"), login, ruling{script{status: 200, body: "Welcome", stall: true}, success}),
		rule("json", judged(field, "success json result.token *", "ignore json step mfa"), login,
			ruling{script{status: 200, body: `{"result": {"token": "t"}}`, coding: "gzip"}, success},
			ruling{script{status: 200, body: `{"result": {"token": "t"}}`, piecemeal: true}, success},
			ruling{script{status: 200, body: `{"result": {"token": "t"}, "pad": "` + strings.Repeat("x", 50_000) + `"}`}, success},
			ruling{script{status: 200, body: `{"result": {"token": null}}`}, failure},
			ruling{script{status: 200, body: `{"step": "mfa", "result": {"token": "t"}}`}, neither},
			ruling{script{status: 200, body: `not JSON`}, failure},
		),
		rule("Basic", judged("success status 207", "failure status 403"), basic,
			ruling{script{status: 207}, success},
			ruling{script{status: 401}, failure},
			ruling{script{status: 403}, failure},
			ruling{script{status: 200}, neither},
			ruling{script{status: 404}, neither},
			ruling{script{status: 500}, neither},
		),
		rule("Basic with a failure body", judged("success status 200", "failure body denied"), basic,
			ruling{script{status: 200, body: "hello"}, success},
			ruling{script{status: 200, body: "denied", coding: "gzip"}, failure},
			ruling{script{status: 200, body: "hello", coding: "unknown"}, failure},
			ruling{script{status: 200, header: "Content-Type: text/event-stream"}, neither},
		),
		rule("HEAD may hide a failure", judged("success status 200", "failure body denied"), basicHead, ruling{script{status: 200}, failure}),
		rule("HEAD may hide only a success", judged("success body hello"), basicHead, ruling{script{status: 200}, neither}),
		scenario{
			name: "a client cannot have the body left out", config: judged("failure body denied") + proxy,
			app: func(w http.ResponseWriter, r *http.Request) {
				if r.Header.Get("X-Status") != "" {
					loginApp(w, r)
					return
				}
				w.Header().Set("ETag", `"denied"`)
				http.ServeContent(w, r, "", time.Time{}, strings.NewReader("access denied"))
			},
			test: func(_ *testing.T, s *site) {
				for name, value := range map[string]string{"Range": "bytes=0-2", "If-None-Match": `"denied"`, "If-Match": `"welcome"`} {
					s.wantVerdict(basic, name, failure, func(c *rig.Client) { basic(c.With(name, value), name, wrong).Want(200, "denied") })
				}
			},
		},
	)
}

// stallingApp leaves requests for /stall unanswered, and breaks off its answer to those for /break.
func stallingApp(w http.ResponseWriter, r *http.Request) {
	switch r.URL.Path {
	case "/stall":
		<-r.Context().Done()
	case "/break":
		_, _ = io.WriteString(w, "Welc")
		_ = http.NewResponseController(w).Flush()
		panic(http.ErrAbortHandler)
	default:
		loginApp(w, r)
	}
}

// hangUp leaves once the app has the request, and waits until Caddy, which must keep access logs, is done with it.
func (s *site) hangUp(c *rig.Client, body string) {
	s.t.Helper()
	ctx, cancel := context.WithCancel(s.t.Context())
	defer cancel()
	request, before := c.Request(http.MethodPost, "/stall", strings.NewReader(body)), len(s.seen())
	go func() { _, _ = c.Do(request.WithContext(ctx)) }()
	rig.Eventually(s.t, "the request at the app", func() bool { return len(s.seen()) > before })
	cancel()
	rig.Eventually(s.t, "the access log's line", func() bool {
		for _, line := range s.caddy.Log("handled request") {
			if text := line.Get("request"); strings.Contains(text, `"`+s.name+`"`) && strings.Contains(text, "/stall") {
				return true
			}
		}
		return false
	})
}

func TestJudging(t *testing.T) {
	const forwardAuth = "forward_auth {$UPSTREAM} {\nuri /check\n}\n"
	run(t,
		scenario{name: "basic_auth has the last word", config: judged("failure status 401") + basicAuth("alice", "bob") + proxy, test: func(_ *testing.T, s *site) {
			s.wantVerdict(basic, "alice", success, func(c *rig.Client) { basic(c.With("X-Status", "401"), "alice", right).Want(401) })
			s.wantVerdict(basic, "bob", success, func(c *rig.Client) { basic(c.With("X-Status", "500"), "bob", right).Want(500) })
		}},
		scenario{name: "a public page proves nothing", config: judged() + "handle /public {\n" + proxy + "}\nhandle {\n" + basicAuth("alice") + "}", test: func(_ *testing.T, s *site) {
			s.wantVerdict(basic, "alice", neither, func(c *rig.Client) { c.Basic("alice", wrong).With("X-Status", "200").Get("/public").Want(200) })
		}},
		scenario{name: "forward_auth", config: judged() + forwardAuth + "respond inside", test: func(_ *testing.T, s *site) {
			s.wantVerdict(basic, "alice", failure, func(c *rig.Client) { basic(c, "alice", wrong).Want(401) })
			s.wantVerdict(basic, "bob", neither, func(c *rig.Client) { basic(c, "bob", right).Want(200, "inside") })
		}},
		scenario{
			name: "forward_auth and a gate", config: judged() + forwardAuth + "mfa_gate {\nrealm THIS\nuser {rp.header.Remote-User}\n}\n" + proxy,
			app: func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("Remote-User", "alice")
				loginApp(w, r)
			},
			test: func(_ *testing.T, s *site) {
				s.wantVerdict(basic, "alice", success, func(c *rig.Client) { basic(c, "alice", right).Want(403, "enroll_required") })
				s.wantVerdict(basic, "bob", neither, func(c *rig.Client) { basic(c, "bob", right).Want(403, "enroll_required") })
			},
		},
		scenario{name: "a gate's actions buy no guess", config: judged(form) + basicAuth("staff") + "mfa_gate {\nrealm THIS\nenroll optional\n}\n" + proxy, test: func(_ *testing.T, s *site) {
			c := s.stranger().Basic("staff", right).With("X-Status", "200")
			for _, query := range []string{"authguard=verify", "authguard=unknown", "authguard=", "authguard=verify", "authguard", "authguard=&a", "authguard="} {
				c.PostForm("/login?"+query, "user", "alice", "password", wrong)
			}
			for range 3 {
				login(c, "alice", wrong)
			}
			s.wantSeen(3)
		}},
		scenario{name: "the app is down", config: judged(form) + "reverse_proxy /down 127.0.0.1:{$PORT_CLOSED}\n" + proxy, test: func(_ *testing.T, s *site) {
			s.wantVerdict(login, "alice", neither, func(c *rig.Client) {
				for range 55 {
					c.PostForm("/down", "user", "alice").Want(502)
				}
			})
		}},
		scenario{name: "provoked errors", config: judged(form) + proxy, test: func(t *testing.T, s *site) {
			for i := range 53 {
				status := []int{500, 429}[i%2]
				login(s.stranger().With("X-Status", strconv.Itoa(status)), "alice", wrong).Want(status, "the app's answer")
			}
			wantRefusal(t, login(s.stranger(), "alice", right), "limited", 3600)
			s.wantVerdict(login, "bob", neither, func(c *rig.Client) { login(c.With("X-Status", "500"), "bob", wrong).Want(500) })
		}},
		scenario{name: "errors after a right password", config: judged("success status 207") + proxy, test: func(_ *testing.T, s *site) {
			c := s.stranger()
			basic(c, "alice", right).Want(207)
			for range 60 {
				basic(c.With("X-Status", "500"), "alice", right).Want(500)
			}
		}},
		scenario{name: "a hang-up is spent", config: judged(form) + "log\n" + proxy, app: stallingApp, test: func(_ *testing.T, s *site) {
			s.wantVerdict(login, "alice", failure, func(c *rig.Client) { s.hangUp(c, "user=alice") })
		}},
		scenario{name: "a hang-up with Basic", config: judged("success status 207") + "log\n" + proxy, app: stallingApp, test: func(_ *testing.T, s *site) {
			s.wantVerdict(basic, "alice", failure, func(c *rig.Client) { s.hangUp(c.Basic("alice", wrong), "") })
		}},
		scenario{name: "a hang-up after a right password", config: judged("success status 207") + "log\n" + proxy, app: stallingApp, test: func(_ *testing.T, s *site) {
			s.wantVerdict(basic, "alice", success, func(c *rig.Client) {
				basic(c, "alice", right).Want(207)
				s.hangUp(c.Basic("alice", right), "")
			})
		}},
		scenario{name: "an answer breaks off", config: judged("username field user", "success body Welcome") + proxy, app: stallingApp, test: func(t *testing.T, s *site) {
			s.wantVerdict(login, "alice", failure, func(c *rig.Client) {
				if _, err := c.Do(c.Request(http.MethodPost, "/break", strings.NewReader("user=alice"))); err == nil {
					t.Error("the client got a whole answer")
				}
			})
		}},
		scenario{name: "no handler answers", config: judged(form) + "reverse_proxy /login {$UPSTREAM}\nerror /missing 404", test: func(_ *testing.T, s *site) {
			s.wantVerdict(login, "alice", failure, func(c *rig.Client) { c.PostForm("/nothing", "user", "alice").Want(200) })
			s.wantVerdict(login, "bob", failure, func(c *rig.Client) { c.PostForm("/missing", "user", "bob").Want(404) })
		}},
		scenario{name: "ignore under count all", config: judged("username field user", "count all", "ignore status 400") + proxy, test: func(_ *testing.T, s *site) {
			s.wantVerdict(login, "alice", neither, func(c *rig.Client) { login(c.With("X-Status", "400"), "alice", right).Want(400) })
			s.wantVerdict(login, "bob", failure, func(c *rig.Client) { login(c, "bob", right).Want(302) })
		}},
	)
}
