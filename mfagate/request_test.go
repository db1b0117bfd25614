package mfagate

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/audit"
)

var postActions = []string{"enroll", "confirm", "verify", "email", "recovery", "disable", "logout"}

func TestCrossSitePostChangesNothing(t *testing.T) {
	c := start(t).signIn()
	f := fields{"code": c.fresh(), "step_token": c.token()}
	before := c.account("alice")
	for _, h := range []http.Header{
		{"Sec-Fetch-Site": {"cross-site"}}, {"Sec-Fetch-Site": {"same-site"}}, {"Origin": {"https://evil.example"}}, {"Origin": {"null"}},
	} {
		c.header = h
		for _, action := range postActions {
			c.post(action, f).denied("cross_site")
		}
	}
	c.header = http.Header{} // a browser too old to say
	for _, action := range postActions {
		c.post(action, fields{"code": f["code"], "step_token": ""}).denied("invalid_step_token")
	}
	same(t, "account", c.account("alice"), before)
	c.header = http.Header{"Sec-Fetch-Site": {"same-origin"}, "Origin": {c.origin}}
	c.post("disable", f).ok()
}

func TestOnlyPostActs(t *testing.T) {
	c := start(t).signIn()
	c.path = "/?code=" + c.fresh() + "&step_token=" + c.token()
	before := c.account("alice")
	for _, action := range postActions {
		for _, method := range []string{http.MethodGet, http.MethodHead, http.MethodPut, http.MethodOptions} {
			same(t, "Allow", c.do(c.request(method, action, "")).is(http.StatusMethodNotAllowed, "method_not_allowed").header.Get("Allow"), "POST")
		}
	}
	c.post("account", nil).is(http.StatusMethodNotAllowed, "method_not_allowed")
	same(t, "account", c.account("alice"), before)
}

func TestTheAppNeverSeesAnAction(t *testing.T) {
	c := start(t).signIn()
	for query, ours := range map[string]bool{
		"authguard": true, "authguard=": true, "a=1&authguard=x": true, "%61uthguard=x": true, "%zz&authguard=x&authguard=": true,
		"a=authguard": false, "authguard2=x": false, "%zz": false,
	} {
		c.path = "/?" + query
		if r := c.get(""); ours {
			r.is(http.StatusBadRequest, "unknown_action")
		} else {
			same(t, query, r.amr, otpAMR)
		}
	}
}

func TestRedirectsNeverLeaveTheOrigin(t *testing.T) {
	c := start(t)
	c.importTOTP("alice")
	c.browser = true
	c.header = http.Header{"X-Forwarded-Host": {"evil.example"}, "Referer": {"javascript:alert(1)"}}
	for path, want := range map[string]string{
		"/a%2Fb/c?x=1&y=%20":          "/a%2Fb/c?x=1&y=%20",
		"//evil.example/":             "/evil.example/",
		"///evil.example":             "/evil.example",
		`/\evil.example`:              "/%5Cevil.example",
		"/%09/evil.example":           "/%09/evil.example",
		"/%2F/evil.example":           "/%2F/evil.example",
		"/?next=https://evil.example": "/?next=https://evil.example",
		"":                            "/",
	} {
		c.path = path
		r := c.post("verify", fields{"code": c.fresh(), "then": "//evil.example"}).is(http.StatusSeeOther, "")
		same(t, path, r.header.Get("Location"), want)
		same(t, "on reloading "+path, c.get("verify").is(http.StatusSeeOther, "").header.Get("Location"), want)
	}
}

func TestMalformedBodies(t *testing.T) {
	c := start(t)
	c.importTOTP("alice")
	for _, row := range []struct {
		body   io.Reader
		header http.Header
		status int
		cause  string
	}{
		{strings.NewReader(`{"code":`), nil, 400, "JSON object"},
		{strings.NewReader(`["code"]`), http.Header{"Content-Type": {"application/json"}}, 400, "JSON object"},
		{strings.NewReader(`{"code":123456}`), nil, 400, "code must be a JSON string"},
		{strings.NewReader(`{"step_token":{}}`), nil, 400, "step_token must be a JSON string"},
		{strings.NewReader(`code=%zz`), nil, 400, "valid form"},
		{strings.NewReader(strings.Repeat("a", maxForm+1)), nil, 413, "64 KiB"},
		{strings.NewReader("x"), http.Header{"Content-Encoding": {"gzip"}}, 415, "not compressed"},
		{strings.NewReader("x"), http.Header{"Content-Type": {"Multipart/form-data"}}, 415, "URL-encoded"},
		{iotest.ErrReader(io.ErrUnexpectedEOF), nil, 400, "ended early"},
		{iotest.ErrReader(os.ErrDeadlineExceeded), nil, 408, "too long"},
	} {
		r := c.request(http.MethodPost, "verify", "")
		r.Body, r.Header = io.NopCloser(row.body), row.header
		c.do(r).is(row.status, "malformed_body").says(row.cause)
	}
	c.verify(" - ").is(http.StatusBadRequest, "code_required")
	same(t, "failures", c.account("alice").Streak, 0)
	c.verify(strings.Repeat("ﷺ", 1000)).wrong()
	c.do(c.request(http.MethodPost, "verify", "\uFEFF {\"other\":1,\"code\":\""+c.fresh()+"\",\"step_token\":\""+c.token()+"\"}\n")).ok()
}

func TestARecoveryCodeOutranksAnAutofilledCode(t *testing.T) {
	c := start(t)
	codes := c.recoveryCodes()
	c.do(c.request(http.MethodPost, "verify", url.Values{"step_token": {c.token()}, "code": {miss, codes[0]}}.Encode())).ok()
}

func TestDeny(t *testing.T) {
	c := start(t)
	for _, c.browser = range []bool{false, true} {
		r, w := c.request(http.MethodGet, "", ""), httptest.NewRecorder()
		c.gate.Deny(w, r, Visitor{URL: r.URL}, "no_user", errors.New("the placeholder is empty"))
		same(t, "status", w.Code, http.StatusForbidden)
		same(t, "tells the client the cause", strings.Contains(w.Body.String(), "placeholder is empty"), false)
	}
	same(t, "logged", list(c.logged(audit.AttemptRefused, "error")), "the placeholder is empty the placeholder is empty")
}

type slowBody struct {
	io.ReadCloser
	wait time.Duration
}

func (b *slowBody) Read(p []byte) (int, error) {
	time.Sleep(b.wait)
	b.wait = 0
	return b.ReadCloser.Read(p)
}

func TestOpaqueFloorRunsFromTheEndOfTheBody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t)
		c.gate.Opaque, c.gate.Floor = true, time.Second
		began := time.Now()
		c.signIn()
		same(t, "a pass takes", time.Since(began), 0)
		r := c.request(http.MethodPost, "verify", "code=1&step_token="+c.token())
		r.Body = &slowBody{r.Body, 5 * time.Second}
		c.do(r).denied("denied")
		same(t, "a rejection takes", time.Since(began), 6*time.Second)
	})
}

func FuzzForm(f *testing.F) {
	f.Add([]byte("step_token=a&code=&code=12+34-56&everywhere=true"), false)
	f.Add([]byte(`{"code":"１２３ａｂ","passkey":{"id":1},"everywhere":true,"name":7}`), true)
	f.Add([]byte("\uFEFFnull"), true)
	f.Fuzz(func(t *testing.T, body []byte, declaredJSON bool) {
		got, err := parseForm(body, declaredJSON)
		if err != nil {
			p, ok := errors.AsType[*problem](err)
			same(t, "a 400", ok && p.status == http.StatusBadRequest, true)
			return
		}
		same(t, "the code has a space, dash or capital", strings.ContainsAny(got.Code, " -\nABCXYZ"), false)
		again, err := parseForm([]byte(url.Values{"password": {got.Password}, "invite": {got.Invite}}.Encode()), false)
		must(t, err)
		same(t, "round trip", *again, form{Password: got.Password, Invite: got.Invite, raw: again.raw})
	})
}

func FuzzCookies(f *testing.F) {
	f.Add("a=1; __Host-authguard_session=x; b=2", "authguard_session_0badcafe=y")
	f.Add(`a="authguard_session";;=`, " __Secure-authguard_session =")
	f.Fuzz(func(t *testing.T, first, second string) {
		appOwn := func(h http.Header) (own []string, ours int) {
			for _, c := range (&http.Request{Header: h}).Cookies() {
				if strings.HasPrefix(strings.TrimPrefix(strings.TrimPrefix(c.Name, "__Host-"), "__Secure-"), sessionCookie) {
					ours++
				} else {
					own = append(own, c.Name+"="+c.Value)
				}
			}
			return own, ours
		}
		h := http.Header{"Cookie": {first, second}}
		before, sent := appOwn(h)
		taken := TakeCookies(h, nil)
		after, left := appOwn(h)
		same(t, "ours left", left, 0)
		same(t, "ours taken", len(taken) >= min(sent, maxCookies) && len(taken) <= maxCookies, true)
		same(t, "the app's", list(after), list(before))
	})
}

func FuzzQuery(f *testing.F) {
	for _, target := range []string{"/a?b=1&authguard=verify", "//evil.example/?%61uthguard", `/\%2F/x?&&authguard=a&authguard=b#c`, "http://evil.example", "*"} {
		f.Add(target)
	}
	home := &url.URL{Scheme: "https", Host: "app.example.com"}
	f.Fuzz(func(t *testing.T, target string) {
		u, err := url.ParseRequestURI(target)
		if err != nil {
			return
		}
		if u.Query().Has(actionKey) {
			same(t, "the app sees an action", ActionOf(u) == "", false)
		}
		for _, action := range []string{"", "verify"} {
			link := linkTo(u, action)
			same(t, link+" could name a host", strings.HasPrefix(link, "//") || strings.HasPrefix(link, `/\`), false)
			followed, err := home.Parse(link)
			must(t, err)
			same(t, "origin of "+link, followed.Scheme+followed.Host, home.Scheme+home.Host)
			same(t, "action of "+link, ActionOf(followed), action)
		}
	})
}
