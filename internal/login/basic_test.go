package login

import (
	"encoding/base64"
	"net/http"
	"strings"
	"testing"
)

func encode(credential string) string { return base64.StdEncoding.EncodeToString([]byte(credential)) }

func basicRequest(contentType string, authorization ...string) *http.Request {
	return &http.Request{Header: http.Header{"Authorization": authorization, "Content-Type": {contentType}}}
}

var basicCases = []struct {
	header string
	want   Login
	status int
}{
	{"Basic YWxpY2U6cHc=", Login{Name: "alice", Proves: true}, 0},
	{"basic YWxpY2U6cHc=", Login{Name: "alice", Proves: false}, 0},
	{"BasicYWxpY2U6cHc=", Login{Name: "alice", Proves: false}, 0},
	{"Basic \t YWxpY2U6cHc=", Login{Name: "alice", Proves: false}, 0},
	{"Basic YWxpY2U6cHc", Login{Name: "alice", Proves: false}, 0},
	{"Basic YWxpY2U6cHc==", Login{Name: "alice", Proves: false}, 0},
	{"Basic YWxpY2U6cHd=", Login{Name: "alice", Proves: false}, 0},
	{"Basic YTpiYx==", Login{Name: "a", Proves: false}, 0},
	{"Basic", Login{}, 0},
	{"Basic " + encode("token"), Login{Name: "token", Proves: false}, 0},
	{"Basic " + encode("a:b:\tc"), Login{Name: "a", Proves: true}, 0},
	{"Basic " + encode("Jos\xe9:x"), Login{Name: "José", Proves: true}, 0},
	{"Basic " + encode(strings.Repeat("é", 300)+":x"), Login{Name: strings.Repeat("é", 300), Proves: true}, 0},
	{"Basic YWxp!Y2U6cHc=", Login{}, 400},
	{"Basic YWxp\nY2U6cHc=", Login{}, 400},
	{"Basic YQ==OmI=", Login{}, 400},
	{"Basic YWxpY", Login{}, 400},
	{"Basic " + encode("a\n:x"), Login{}, 400},
	{"Basic " + encode("a:"+strings.Repeat("x", 500)+"\x00"), Login{}, 400},
	{"Bearer basically, Basic YWxp!Y2U6cHc=", Login{}, 400},
	{"Bearer basic area, Basic YWxpY2U6cHc=", Login{}, 400},
	{"Bearer x, Basic\xa0YWxpY2U6cHc=", Login{}, 400},
	{"\xa0Basic\xa0YWxpY2U6cHc=", Login{}, 400},
	{"\u2003Basic\u2003YWxpY2U6cHc=", Login{}, 400},
	{"BAS\u0130C YWxpY2U6cHc=", Login{}, 400},
	{"Ba\u017fic YWxpY2U6cHc=", Login{}, 400},
}

func TestBasic(t *testing.T) {
	for _, c := range basicCases {
		got, present, err := Basic(basicRequest("", c.header))
		if got != c.want || !present || statusOf(t, err) != c.status {
			t.Errorf("%q: got %+v, %v, %v; want %+v, status %d", c.header, got, present, err, c.want, c.status)
		}
	}
}

func TestBasicAmongOtherSchemes(t *testing.T) {
	for _, headers := range [][]string{nil, {""}, {"Bearer a", "Bearer b"}, {`Digest realm="basic area", nc=1`}, {"Bearer xbasicYTpi"}, {`App Device="José"`}} {
		if _, present, err := Basic(basicRequest("", headers...)); present || err != nil {
			t.Errorf("%q: present %v, %v", headers, present, err)
		}
	}
	for _, headers := range [][]string{{"Bearer a", "basic YTpi"}, {"Basic YTpi", "Basic YTpi"}} {
		if _, present, err := Basic(basicRequest("", headers...)); !present || statusOf(t, err) != 400 {
			t.Errorf("%q: present %v, %v; want 400", headers, present, err)
		}
	}
}

func TestBasicWithCharset(t *testing.T) {
	for _, c := range []struct {
		charset, credential string
		status              int
	}{
		{"UTF-8", "é:x", 0}, {"iso-8859-1", "\xe9:x", 0},
		{"Shift_JIS", "a:x", 0}, {"windows-1251", "a:x", 0}, {"utf-16le", "a:x", 0}, {"binary", "a:x", 0},
		{"cp1252", "a:x", 0}, {"unknown-8bit", "a:x", 0}, {"ISO-2022-JP", "a:x", 0}, {"Windows-31J", "a:x", 0},
		{"windows-1252", "a:pä", 0}, {"koi8-r", "a:\x1b", 0},
		{"Shift_JIS", "é:x", 415}, {"cp1026", "a:x", 415}, {"hz", "a:x", 415},
		{"utf-7", "a:x", 415}, {"cp037", "a:x", 415}, {"unicode_escape", "a:x", 415}, {"gbk; charset=utf-7", "a:x", 415},
	} {
		_, _, err := Basic(basicRequest("text/plain; charset="+c.charset, "Basic "+encode(c.credential)))
		if got := statusOf(t, err); got != c.status {
			t.Errorf("%q in %s: status %d, want %d", c.credential, c.charset, got, c.status)
		}
	}
}

func TestBasicAllocatesOnlyTheName(t *testing.T) {
	for _, credential := range []string{"alice:pw", "Jos\xe9:pw", "alice:" + strings.Repeat("x", 4000)} {
		r := basicRequest("text/xml; charset=UTF-8", "Basic "+encode(credential))
		if n := testing.AllocsPerRun(10, func() { _, _, _ = Basic(r) }); n > 1 {
			t.Errorf("%.10q: %v allocations", credential, n)
		}
	}
}
