package login

import (
	"encoding/json"
	"io"
	"mime"
	"mime/multipart"
	"net/url"
	"strings"
	"testing"
	"unicode/utf8"
)

// agree fails if Read accepts c but misses a name that another parser found.
func agree(t *testing.T, c readCase, names ...string) {
	t.Helper()
	got, err := c.read(t)
	if statusOf(t, err) != 0 {
		return
	}
	if !utf8.ValidString(got.Name) {
		t.Errorf("the name %q is not UTF-8", got.Name)
	}
	for _, name := range names {
		if name != "" && text([]byte(name)) != got.Name {
			t.Errorf("we read %q where the standard library reads %q", got.Name, name)
		}
	}
}

func FuzzForm(f *testing.F) {
	for _, c := range append(formCases, jsonCases...) {
		f.Add(c.query, c.body)
	}
	f.Fuzz(func(t *testing.T, query, body string) {
		// Apps use what ParseQuery returns beside an error.
		inQuery, _ := url.ParseQuery(query)
		inBody, _ := url.ParseQuery(body)
		agree(t, readCase{query: query, body: body}, append(inQuery["user"], inBody["user"]...)...)
	})
}

func FuzzJSON(f *testing.F) {
	for _, c := range jsonCases {
		f.Add(c.body)
	}
	f.Fuzz(func(t *testing.T, body string) {
		var login struct {
			User string
			A    struct{ B string }
		}
		// Go reads invalid UTF-8 as U+FFFD, and we as Latin-1.
		if utf8.ValidString(body) {
			_ = json.NewDecoder(strings.NewReader(body)).Decode(&login)
		}
		agree(t, readCase{fields: []string{"user", "a.b"}, body: body}, login.User, login.A.B)
	})
}

func FuzzMultipart(f *testing.F) {
	for _, c := range multipartCases() {
		if len(c.body) < 1000 {
			f.Add(c.contentType, c.body)
		}
	}
	f.Add(`multipart/mixed; charset=utf-8; boundary="B"`, alicePart+lastDelimiter)
	f.Add("", alicePart+lastDelimiter)
	f.Fuzz(func(t *testing.T, contentType, body string) {
		var names []string
		_, parameters, _ := mime.ParseMediaType(contentType)
		parts := multipart.NewReader(strings.NewReader(body), parameters["boundary"])
		for p, err := parts.NextPart(); err == nil; p, err = parts.NextPart() {
			if value, err := io.ReadAll(p); err == nil && p.FormName() == "user" {
				names = append(names, string(value))
			}
		}
		agree(t, readCase{contentType: contentType, body: body}, names...)
	})
}

func FuzzBasic(f *testing.F) {
	for _, c := range basicCases {
		f.Add(c.header, "text/plain; charset=utf-8")
	}
	f.Fuzz(func(t *testing.T, header, contentType string) {
		r := basicRequest(contentType, header)
		got, present, err := Basic(r)
		if statusOf(t, err) != 0 {
			return
		}
		name, password, ok := r.BasicAuth()
		if ok && (!present || got.Name != text([]byte(name))) {
			t.Errorf("we read %q where net/http reads %q", got.Name, name)
		}
		if canonical := ok && header == "Basic "+encode(name+":"+password); got.Proves != canonical {
			t.Errorf("Proves is %v for %q", got.Proves, header)
		}
	})
}
