package login

import (
	"errors"
	"flag"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"pgregory.net/rapid"
)

// TestMain seeds the property test.
func TestMain(m *testing.M) {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.nofailfile": "true", "rapid.checks": "2000"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	os.Exit(m.Run())
}

func post(query, contentType, body string) *http.Request {
	r := httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body))
	r.URL.RawQuery = query
	if contentType != "" {
		r.Header.Set("Content-Type", contentType)
	}
	return r
}

func TestHas(t *testing.T) {
	rd := mustReader(t, []string{"auth"}, nil, 200)
	for _, c := range []struct {
		query, contentType, body string
		has                      bool
		status                   int
	}{
		{},
		{body: `{"note":"auth","x":{"auth":1}}`},
		{body: "author=a"},
		{query: "auth", has: true},
		{query: "%41uth=", body: strings.Repeat("x", 300), has: true},
		{body: "auth=", has: true},
		{body: "auth=a&auth=b", has: true},
		{body: `{"auth":{"username":"a","password":"b"}}`, has: true},
		{body: `{"\u0061uth":[]}`, has: true},
		{body: `{"auth":null}`, has: true},
		{contentType: multipartType, body: part(disposition+"name=auth", "") + lastDelimiter, has: true},
		{body: `{auth:1}`, status: 400},
		{body: strings.Repeat(" ", 300) + `{"auth":1}`, status: 413},
		{contentType: "application/json; charset=utf-7", body: "{}", status: 415},
	} {
		r := post(c.query, c.contentType, c.body)
		has, err := rd.Has(httptest.NewRecorder(), r)
		if has != c.has || statusOf(t, err) != c.status {
			t.Errorf("%+v: got %v, %v", c, has, err)
		}
		if left, _ := io.ReadAll(r.Body); string(left) != c.body {
			t.Errorf("%+v: the app would get %q", c, left)
		}
	}
}

// reachesApp reports whether the app would get the whole body of a request that is no attempt.
func reachesApp(t *testing.T, rd *Reader, r *http.Request, body string) bool {
	t.Helper()
	_, isAttempt, err := rd.ReadNamed(httptest.NewRecorder(), r)
	if statusOf(t, err) != 0 && !isAttempt {
		t.Fatalf("the error %v came with no attempt", err)
	}
	if isAttempt {
		return false
	}
	got, err := io.ReadAll(r.Body)
	if watched, ok := r.Body.(*Watched); ok && !errors.Is(watched.CutOff(), err) {
		t.Fatalf("the app got the error %v, and CutOff gives %v", err, watched.CutOff())
	}
	if !strings.HasPrefix(body, string(got)) || err == nil && len(got) < len(body) {
		t.Fatalf("the body was changed to %q", got)
	}
	return err == nil || int64(len(got)) == r.ContentLength
}

// eachDelivery sends a request under and over the limit, with and without a length, whole and byte by byte.
func eachDelivery(t *testing.T, c readCase, want bool) {
	t.Helper()
	if c.fields == nil {
		c.fields = []string{"user"}
	}
	for i := range 8 {
		r := post(c.query, c.contentType, c.body)
		if i&1 != 0 {
			r.ContentLength = -1
		}
		if i&2 != 0 {
			r.Body = io.NopCloser(iotest.OneByteReader(r.Body))
		}
		limit := int64(testLimit)
		if i&4 != 0 {
			limit = 1
		}
		if got := reachesApp(t, mustReader(t, c.fields, nil, limit), r, c.body); got != want {
			t.Errorf("%.200q, delivery %03b: reaches the app = %v", c.body, i, got)
		}
	}
}

func TestReadNamedFindsWhatReadFinds(t *testing.T) {
	for _, c := range slices.Concat(formCases, jsonCases, multipartCases()) {
		if strings.Contains(c.body, "--B") && c.contentType == "" {
			c.contentType = multipartType
		}
		want, err := c.read(t)
		if err != nil || want.Name == "" || c.header != nil || c.method != "" {
			continue
		}
		eachDelivery(t, c, false)
		if c.fields == nil {
			c.fields = []string{"user"}
		}
		got, isAttempt, err := mustReader(t, c.fields, c.only, testLimit).ReadNamed(httptest.NewRecorder(), post(c.query, c.contentType, c.body))
		if got != want || !isAttempt || err != nil {
			t.Errorf("%s: got %+v, %v, %v; want %+v", c.about, got, isAttempt, err, want)
		}
	}
}

func TestPaddingHidesNoLogin(t *testing.T) {
	pad := func(s string) string { return strings.Repeat(s, 3000) }
	file := part(disposition+`name="f"; filename="a"`, pad("x"))
	for _, body := range []string{
		"x=" + pad("x") + "&user=alice", "x=" + pad("x") + ";%55ser=alice", "x=1&user", pad("+") + "user=alice",
		"us" + pad("\u2003") + "er=alice", "user%00" + pad("x") + "=alice", "ｕｓｅｒ=alice", "\xa9{\"%75ser\"=alice",
		pad(" ") + `{"user":"alice"}`, `{"x":"` + pad(`\"`) + `","\u0075ser":"alice"}`, `[1,{"x":[{}],"user":"alice"}]`,
		`{"x":` + pad("[") + pad("]") + `,"user":"alice"}`, `{user:"alice"}`, `{'\x75ser':'alice'}`, `/* " */{"user":"alice"}`,
		`{"x":1,/* } */"user":"alice"}`, "\xff\xfe{\x00\"\x00u\x00s\x00e\x00r\x00\"\x00:\x001\x00}\x00",
		file + alicePart + lastDelimiter, strings.ReplaceAll(file+alicePart+lastDelimiter, "\r", ""),
	} {
		eachDelivery(t, readCase{body: body}, false)
	}
	eachDelivery(t, readCase{fields: []string{"a.b"}, body: `{"x":{"y":1},"a\u0000z":[{"b":"alice"}]}`}, false)
	for _, rest := range []string{
		alicePart, lastDelimiter + alicePart, strings.ReplaceAll(alicePart, "\r", ""),
		part(disposition+"name='user'", "a"), part(disposition+`name="x"; name="%75ser"`, "a"), part(disposition+`name*=utf-8''%75ser`, "a"),
		part(disposition+"na\r\nme=user", "a"), part(disposition+`name="\u\s\e\r"`, "a"), part(disposition+`name="=?utf-8?B?dXNlcg==?="`, "a"),
		part("X: "+pad("x")+"\r\n"+userHeader, "a"), part(disposition+`filename="user"`, "a"),
	} {
		eachDelivery(t, readCase{contentType: multipartType, body: file + rest + lastDelimiter}, false)
	}
	eachDelivery(t, readCase{contentType: multipartType, body: `{"user":"alice"}`}, false)
	eachDelivery(t, readCase{contentType: "text/plain; charset=utf-7", body: "+AHU-ser=alice"}, false)
}

func TestOtherPostsPass(t *testing.T) {
	for _, body := range []string{
		"", "a=1&username=x&b=user", `{"x":{"user":"alice"},"y":["user"],"z":"user"}`, `["user"]`, `{not json`, "# a heading", "-- a comment\nselect 1",
		"\x00\x00\x00 ftypisom", strings.Repeat("\x00", 5000), `{"a":1}{"b":2}`,
	} {
		eachDelivery(t, readCase{body: body}, true)
	}
	eachDelivery(t, readCase{contentType: "text/plain; charset=windows-1252", body: "caf\xe9"}, true)
	text := "&user=alice&\r\n--other\r\n" + userHeader + "\r\n\r\nalice\r\n" + `{"user":"alice"}`
	for _, header := range []string{
		disposition + `name="f"; filename="user"`, disposition + `name="user_id"`, disposition + `name="user photo"; filename="C:\a;b=c.txt"`,
		disposition + "name=f; filename*=utf-8''a\r\nContent-Type: text/plain; charset=utf-16\r\nContent-Transfer-Encoding: base64",
	} {
		eachDelivery(t, readCase{contentType: multipartType, body: strings.Repeat(part(header, text), 201) + lastDelimiter}, true)
	}
}

func TestScannerMissesNothingThatReadTakes(t *testing.T) {
	pieces := rapid.SampledFrom([]string{
		"user", "us", "er", "%75ser", `\u0075ser`, "a", "b", "=", "&", ";", "[", "]", "{", "}", `"`, ":", ",", "%", "%00", `\u0000`, " ", "\xa9", "é", "1",
		`{"user":`, `{"a":`, `"b":`, `"x"`, "--B\r\n", userHeader + "\r\n\r\n", "\r\n--B--",
	})
	rd := mustReader(t, []string{"user", "a.b"}, nil, testLimit)
	rapid.Check(t, func(t *rapid.T) {
		body := strings.Join(rapid.SliceOfN(pieces, 1, 10).Draw(t, "body"), "")
		f, s := newFindings(&rd.fields), newScanner(&rd.fields, "", "")
		s.write([]byte(body))
		s.end()
		if err := f.readBody([]byte(body), "", ""); err == nil && f.named && !s.named && s.err == nil {
			t.Fatalf("missed the field in %q", body)
		}
	})
}

type deadlineWriter struct {
	http.ResponseWriter
	unwrapped bool
}

func (w *deadlineWriter) Unwrap() http.ResponseWriter {
	w.unwrapped = true
	return w.ResponseWriter
}

func TestLargeBodyHasNoDeadlineAndBoundedMemory(t *testing.T) {
	rd := mustReader(t, []string{"user"}, nil, 100)
	for _, c := range [][3]string{
		{"", "", "_"}, {"", `{"`, "_"}, {"", `{"x":"`, "x"}, {"", "-", "-"}, {multipartType, part(disposition+"name=f", ""), "x"},
	} {
		w := &deadlineWriter{ResponseWriter: httptest.NewRecorder()}
		r := post("", c[0], c[1]+strings.Repeat(c[2], 256<<10))
		if _, isAttempt, _ := rd.ReadNamed(w, r); isAttempt || w.unwrapped {
			t.Fatalf("%q: attempt %v, deadline %v", c, isAttempt, w.unwrapped)
		}
		if _, err := io.Copy(io.Discard, r.Body); err != nil {
			t.Fatal(err)
		}
		s, held := r.Body.(*Watched).scanner, 0
		if s.form != nil {
			held += cap(s.form.whole.raw) + cap(s.form.piece.raw)
		}
		if s.json != nil {
			held += cap(s.json.raw) + cap(s.json.letters)
		}
		if s.parts != nil {
			held += cap(s.parts.rest) + cap(s.parts.tail)
		}
		if held > 32<<10 {
			t.Errorf("%q: holds %d bytes", c, held)
		}
	}
}
