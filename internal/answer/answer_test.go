package answer

import (
	"encoding/json"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"
)

func holds(c Condition, a Answer) bool {
	return (&Rules{Success: []Condition{c}}).Match(a) == Success
}

func withBody(body string) Answer { return Answer{Status: 200, Body: []byte(body)} }

func TestStatusAndHeaders(t *testing.T) {
	a := Answer{Status: 302, Header: http.Header{"Location": {"/a", "/home?x=1"}}}
	for _, c := range []struct {
		Condition
		want bool
	}{
		{Condition{Status: []int{200, 302}}, true},
		{Condition{Status: []int{3}}, true},
		{Condition{Status: []int{2, 303}}, false},
		{Condition{Headers: []Pair{{"location", "/home*"}}}, true},
		{Condition{Headers: []Pair{{"Location", "/home"}}}, false},
		{Condition{Headers: []Pair{{"Location", "/a*a"}}}, false},
		{Condition{Headers: []Pair{{"Location", "/a"}, {"X", "*"}}}, false},
		{Condition{Status: []int{200}, Headers: []Pair{{"Location", "*"}}}, false},
	} {
		if holds(c.Condition, a) != c.want {
			t.Errorf("%+v", c)
		}
	}
}

func TestCookies(t *testing.T) {
	for lines, want := range map[string]bool{
		"sid=1":                   true,
		`sid_é = {"a": "b\c"}; x`: true,
		"other=1":                 false,
		"sid":                     false,
		"sid=":                    false,
		`sid=""`:                  false,
		"sid=deleted":             false,
		"sid=1; Max-Age=60":       true,
		"sid=1; max-age = 0":      false,
		"sid=1; Max-Age=-1":       false,
		"sid=1; Expires=never":    true,
		"sid=1\nsid=":             false,
		"sid=\nsid=1":             true,
		"sid1=1\nsid2=":           true,
		"sid=1; Expires=Tue, 01 Jan 2030 00:00:00 GMT":             true,
		"sid=1; Expires=Thu, 01 Jan 1970 00:00:00 GMT":             false,
		"sid=1; expires=Sun, 01-Jun-2025 00:00:00 UTC":             false,
		"sid=1; Expires=Sunday, 06-Nov-94 08:49:37 GMT":            false,
		"sid=1; Expires=Sun Nov  6 08:49:37 1994":                  false,
		"sid=1; Expires=1 Jan 1970 00:00:00 +0000":                 false,
		"sid=1; Max-Age=x; Expires=Thu, 01 Jan 1970 00:00:00 GMT":  false,
		"sid=1; Max-Age=60; Expires=Thu, 01 Jan 1970 00:00:00 GMT": true,
	} {
		a := Answer{Header: http.Header{"Set-Cookie": strings.Split(lines, "\n")}, Now: time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)}
		if holds(Condition{Cookies: []string{"sid*"}}, a) != want || holds(Condition{NoCookies: []string{"sid*"}}, a) == want {
			t.Errorf("%q: want %v", lines, want)
		}
	}
}

func TestBodies(t *testing.T) {
	for _, c := range []struct {
		pattern, body string
		want          bool
	}{
		{"wrong", "a wrong password", true},
		{"Wrong", "a wrong password", false},
		{"wrong*word", "a wrong\npassword!", true},
		{"word*wrong", "a wrong password", false},
		{"*", "", false},
		{"end", strings.Repeat("x", 16381) + "end", true},
		{"end", strings.Repeat("x", 16382) + "end", false},
		{strings.Repeat("a*", 200) + "b", strings.Repeat("a", 16000), false},
	} {
		if holds(Condition{Bodies: []string{c.pattern}}, withBody(c.body)) != c.want {
			t.Errorf("%.20q in %.20q: want %v", c.pattern, c.body, c.want)
		}
	}
}

var jsonCases = []struct {
	path, pattern, body string
	want                bool
}{
	{"a", "x", "\ufeff { \"b\": {\"a\": 1}, \"a\" : \"\\u0078\"}", true},
	{"a", "x", `{"b":{"a":"x"}}`, false},
	{"a", "x", `{"A":"x"}`, false},
	{"a.b", "in*", `{"a":{"c":[1],"b":"invalid"}}`, true},
	{"a.b", "x", `{"a":{"c":1},"a.b":"x"}`, true},
	{"a.b", "*", `{"a":"b","b":1}`, false},
	{"a.1.b", "2", `{"a":[{"b":1},{"b":2}]}`, true},
	{"a.0.b", "2", `{"a":[{"b":1},{"b":2}]}`, false},
	{"0", "true", `[true]`, true},
	{"a", "false", `{"a":false}`, true},
	{"a", "null", `{"a":null}`, true},
	{"a", "*", `{"a":0}`, true},
	{"a", "*", `{"a":{}}`, true},
	{"a", "*", `{"a":null}`, false},
	{"a", "*", `{"a":false}`, false},
	{"a", "*", `{"a":""}`, false},
	{"a", "*x*", `{"a":["x"]}`, false},
	{"a", "x", `{"a":"x","b":"cut sho`, true},
	{"a", "*", `{"a": "cut sho`, true},
	{"a", "*", `{"a":[1,`, true},
	{"a", "cut", `{"a":"cut`, false},
	{"a", "*", `{"a":"`, false},
	{"a", "*", `{"a":fal`, false},
	{"a", "12", `{"a":12`, false},
	{"a", "*", `<p>{"a":1}`, false},
}

func TestJSON(t *testing.T) {
	for _, c := range jsonCases {
		if holds(Condition{JSON: []Pair{{c.path, c.pattern}}}, withBody(c.body)) != c.want {
			t.Errorf("%+v", c)
		}
	}
}

func TestOrderAndNeedForBody(t *testing.T) {
	rules := &Rules{
		Ignore:  []Condition{{Status: []int{403}}, {Status: []int{400}, Bodies: []string{"csrf"}}},
		Failure: []Condition{{Status: []int{2}, Bodies: []string{"wrong"}}, {Status: []int{4}}},
		Success: []Condition{{Status: []int{302}, Bodies: []string{"hello"}}, {Status: []int{2, 302, 401}}},
	}
	for _, c := range []struct {
		status       int
		coding, body string
		needs        bool
		want         Match
	}{
		{403, "odd", "x", false, Ignore},
		{400, "", "csrf", true, Ignore},
		{400, "", "x", true, Failure},
		{400, "odd", "x", true, Undecodable},
		{401, "", "x", false, Failure},
		{200, "identity", "wrong", true, Failure},
		{200, "", "x", true, Success},
		{200, "gzip", "", true, Success},
		{200, "gzip", "this is not gzip", true, Undecodable},
		{204, "", "", false, Success},
		{206, "", "x", true, Undecodable},
		{302, "odd", "x", false, Success},
		{500, "odd", "wrong", false, None},
	} {
		a := Answer{Status: c.status, Header: http.Header{"Content-Encoding": {c.coding}}, Body: []byte(c.body)}
		if needs, got := rules.NeedsBody(a), rules.Match(a); needs != c.needs || got != c.want {
			t.Errorf("%+v: needs %v, match %v", c, needs, got)
		}
	}
	if !rules.ReadsBodies() || (&Rules{Success: []Condition{{Status: []int{2}}}}).ReadsBodies() {
		t.Error("ReadsBodies is wrong")
	}
}

func TestValidate(t *testing.T) {
	for want, c := range map[string]Condition{
		"condition is empty":   {},
		"status 0":             {Status: []int{0}},
		"status 6":             {Status: []int{6}},
		"status 600":           {Status: []int{600}},
		"not a header name":    {Headers: []Pair{{"Location:", "x"}}},
		"header A has an":      {Headers: []Pair{{"A", ""}}},
		"cookie has an empty":  {Cookies: []string{""}},
		"body has an empty":    {Bodies: []string{""}},
		"has an empty step":    {JSON: []Pair{{"a..b", "x"}}},
		"json a has an empty ": {JSON: []Pair{{"a", ""}}},
	} {
		if err := c.Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want %q", c, err, want)
		}
	}
	if err := (Condition{Status: []int{1, 5, 100, 599}, JSON: []Pair{{"a.0", "*"}}}).Validate(); err != nil {
		t.Error(err)
	}
}

func FuzzGlob(f *testing.F) {
	f.Add("a*b*a", "abba")
	f.Add("ab*ba", "aba")
	f.Add("**", "")
	f.Fuzz(func(t *testing.T, pattern, s string) {
		pattern = strings.ReplaceAll(strings.ToValidUTF8(pattern, ""), "\ufffd", "")
		re, err := regexp.Compile("(?s)^" + strings.ReplaceAll(regexp.QuoteMeta(pattern), `\*`, ".*") + "$")
		if err == nil && Matches(pattern, s) != re.MatchString(s) {
			t.Errorf("%q on %q disagrees with %v", pattern, s, re)
		}
	})
}

// FuzzJSON checks that cutting a body short never makes a condition hold.
func FuzzJSON(f *testing.F) {
	for _, c := range jsonCases {
		f.Add(c.path, c.pattern, c.body, uint(len(c.body)-2))
	}
	f.Fuzz(func(t *testing.T, path, pattern, body string, cut uint) {
		want := Pair{path, pattern}
		whole, prefix := hasJSON(body, want), hasJSON(body[:cut%uint(len(body)+1)], want)
		if prefix && !whole && json.Valid([]byte(body)) {
			t.Errorf("%+v holds on a prefix of %q but not on all of it", want, body)
		}
	})
}
