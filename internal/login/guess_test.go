package login

import (
	"net/http/httptest"
	"strings"
	"testing"
)

func guessOf(t *testing.T, c readCase) Guess {
	t.Helper()
	rd := mustReader(t, []string{"user"}, nil, testLimit)
	if err := rd.ReadPasswords([]string{"pw"}, []string{"_csrf"}); err != nil {
		t.Fatal(err)
	}
	l, err := rd.Read(httptest.NewRecorder(), post(c.query, c.contentType, c.body))
	if err != nil {
		t.Fatalf("%q: %v", c.body, err)
	}
	return *l.Guess
}

func TestPassword(t *testing.T) {
	for body, want := range map[string]Guess{
		"user=a&pw=x%20y":             {Password: "x y"},
		`{"user":"a","pw":"\u0078="}`: {Password: "x="},
		"user=a":                      {},
		"user=a&pw=":                  {},
		"user=a&pw=x&pw=x":            {Doubled: true},
		"user=a&pw=x&PW[]=":           {Doubled: true},
		"user=a&pw=x;y":               {Doubled: true},
		`{"user":"a","pw":["x","y"]}`: {Doubled: true},
		`{"pw":"x","z":"&pw=y&"}`:     {Doubled: true},
		alicePart + part(disposition+"name=pw", "x") + lastDelimiter: {Password: "x"},
	} {
		if got := guessOf(t, readCase{body: body}); got.Password != want.Password || got.Doubled != want.Doubled {
			t.Errorf("%q: got %q, doubled %v", body, got.Password, got.Doubled)
		}
	}
	if got := guessOf(t, readCase{query: "pw=y", body: "pw=x"}); !got.Doubled {
		t.Error("a password in both the query and the body is not doubled")
	}
}

func TestDigest(t *testing.T) {
	parts := alicePart + part(disposition+"name=pw", "x") + part(disposition+"name=_csrf", "t@") + lastDelimiter
	// Each is read with two values in place of the "@".
	for _, c := range []struct {
		readCase
		same bool
	}{
		{readCase{body: "user=a&pw=x&_csrf=t%3A@"}, true},
		{readCase{query: "_csrf=@", body: "user=a&pw=x"}, true},
		{readCase{body: `{"user":"a", "_csrf": "t@","pw":"x"}`}, true},
		{readCase{contentType: multipartType, body: parts}, true},
		{readCase{contentType: multipartType + "@", body: strings.ReplaceAll(parts, "--B", "--B@")}, true},
		{readCase{body: "user=a&pw=@"}, false},
		{readCase{body: "user=@&pw=x"}, false},
		{readCase{body: "user=a&pw=x&otp=@"}, false},
		{readCase{query: "otp=@", body: "user=a&pw=x"}, false},
		{readCase{contentType: "text/@", body: "user=a&pw=x"}, false},
		{readCase{body: "user=a&pw=x&CSRF=@"}, false},
		{readCase{body: "user=a&pw=x&_csrf=t;otp=@"}, false},
		{readCase{body: `{"pw":"x","_csrf":"&otp=@&"}`}, false},
		{readCase{body: `{"pw":"x","y":{"_csrf":"@"}}`}, false},
		{readCase{body: `{"pw":"x","y":"_csrf","@":1}`}, false},
		{readCase{body: `{"y":"&pw=","_csrf":"@"}`}, false},
		{readCase{contentType: multipartType, body: strings.Replace(parts, "_csrf", "otp", 1)}, false},
	} {
		with := func(s string) Guess {
			put := strings.NewReplacer("@", s).Replace
			return guessOf(t, readCase{query: put(c.query), contentType: put(c.contentType), body: put(c.body)})
		}
		if same := with("1").Digest == with("22").Digest; same != c.same {
			t.Errorf("%q %q: same digest = %v", c.query, c.body, same)
		}
	}
}

func TestAFieldHasOneUse(t *testing.T) {
	for _, c := range [][2]string{{"User", "t"}, {"pw", "user"}, {"pw", "pw[]"}, {"pw", "kind"}, {"_", "t"}, {"pw", ""}} {
		rd := mustReader(t, []string{"user"}, []Only{{"kind", []string{"a"}}}, testLimit)
		if rd.ReadPasswords(c[:1], c[1:]) == nil {
			t.Errorf("password and CSRF fields %q were accepted", c)
		}
	}
}

func TestBasicPassword(t *testing.T) {
	for header, want := range map[string]string{
		"Basic " + encode("a:b:c"): "b:c", "basic\t" + strings.TrimRight(encode("a:\xe9e"), "="): "ée",
		"Basic " + encode("a"): "", "Bearer " + encode("a:b"): "", "": "",
	} {
		if got := BasicPassword(basicRequest("", header)); got != want {
			t.Errorf("%q: got %q, want %q", header, got, want)
		}
	}
}
