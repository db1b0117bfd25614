package login

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

const testLimit = 64 << 10

// readCase is one request and what Read makes of it: a status, or else a name.
type readCase struct {
	about             string
	fields            []string // default: user
	only              []Only
	method, query     string
	contentType, body string
	header            http.Header
	name              string
	status            int
	unproven          bool
}

func mustReader(tb testing.TB, fields []string, only []Only, limit int64) *Reader {
	tb.Helper()
	rd, err := NewReader(fields, only, limit)
	if err != nil {
		tb.Fatal(err)
	}
	return rd
}

func statusOf(tb testing.TB, err error) int {
	tb.Helper()
	if err == nil {
		return 0
	}
	u, ok := errors.AsType[*Unreadable](err)
	if !ok || u.Cause == "" {
		tb.Fatalf("%#v is not an Unreadable with a cause", err)
	}
	return u.Status
}

// read runs c, and checks that the body is left as it was.
func (c readCase) read(t *testing.T) (Login, error) {
	t.Helper()
	if c.fields == nil {
		c.fields = []string{"user"}
	}
	r := httptest.NewRequest(http.MethodPost, "/", strings.NewReader(c.body))
	r.URL.RawQuery = c.query
	if c.method != "" {
		r.Method = c.method
	}
	if c.header != nil {
		r.Header = c.header
	}
	if c.contentType != "" {
		r.Header.Set("Content-Type", c.contentType)
	}
	l, err := mustReader(t, c.fields, c.only, testLimit).Read(httptest.NewRecorder(), r)
	if left, err := io.ReadAll(r.Body); err != nil || string(left) != c.body || r.ContentLength != int64(len(c.body)) {
		t.Fatalf("the app would get %q, %v", left, err)
	}
	return l, err
}

func runCases(t *testing.T, cases []readCase) {
	t.Helper()
	for _, c := range cases {
		t.Run(c.about, func(t *testing.T) {
			got, err := c.read(t)
			want := Login{Name: c.name, Proves: c.status == 0 && !c.unproven}
			if status := statusOf(t, err); status != c.status || got != want {
				t.Errorf("got %+v, status %d (%v); want %+v, status %d", got, status, err, want, c.status)
			}
		})
	}
}

func TestNewReaderRefuses(t *testing.T) {
	for _, c := range []struct {
		fields []string
		only   []Only
		limit  int64
		want   string
	}{
		{[]string{"_-"}, nil, 1, `field "_-" has no letter or digit`},
		{nil, []Only{{"", []string{"x"}}}, 1, `field "" has no letter or digit`},
		{nil, []Only{{"grant", nil}}, 1, `only: field "grant" has no value`},
		{nil, nil, 0, "the body limit must be above zero"},
	} {
		if _, err := NewReader(c.fields, c.only, c.limit); err == nil || err.Error() != c.want {
			t.Errorf("got %v, want %s", err, c.want)
		}
	}
}

var nested = []string{"user", "user.name"}

var formCases = []readCase{
	{about: "plain", body: "user=alice&pw=x", name: "alice"},
	{about: "no name", body: "pw=x"},
	{about: "no body"},
	{about: "exact name", body: "user=+Al%69ce%20", name: " Alice "},
	{about: "bad escapes", body: "user=a%zz%4", name: "a%zz%4"},
	{about: "bad escape elsewhere", body: "x=%&user=alice", name: "alice"},
	{about: "Latin-1", body: "user=Jos%E9", name: "José"},
	{about: "Latin-1 and UTF-8", body: "user=Jos%E9&user=Jos%C3%A9", status: 400},
	{about: "same twice", body: "user=alice&user=%61lice", name: "alice"},
	{about: "empty and one", body: "user=&user=alice&user", name: "alice"},
	{about: "two names", body: "user=alice&user=Alice", status: 400},
	{about: "NUL in name", body: "user=alice%00x", status: 400},
	{about: "two fields", fields: []string{"user", "email"}, body: "user=a&email=b", status: 400},
	{about: "second field", fields: []string{"user", "email"}, body: "email=b", name: "b"},
	{about: "semicolon", body: "x=1;user=alice", name: "alice"},
	{about: "semicolon in name", body: "user=alice;x", status: 400},
	{about: "escaped semicolon", body: "user=a%3Bb", name: "a;b"},
	{about: "lying type", contentType: "application/json", body: "user=alice", name: "alice"},
	{about: "dashes first", body: "--x\n&user=alice", name: "alice"},
	{about: "spelling", fields: []string{"user_name"}, body: "User.Name=alice", name: "alice"},
	{about: "escaped key", body: "%75ser=alice", name: "alice"},
	{about: "long s", body: "uſer=alice", name: "alice"},
	{about: "full width", body: "ｕｓｅｒ=alice", name: "alice"},
	{about: "dotless i", fields: []string{"login"}, body: "logın=alice", name: "alice"},
	{about: "other letter", body: "usér=alice"},
	{about: "longer key", body: "users=a&user2=b&xuser=c"},
	{about: "cut at NUL", body: "user%00x=alice", name: "alice"},
	{about: "cut at bracket", body: "user[0]=alice", name: "alice"},
	{about: "brackets", fields: []string{"a.b"}, body: "a[b]=alice&a[c]=x", name: "alice"},
	{about: "index after brackets", fields: []string{"a.b"}, body: "a[b][0]=alice", name: "alice"},
	{about: "sibling", fields: nested, body: "user[name]=alice&user[pw]=x", name: "alice"},
	{about: "index is no sibling", fields: nested, body: "user[0]=alice", name: "alice"},
	{about: "prefix is no parent", fields: []string{"user", "username"}, body: "user[x]=alice", name: "alice"},
	{about: "query of a GET", method: "GET", query: "user=alice", name: "alice"},
	{about: "query of a POST", query: "user=alice", body: "pw=x", name: "alice", unproven: true},
	{about: "query and body", query: "user=alice", body: "user=alice", name: "alice"},
	{about: "query against body", query: "user=bob", body: "user=alice", status: 400},
}

func TestForms(t *testing.T) { runCases(t, formCases) }

func TestOnly(t *testing.T) {
	grant := []Only{{"grant_type", []string{"password"}}}
	runCases(t, []readCase{
		{about: "holds", only: grant, body: "user=a&grant_type=password", name: "a"},
		{about: "absent", only: grant, body: "user=a", name: "a", unproven: true},
		{about: "other", only: grant, body: "user=a&grant_type=refresh", name: "a", unproven: true},
		{about: "two", only: grant, body: "grant_type=password&granttype=refresh", status: 400},
		{about: "one empty", only: grant, body: "grant_type=password&grant_type=", status: 400},
		{about: "query against body", only: grant, query: "grant_type=x", body: "grant_type=password", status: 400},
		{about: "no fields", fields: []string{}, only: grant, body: "user=a&grant_type=password"},
		{about: "JSON", only: grant, body: `{"grantType":"password"}`},
		{about: "JSON null", only: grant, body: `{"grant_type":"password","grant_type":null}`, status: 400},
		{about: "JSON array", only: grant, body: `{"grant_type":["password"]}`, unproven: true},
		{about: "JSON bool", only: []Only{{"go", []string{"true"}}}, body: `{"go":true}`},
		{about: "alternatives", only: []Only{{"k", []string{"1"}}, {"K", []string{"2"}}}, body: "k=2"},
		{about: "each field", only: []Only{{"k", []string{"1"}}, {"m", []string{"2"}}}, body: "k=1", unproven: true},
	})
}

func TestHeadersAndEncodings(t *testing.T) {
	cases := []readCase{
		{about: "two types", header: http.Header{"Content-Type": {"a/b", "a/b"}}, status: 400},
		{about: "underscore type", header: http.Header{"Content_type": {"a/b"}}, status: 400},
		{about: "gzip", header: http.Header{"Content-Encoding": {"gzip"}}, body: "xx", status: 415},
		{about: "gzip second", header: http.Header{"Content-Encoding": {"identity", "identity, br"}}, status: 415},
		{about: "identity", header: http.Header{"Content-Encoding": {"Identity"}}, body: "user=a", name: "a"},
		{about: "UTF-16LE", body: "{\x00}\x00", status: 415},
		{about: "UTF-16BE", body: "\x00{\x00}", status: 415},
		{about: "UTF-32BE", body: "\x00\x00\x00{", status: 415},
		{about: "little BOM", body: "\xff\xfe{\x00", status: 415},
		{about: "big BOM", body: "\xfe\xff\x00{", status: 415},
	}
	for _, p := range []string{"charset=UTF-8", `charset="utf8"`, "charset=US-ASCII", "charset=ISO_8859-1", "charset=latin1; x=y"} {
		cases = append(cases, readCase{about: p, contentType: "a/b; " + p, body: "user=a", name: "a"})
	}
	for _, p := range []string{
		"charset=utf-7", "CHARSET = IBM037", "charset=utf-8; charset=utf-16", `x="charset=utf-7;"`, "charset*=''utf-8",
		"charset*0=utf; charset*1=-7", `charset="utf-8;sig"`, "charset=utf-8, a/b", "charset\u00a0=utf-7", "charset=iso-8859-15",
	} {
		cases = append(cases, readCase{about: p, contentType: "a/b; " + p, body: "user=a", status: 415})
	}
	runCases(t, cases)
}

func TestKeepHeaders(t *testing.T) {
	for _, c := range []struct {
		sent []string
		want string
	}{
		{nil, ""},
		{[]string{"keep-alive,Upgrade"}, "keep-alive,Upgrade"},
		{[]string{"authorization"}, ""},
		{[]string{"Upgrade,\tCONTENT-TYPE", "cookie , X-A,content-encoding"}, "Upgrade, X-A"},
	} {
		r := &http.Request{Header: http.Header{"Connection": c.sent}}
		KeepHeaders(r)
		if got := strings.Join(r.Header["Connection"], "|"); got != c.want {
			t.Errorf("%q became %q, want %q", c.sent, got, c.want)
		}
		if n := testing.AllocsPerRun(10, func() { KeepHeaders(r) }); n != 0 {
			t.Errorf("%q: %v allocations with nothing to do", c.want, n)
		}
	}
}
