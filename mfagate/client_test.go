package mfagate

import (
	"cmp"
	"encoding/json"
	"fmt"
	"html"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pquerna/otp/hotp"
	"github.com/pquerna/otp/totp"
)

// client has given the right password. It keeps cookies, and speaks JSON unless it is a browser.
type client struct {
	*world
	gate                          *testGate
	user, realm, ip, origin, path string
	browser                       bool
	header                        http.Header
	jar                           map[string]string
}

func (g *testGate) client(user string) *client {
	return &client{
		world: g.world, gate: g, user: user, realm: "default", ip: "192.0.2.1", origin: "https://app.example.com", path: "/",
		header: http.Header{}, jar: map[string]string{},
	}
}

// start gives a client of a gate with the default settings.
func start(t tester) *client { return newWorld(t).gate().client("alice") }

// at is the same client at another gate.
func (c *client) at(g *testGate) *client {
	other := *c
	other.gate = g
	return &other
}

// fork is a client with a copy of the cookies.
func (c *client) fork() *client {
	other := *c
	other.jar, other.header = maps.Clone(c.jar), c.header.Clone()
	return &other
}

func (c *client) stranger() *client {
	other := c.fork()
	clear(other.jar)
	return other
}

type fields map[string]string

type reply struct {
	body
	t      tester
	status int
	header http.Header
	text   string
	// amr is what the app was told, if the request passed.
	amr string
}

func (c *client) request(method, action, content string) *http.Request {
	target := c.origin + c.path
	if action != "" && strings.Contains(target, "?") {
		target += "&authguard=" + action
	} else if action != "" {
		target += "?authguard=" + action
	}
	r := httptest.NewRequest(method, target, strings.NewReader(content))
	r.Header = c.header.Clone()
	if c.browser {
		r.Header.Set("Accept", "text/html,*/*;q=0.8")
	}
	for name, value := range c.jar {
		r.AddCookie(&http.Cookie{Name: name, Value: value})
	}
	return r
}

func (c *client) visitor(r *http.Request) Visitor {
	return Visitor{Realm: c.realm, User: c.user, URL: r.URL, Secure: r.TLS != nil, ClientIP: c.ip, Cookies: TakeCookies(r.Header, nil), Site: site{c}}
}

func (c *client) do(r *http.Request) *reply {
	c.Helper()
	w := httptest.NewRecorder()
	amr := c.gate.Serve(w, r, c.visitor(r))
	got := &reply{t: c.tester, status: w.Code, header: w.Header(), text: w.Body.String(), amr: amr}
	for _, line := range w.Header()["Set-Cookie"] {
		cookie, err := http.ParseSetCookie(line)
		must(c, err)
		if c.jar[cookie.Name] = cookie.Value; cookie.MaxAge < 0 {
			delete(c.jar, cookie.Name)
		}
	}
	if w.Header().Get("Content-Type") == "application/json" {
		must(c, json.Unmarshal(w.Body.Bytes(), &got.body))
	} else {
		_, rest, _ := strings.Cut(got.text, `name="step_token" value="`)
		got.StepToken, _, _ = strings.Cut(rest, `"`)
	}
	return got
}

func (c *client) get(action string) *reply { return c.do(c.request(http.MethodGet, action, "")) }

func (c *client) token() string { return c.get("account").StepToken }

// post fetches a step token unless the fields have one.
func (c *client) post(action string, f fields) *reply {
	c.Helper()
	all := fields{}
	maps.Copy(all, f)
	if _, given := f["step_token"]; !given {
		all["step_token"] = c.token()
	}
	if c.browser {
		values := url.Values{}
		for name, value := range all {
			values.Set(name, value)
		}
		return c.do(c.request(http.MethodPost, action, values.Encode()))
	}
	content, err := json.Marshal(all)
	must(c, err)
	return c.do(c.request(http.MethodPost, action, string(content)))
}

func (c *client) verify(code string) *reply { return c.post("verify", fields{"code": code}) }

// in checks what the app is told of the client; empty means that the gate is shut.
func (c *client) in(amr string) {
	c.Helper()
	same(c, "amr of a request", c.get("").amr, amr)
}

func (c *client) out() {
	c.Helper()
	c.in("")
}

// codeOf is the TOTP code of a Base32 secret, some time from now.
func (w *world) codeOf(secret string, ahead time.Duration) string {
	code, err := totp.GenerateCode(secret, time.UnixMilli(w.now.Load()).Add(ahead))
	must(w, err)
	return code
}

// fresh waits for the next code of an imported token.
func (w *world) fresh() string { return w.freshOf(encodeSecret([]byte(rfcSecret))) }

func (w *world) freshOf(secret string) string {
	w.wait(step)
	return w.codeOf(secret, 0)
}

func (w *world) counted(counter uint64) string {
	code, err := hotp.GenerateCode(encodeSecret([]byte(rfcSecret)), counter)
	must(w, err)
	return code
}

// signIn imports a TOTP token and passes with it.
func (c *client) signIn() *client {
	c.Helper()
	c.importTOTP(c.user)
	c.verify(c.fresh()).ok()
	return c
}

// enrol adds an authenticator app.
func (c *client) enrol(f fields) (secret string, recovery []string) {
	c.Helper()
	offer := c.post("enroll", f).ok()
	return offer.Secret, c.confirm(offer).ok().RecoveryCodes
}

func (c *client) confirm(offer *reply) *reply {
	return c.post("confirm", fields{"step_token": offer.StepToken, "code": c.codeOf(offer.Secret, 0)})
}

func (c *client) recoveryCodes() []string {
	c.Helper()
	return c.fork().signIn().post("recovery", fields{"code": c.fresh()}).ok().RecoveryCodes
}

func (c *client) lock() {
	c.Helper()
	for range 4 {
		c.verify(miss).wrong()
	}
	c.verify(miss).locked()
}

// parallel posts from n browsers at once, and counts the statuses.
func (c *client) parallel(n int, action string, f fields) map[int]int {
	var mu sync.Mutex
	var wg sync.WaitGroup
	statuses, begin := map[int]int{}, make(chan struct{})
	for range n {
		other := c.fork()
		wg.Go(func() {
			<-begin
			status := other.post(action, f).status
			mu.Lock()
			defer mu.Unlock()
			statuses[status]++
		})
	}
	close(begin)
	wg.Wait()
	return statuses
}

func (r *reply) is(status int, code string) *reply {
	r.t.Helper()
	if r.status != status || r.Error != code || r.amr != "" {
		r.t.Fatalf("got %d %q (amr %q), want %d %q: %s", r.status, r.Error, r.amr, status, code, cmp.Or(r.find(`(?s)<main>(.*)`), r.text))
	}
	return r
}

func (r *reply) ok() *reply {
	r.t.Helper()
	return r.is(http.StatusOK, "")
}

func (r *reply) denied(code string) *reply {
	r.t.Helper()
	return r.is(http.StatusForbidden, code)
}

func (r *reply) wrong() *reply {
	r.t.Helper()
	return r.denied("invalid_code")
}

func (r *reply) locked() *reply {
	r.t.Helper()
	return r.is(http.StatusTooManyRequests, "locked")
}

func (r *reply) left(tries int) {
	r.t.Helper()
	if r.Remaining == nil || *r.Remaining != tries {
		r.t.Fatalf("want %d remaining: %s", tries, r.text)
	}
}

func (r *reply) says(texts ...string) *reply {
	r.t.Helper()
	for _, text := range texts {
		if !strings.Contains(r.text, text) {
			r.t.Fatalf("no %q in: %s", text, cmp.Or(r.find(`(?s)<main>(.*)`), r.text))
		}
	}
	return r
}

// find gives the first group of a pattern in a page.
func (r *reply) find(pattern string) string {
	if match := regexp.MustCompile(pattern).FindStringSubmatch(r.text); match != nil {
		return html.UnescapeString(match[1])
	}
	return ""
}

func list[T any](items []T) string { return strings.Trim(fmt.Sprint(items), "[]") }

// reauthServer accepts the password "right", and answers any other with the status that it spells or 401.
func reauthServer(t testing.TB) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch user, password, _ := r.BasicAuth(); {
		case r.URL.Path == "/login", user == "alice" && password == "right":
		case password == "302":
			http.Redirect(w, r, "/login", http.StatusFound)
		case password == "503":
			w.WriteHeader(http.StatusServiceUnavailable)
		default:
			w.WriteHeader(http.StatusUnauthorized)
		}
	}))
	t.Cleanup(server.Close)
	return server.URL
}
