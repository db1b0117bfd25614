package rig

import (
	"cmp"
	"encoding/base64"
	"encoding/json"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"strings"
	"sync"
	"testing"
)

// Client keeps cookies and follows no redirect. It is safe for parallel use.
// From, Basic, Browser and With give a copy that shares the cookies.
type Client struct {
	HTTP *http.Client

	t      testing.TB
	base   string
	header http.Header
}

// Client gives a new client, with no cookies, for {$SITE}.
func (c *Caddy) Client() *Client { return NewClient(c.t, c.URL) }

// NewClient gives a client whose paths are relative to base.
func NewClient(t testing.TB, base string) *Client {
	jar, _ := cookiejar.New(nil) // never fails
	transport := &http.Transport{DisableCompression: true}
	t.Cleanup(transport.CloseIdleConnections)
	return &Client{t: t, base: base, header: http.Header{}, HTTP: &http.Client{
		Jar: jar, Transport: transport, Timeout: patience,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
}

// With sends a header on every request. "Host" works too.
func (c *Client) With(name, value string) *Client {
	d := *c
	d.header = c.header.Clone()
	d.header.Set(name, value)
	return &d
}

// From poses as a client at that address.
func (c *Client) From(ip string) *Client { return c.With("X-Forwarded-For", ip) }

// Browser asks for pages instead of JSON.
func (c *Client) Browser() *Client { return c.With("Accept", "text/html") }

// Basic sends Basic credentials.
func (c *Client) Basic(user, password string) *Client {
	return c.With("Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(user+":"+password)))
}

// Get asks for a path, or a whole URL.
func (c *Client) Get(path string) Response {
	c.t.Helper()
	return c.Send(http.MethodGet, path, "", "")
}

// PostForm posts names and values, in this order, as a form.
func (c *Client) PostForm(path string, pairs ...string) Response {
	c.t.Helper()
	var fields []string
	for i := 0; i < len(pairs); i += 2 {
		fields = append(fields, url.QueryEscape(pairs[i])+"="+url.QueryEscape(pairs[i+1]))
	}
	return c.Send(http.MethodPost, path, "application/x-www-form-urlencoded", strings.Join(fields, "&"))
}

// PostJSON posts names and values as a JSON object of strings. Use Send for other JSON.
func (c *Client) PostJSON(path string, pairs ...string) Response {
	c.t.Helper()
	object := map[string]string{}
	for i := 0; i < len(pairs); i += 2 {
		object[pairs[i]] = pairs[i+1]
	}
	body, _ := json.Marshal(object) // strings always encode
	return c.Send(http.MethodPost, path, "application/json", string(body))
}

// Send makes any request. If no answer comes, the test fails and the status is 0.
func (c *Client) Send(method, path, contentType, body string) Response {
	c.t.Helper()
	request := c.Request(method, path, strings.NewReader(body))
	if contentType != "" {
		request.Header.Set("Content-Type", contentType)
	}
	response, err := c.Do(request)
	if err != nil {
		c.t.Error(err)
	}
	return response
}

// Request builds a request with the client's headers, for Do or, to stream the answer, for HTTP.Do.
func (c *Client) Request(method, path string, body io.Reader) *http.Request {
	c.t.Helper()
	if strings.HasPrefix(path, "/") {
		path = c.base + path
	}
	request, err := http.NewRequest(method, path, body)
	must(c.t, err)
	request.Header = c.header.Clone()
	request.Host = cmp.Or(c.header.Get("Host"), request.Host)
	return request
}

// Do sends a request that may fail, and reads the whole answer.
func (c *Client) Do(request *http.Request) (Response, error) {
	r := Response{t: c.t, asked: request.Method + " " + request.URL.RequestURI()}
	answer, err := c.HTTP.Do(request)
	if err != nil {
		return r, err
	}
	defer func() { _ = answer.Body.Close() }()
	body, err := io.ReadAll(answer.Body)
	r.Status, r.Header, r.Body = answer.StatusCode, answer.Header, string(body)
	return r, err
}

// Response is a whole answer.
type Response struct {
	Status int
	Header http.Header
	Body   string

	t     testing.TB
	asked string
}

// Want ends the test unless the answer has this status and its body all these texts.
// Call it from the test's own goroutine.
func (r Response) Want(status int, texts ...string) Response {
	r.t.Helper()
	if r.Status != status {
		r.t.Fatalf("%s: status %d, want %d\n%v\n%.1000s", r.asked, r.Status, status, r.Header, r.Body)
	}
	for _, text := range texts {
		if !strings.Contains(r.Body, text) {
			r.t.Fatalf("%s: the body lacks %q:\n%.4000s", r.asked, text, r.Body)
		}
	}
	return r
}

// JSON gives the body, which must be a JSON object.
func (r Response) JSON() Fields {
	r.t.Helper()
	var f Fields
	if err := json.Unmarshal([]byte(r.Body), &f); err != nil {
		r.t.Errorf("%s: status %d: %v:\n%.1000s", r.asked, r.Status, err, r.Body)
	}
	return f
}

// Cookie gives the last cookie set whose name contains part, or nil.
func (r Response) Cookie(part string) (found *http.Cookie) {
	for _, line := range r.Header.Values("Set-Cookie") {
		if cookie, err := http.ParseSetCookie(line); err == nil && strings.Contains(cookie.Name, part) {
			found = cookie
		}
	}
	return found
}

// Parallel makes n requests at the same moment, and counts their answers by status.
func Parallel(n int, request func(i int) Response) map[int]int {
	statuses, start := make([]int, n), make(chan struct{})
	var all sync.WaitGroup
	for i := range n {
		all.Go(func() {
			<-start
			statuses[i] = request(i).Status
		})
	}
	close(start)
	all.Wait()
	tally := map[int]int{}
	for _, status := range statuses {
		tally[status]++
	}
	return tally
}
