package login

import (
	"strings"
	"testing"
)

var jsonCases = []readCase{
	{about: "plain", body: `{"user":"alice","pw":"x"}`, name: "alice"},
	{about: "lying type", contentType: "application/x-www-form-urlencoded", body: `{"user":"alice"}`, name: "alice"},
	{about: "spaced", body: "\ufeff\x0b\r\n { \"n\" : -1.5e+3 ,\t\"user\" : \"alice\" }", name: "alice"},
	{about: "escapes", body: `{"\u0075ser":"\"\\\/\t\u00e9\ud83d\ude00\ud83d\u0041"}`, name: "\"\\/\té😀\ufffdA"},
	{about: "Latin-1", body: "{\"user\":\"Jos\xe9\"}", name: "José"},
	{about: "Latin-1 with an escape", body: "{\"user\":\"\xe9\\u00e9\"}", name: "éé"},
	{about: "long s", body: `{"UſER":"alice"}`, name: "alice"},
	{about: "cut at NUL", body: `{"user\u0000x":"alice"}`, name: "alice"},
	{about: "parent cut at NUL", fields: []string{"a.b"}, body: `{"a\u0000x":{"b":"alice"}}`, name: "alice"},
	{about: "duplicate", body: `{"user":"alice","user":"alice"}`, name: "alice"},
	{about: "two names", body: `{"user":"alice","USER":"bob"}`, status: 400},
	{about: "junk after", body: `{"user":"alice"}{"user":"bob"`, name: "alice"},
	{about: "nested", fields: []string{"a.b"}, body: `{"a":{"c":1,"b":"alice"},"b":"x"}`, name: "alice"},
	{about: "dotted key", fields: []string{"a[b]"}, body: `{"a.b":"alice"}`, name: "alice"},
	{about: "elsewhere", body: `{"device":{"user":"bob"},"x":"user"}`},
	{about: "null", body: `{"user":null}`},
	{about: "integer", body: `{"user":-120}`, name: "-120"},
	{about: "minus zero", body: `{"user":-0}`, status: 400},
	{about: "fraction", body: `{"user":1.0}`, status: 400},
	{about: "exponent", body: `{"user":1E2}`, status: 400},
	{about: "bool", body: `{"user":true}`, status: 400},
	{about: "array", body: `{"user":["alice"]}`, status: 400},
	{about: "object", body: `{"user":{"$ne":""}}`, status: 400},
	{about: "object on the way", fields: nested, body: `{"user":{"name":"alice","pw":"x"}}`, name: "alice"},
	{about: "object that leads nowhere", fields: nested, body: `{"user":{"$ne":"","name":null}}`, status: 400},
	{about: "in an array", body: `[[{"user":"alice"}],1]`, name: "alice"},
	{about: "batch", body: `[{"user":"alice","pw":"1"},{"user":"alice","pw":"2"}]`, status: 400},
	{about: "NaN", body: `{"x":NaN,"user":"alice"}`, status: 400},
	{about: "comment", body: `/**/{"user":"alice"}`, status: 400},
	{about: "hash comment", body: "#\n{\"user\":\"alice\"}", status: 400},
	{about: "trailing comma", body: `{"user":"alice",}`, status: 400},
	{about: "cut short", body: `{"user":"alice\`, status: 400},
	{about: "depth 32", body: strings.Repeat("[", 31) + `{"user":"a[[["}` + strings.Repeat("]", 31), name: "a[[["},
	{about: "depth 33", body: strings.Repeat("[", 33) + strings.Repeat("]", 33), status: 400},
	{about: "equals sign first", body: `{"user":"=a"}`, name: "=a"},
	{about: "form marks in password", body: `{"user":"alice","pw":"a=b&c;user","x":"="}`, name: "alice"},
	{about: "also a form", body: `{"user":"junk","x":"&user=alice&"}`, status: 400},
	{about: "also a PHP form", body: `{"user":"junk","x":"&user%00","y":"=alice&"}`, status: 400},
	{about: "form after", body: `{}&user=alice`, name: "alice", unproven: true},
	{about: "form inside a value", body: `{"code":"&user=alice&","code":"1"}`, name: "alice", unproven: true},
	{about: "sent as a form", contentType: "application/x-www-form-urlencoded", body: `{"user":"alice"}`, name: "alice"},
	{about: "a form too", contentType: "application/x-www-form-urlencoded", body: `{"user":"alice","x":"&code=1&"}`, name: "alice", unproven: true},
}

func TestJSON(t *testing.T) { runCases(t, jsonCases) }
