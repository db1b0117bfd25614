package gate_test

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/coder/websocket"
	"github.com/quic-go/quic-go/http3"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
)

// streams echoes on a WebSocket, and keeps a stream of events open and silent.
func streams(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == "/events" {
		w.Header().Set("Content-Type", "text/event-stream")
		_, _ = io.WriteString(w, "data: first\n")
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
		return
	}
	conn, err := websocket.Accept(w, r, nil)
	for err == nil {
		var message []byte
		if _, message, err = conn.Read(r.Context()); err == nil {
			err = conn.Write(r.Context(), websocket.MessageText, message)
		}
	}
}

// stream is a long answer that is under way.
type stream struct {
	t     *testing.T
	what  string
	ended chan error
}

// follow reads with no time limit of the client's, so that only the server can end the answer.
func follow(t *testing.T, what string, read func() error) *stream {
	s := &stream{t, what, make(chan error, 1)}
	go func() { s.ended <- read() }()
	return s
}

func (s *stream) wantCut() {
	s.t.Helper()
	rig.Eventually(s.t, "the end of "+s.what, func() bool { return len(s.ended) > 0 })
	if <-s.ended == nil {
		s.t.Errorf("%s ended as if it were whole", s.what)
	}
}

func (s *stream) wantOpen() {
	s.t.Helper()
	if len(s.ended) > 0 {
		s.t.Errorf("%s has ended: %v", s.what, <-s.ended)
	}
}

func patient(c *rig.Client) *http.Client {
	return &http.Client{Transport: c.HTTP.Transport, Jar: c.HTTP.Jar}
}

func openSocket(t *testing.T, c *rig.Client, url string) *stream {
	t.Helper()
	r := c.Request(http.MethodGet, url, nil)
	conn, answer, err := websocket.Dial(t.Context(), r.URL.String(), &websocket.DialOptions{HTTPClient: patient(c), HTTPHeader: r.Header})
	if answer != nil && answer.Body != nil { // only a refusal has one
		must(t, answer.Body.Close())
	}
	must(t, err)
	return follow(t, "the WebSocket", func() error {
		_, _, err := conn.Read(t.Context())
		return err
	})
}

// openAnswer begins to read an answer. The rest is read once resume is closed.
func openAnswer(t *testing.T, c *rig.Client, url string, resume <-chan struct{}) *stream {
	t.Helper()
	r, err := patient(c).Do(c.Request(http.MethodGet, url, nil))
	must(t, err)
	t.Cleanup(func() { _ = r.Body.Close() })
	same(t, "the status of "+url, r.StatusCode, http.StatusOK)
	body := bufio.NewReader(r.Body)
	_, err = body.ReadByte()
	must(t, err)
	return follow(t, url+" over "+r.Proto, func() error {
		<-resume
		_, err := io.Copy(io.Discard, body)
		return err
	})
}

// secureUser speaks HTTP/2 to a site with `tls internal`.
func (w *world) secureUser(name string) *rig.Client {
	w.WaitLog("certificate obtained successfully")
	root, err := os.ReadFile(filepath.Join(w.DataDir, "pki", "authorities", "local", "root.crt"))
	must(w.t, err)
	roots, c := x509.NewCertPool(), rig.NewClient(w.t, w.Expand("https://127.0.0.1:{$PORT_TLS}"))
	roots.AppendCertsFromPEM(root)
	transport := c.HTTP.Transport.(*http.Transport)
	transport.TLSClientConfig, transport.ForceAttemptHTTP2 = &tls.Config{RootCAs: roots}, true
	rig.Eventually(w.t, "HTTPS", func() bool {
		_, err := c.Do(c.Request(http.MethodGet, "/", nil))
		return err == nil
	})
	return c.Basic(name, password)
}

// overQUIC is a secureUser that speaks HTTP/3.
func overQUIC(t *testing.T, c *rig.Client) *rig.Client {
	transport := &http3.Transport{TLSClientConfig: &tls.Config{RootCAs: c.HTTP.Transport.(*http.Transport).TLSClientConfig.RootCAs}}
	t.Cleanup(func() { _ = transport.Close() })
	other := *c
	other.HTTP = &http.Client{Transport: transport, Jar: c.HTTP.Jar}
	return &other
}

// startTwice serves the lines over HTTP at {$SITE}, and over HTTPS for secureUser.
func startTwice(t *testing.T, lines string, options ...rig.Option) *world {
	t.Helper()
	w := &world{t: t}
	w.Caddy = rig.Start(t, "{\nauto_https disable_redirects\n}\n"+snippets()+
		"{$SITE} {\n"+lines+"\n}\nhttps://127.0.0.1:{$PORT_TLS} {\ntls internal\n"+lines+"\n}", options...)
	return w
}

func TestLongAnswersEndWithTheSession(t *testing.T) {
	t.Parallel()
	w := startTwice(t, `auth_throttle
		import password
		mfa_gate {
			override user dave {
				enroll optional
			}
		}
		file_server /large
		@app not path /large
		reverse_proxy @app {$UPSTREAM}`, rig.App(http.HandlerFunc(streams)))
	must(t, os.Truncate(w.WriteFile("large", ""), 1<<30))
	now, later := make(chan struct{}), make(chan struct{})
	close(now)
	signedIn := func(c *rig.Client) *rig.Client {
		c.Enrol("/")
		return c
	}

	bystander, alice, bob, carol := signedIn(w.user("erin")), signedIn(w.user("alice")), signedIn(w.secureUser("bob")), signedIn(w.user("carol"))
	kept := []*stream{openSocket(t, bystander, "/"), openAnswer(t, bystander, "/events", now)}
	cut := []*stream{
		openSocket(t, alice, "/"), openAnswer(t, alice, "/events", now), openAnswer(t, bob, "/events", now),
		openSocket(t, carol, "/"), openSocket(t, w.user("dave"), "/"), // dave has no second factor
	}
	cut = append(cut, openAnswer(t, overQUIC(t, bob).With("Accept", "text/event-stream"), "/events", now))
	downloads := []*stream{openAnswer(t, alice, "/large", later), openAnswer(t, bob, "/large", later)}

	signOut(alice, "/")
	w.operate("suspend", "bob")
	w.operate("reset", "carol")
	w.operate("suspend", "dave", "--new")
	for _, s := range cut {
		s.wantCut()
	}
	close(later)
	for _, s := range downloads {
		s.wantCut()
	}
	for _, s := range kept {
		s.wantOpen()
	}
}

func TestLongAnswersOutliveAReloadAndStillEnd(t *testing.T) {
	t.Parallel()
	const site = `{$SITE} {
		import password
		mfa_gate
		reverse_proxy {$STREAMS}
	}`
	redis := redistest.Start(t).URL()
	const secret = "\nsecret the-secret-of-both-configurations"
	w := start(t, "store redis "+redis+secret, site, rig.Env("STREAMS", rig.Serve(t, http.HandlerFunc(streams))))
	now := make(chan struct{})
	close(now)
	open := func(user string) *stream {
		c := w.user(user)
		c.Enrol("/")
		return openAnswer(t, c, "/events", now)
	}
	cut, kept := open("alice"), open("bob")

	w.Reload(caddyfile("store redis "+redis+secret+"\nmax_keys 5000", site))
	w.operate("suspend", "alice")
	cut.wantCut()
	kept.wantOpen()

	// Another spelling of the URL closes the store, as a new password would. No sign-out could reach the answer then.
	w.Reload(caddyfile("store redis "+redis+"/0"+secret, site))
	kept.wantCut()
}

func TestASitesCacheHeadersAreRestricted(t *testing.T) {
	t.Parallel()
	w := start(t, "", `{$SITE} {
		header /early.txt Cache-Control "public, max-age=600"
		header /late.txt >Cache-Control "public, max-age=600"
		header /default.txt ?Cache-Control no-store
		import password
		mfa_gate
		file_server
	}`, rig.File("early.txt", "a"), rig.File("late.txt", "b"), rig.File("default.txt", "c"), rig.File("plain.txt", "d"))
	alice := w.user("alice")
	same(t, "the challenge", alice.Get("/late.txt").Want(403).Header.Get("Cache-Control"), "no-store")
	alice.Enrol("/")
	for path, want := range map[string]string{
		"/early.txt": "private, max-age=600", "/late.txt": "private, max-age=600", "/default.txt": "no-store", "/plain.txt": "private, no-cache",
	} {
		same(t, path, alice.Get(path).Want(200).Header.Get("Cache-Control"), want)
	}
	alice.With("If-None-Match", alice.Get("/plain.txt").Header.Get("Etag")).Get("/plain.txt").Want(304)
}

func TestATemplateIncludesAGuardedPage(t *testing.T) {
	t.Parallel()
	w := startTwice(t, `auth_throttle
		import password
		@guarded not path /open.html
		mfa_gate @guarded
		mfa_gate /admin.html {
			factors passkey
		}
		templates
		respond /part.html "part for {http.authguard.user}"
		file_server`,
		rig.File("page.html", `page, {{httpInclude "/nested.html"}}`), rig.File("nested.html", `nested, {{httpInclude "/part.html"}}`),
		rig.File("open.html", `open, {{httpInclude "/part.html"}}`), rig.File("greedy.html", `{{httpInclude "/admin.html"}}`), rig.File("admin.html", "admin"))
	for name, c := range map[string]*rig.Client{"alice": w.user("alice"), "bob": w.secureUser("bob")} {
		c.Get("/open.html").Want(500)
		c.Enrol("/")
		c.Get("/page.html").Want(200, "page, nested, part for "+name)
		c.Get("/open.html").Want(200, "open, part for "+name)
		c.Get("/greedy.html").Want(500)
	}
}
