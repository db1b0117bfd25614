package importer

import (
	"encoding/base32"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
)

const secret = "JBSWY3DPEHPK3PXP"

func options() Options {
	return Options{Fold: strings.ToLower, Now: time.Date(2026, 6, 1, 0, 0, 0, 0, time.UTC)}
}

func parse(data []byte) ([]Token, error) {
	file, err := Parse(data, options())
	if err != nil {
		return nil, err
	}
	return file.Tokens, nil
}

func sample(t testing.TB, name string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join("..", "..", "testdata", "import", name))
	if err != nil {
		t.Fatal(err)
	}
	return unixLines(string(data))
}

func sampleTokens() []Token {
	rfc := []byte("12345678901234567890")
	return []Token{
		{User: "alice", Type: "totp", Secret: []byte("Hello!\xde\xad\xbe\xef"), Digits: 6, Period: 30, Algorithm: "SHA1", Email: "alice@example.com"},
		{User: "José", Type: "totp", Secret: rfc, Digits: 8, Period: 30, Algorithm: "SHA1"},
		{User: "Zoë Müller", Type: "totp", Secret: []byte("foobarbazquuxore"), Digits: 6, Period: 60, Algorithm: "SHA256"},
		{User: "françois", Type: "hotp", Secret: rfc, Digits: 6, Period: 30, Algorithm: "SHA1", Counter: 42},
	}
}

func encode(t testing.TB, e encoding.Encoding, text string) string {
	t.Helper()
	out, err := e.NewEncoder().String(text)
	if err != nil {
		t.Fatal(err)
	}
	return out
}

// resaved returns the sample list in each layout that people give it.
func resaved(t testing.TB) map[string]string {
	csv, uris, json := sample(t, "tokens.csv"), sample(t, "tokens.txt"), sample(t, "tokens.json")
	header, rows, _ := strings.Cut(csv, "\n")
	replace := strings.ReplaceAll
	files := map[string]string{
		"csv": csv, "otpauth": uris, "json": json,
		"semicolons":       replace(csv, ",", ";"),
		"tabs":             replace(csv, ",", "\t"),
		"sep line":         "sep=|\n" + replace(csv, ",", "|"),
		"title":            "Tokens, exported in 2026,,\n\n,,,\n" + replace(csv, "\n", "\n\n,,,,\n"),
		"header case":      replace(strings.ToUpper(header), "EMAIL", "E-Mail") + "\n" + rows,
		"quoted":           `"` + strings.TrimSuffix(replace(replace(csv, ",", `","`), "\n", "\"\n\""), `"`),
		"padded cells":     replace(csv, ",", " ,\u00a0"),
		"empty columns":    replace(csv, "\n", ",,,\n"),
		"short rows":       regexp.MustCompile(`,+\n`).ReplaceAllString(csv, "\n"),
		"no last line end": strings.TrimSuffix(csv, "\n"),
		"other columns":    "notes," + strings.TrimSuffix(replace(csv, "\n", "\n\"a, \"\"b\"\"\nc\","), "\"a, \"\"b\"\"\nc\","),
		"joined files":     replace(csv, "José", "# second part\n"+header+"\nJosé"),
		"other spellings":  strings.NewReplacer(",8,", ",8.0,", ",60,", ",60s,", "SHA256", "hmac-sha-256", "hotp", "HOTP").Replace(csv),
		"otpauth title":    "Our tokens\n\n" + replace(uris, "\n", "\n\n# next\n"),
		"otpauth in cells": `"` + strings.TrimSuffix(replace(uris, "\n", "\";;\n\""), `"`),
		"otpauth in html":  replace(uris, "&", "&amp;"),
	}
	secrets := regexp.MustCompile(`[A-Z2-7]{16,}`)
	grouped := func(by string) func(string) string {
		return func(s string) string { return regexp.MustCompile(`.{4}\B`).ReplaceAllString(s, "$0"+by) }
	}
	for _, form := range []string{"csv", "otpauth", "json"} {
		for name, respell := range map[string]func(string) string{
			"lower": strings.ToLower, "spaced": grouped(" "), "non-breaking": grouped("\u00a0"), "dashed": grouped("-"),
			"padded": func(s string) string { return s + strings.Repeat("=", -len(s)&7) },
		} {
			files[form+" secrets "+name] = secrets.ReplaceAllStringFunc(files[form], respell)
		}
	}
	return files
}

func TestEveryWayOfSavingGivesTheSameTokens(t *testing.T) {
	encodings := map[string]encoding.Encoding{
		"UTF-8": unicode.UTF8, "UTF-8 BOM": unicode.UTF8BOM, "Windows-1252": charmap.Windows1252,
		"UTF-16LE BOM": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE BOM": unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16LE":     unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE":     unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
	}
	for name, text := range resaved(t) {
		t.Run(name, func(t *testing.T) {
			for charset, e := range encodings {
				for _, lineEnd := range []string{"\n", "\r\n", "\r"} {
					got, err := parse([]byte(encode(t, e, strings.ReplaceAll(text, "\n", lineEnd))))
					for i := range got {
						got[i].Line = 0
					}
					if err != nil || !reflect.DeepEqual(got, sampleTokens()) {
						t.Fatalf("%s with %q: got %+v, %v", charset, lineEnd, got, err)
					}
				}
			}
		})
	}
}

func TestAcceptedFiles(t *testing.T) {
	for file, want := range map[string]string{
		"Title\r\rsecret,user\r\r$,a\r":                                       "5 a totp;",
		"user,secret,type\na,$,totp\nA,$,hotp\n":                              "2 a totp;3 A hotp;",
		"user,secret,email\na,,a@example.com\na,$,A@example.com\n":            "2 a email;3 a totp;",
		"username,email\na,a@example.com\n":                                   "2 a email;",
		"user,secret,country,issuer,user id\n\"Doe, J\",$,NL,x,7\n":           "2 Doe, J totp;",
		"user,secret\nchristopherjohnsonsr72,abcdefghijklmnop\n":              "2 christopherjohnsonsr72 totp;",
		"user,secret\na," + strings.Repeat("Z", 205) + "\n":                   "2 a totp;",
		"\notpauth://hotp/a+b@example.com?secret=$&counter=0&image=x":         "2 a+b@example.com hotp;",
		"OTPAUTH://TOTP/host:8443:a?issuer=host:8443&secret=$":                "1 a totp;",
		"\n{\"a\":\n{\"totp_secret\":\"$\"},\n\"b\":{\"totp_secret\":\"$\"}}": "2 a totp;4 b totp;",

		`{"a":{"totp_secret":"$","totp_secret_encrypted":"","totp_code_length":0}}`: "1 a totp;",
	} {
		tokens, err := parse([]byte(strings.ReplaceAll(file, "$", secret)))
		got := ""
		for _, token := range tokens {
			got += fmt.Sprintf("%d %s %s;", token.Line, token.User, token.Type)
		}
		if err != nil || got != want {
			t.Errorf("%q gave %q, %v; want %q", file, got, err, want)
		}
	}
}

func BenchmarkParse(b *testing.B) {
	for _, form := range []struct{ name, start, row, end string }{
		{"csv", "user,secret,email\n", "user%[1]d,%[2]s,user%[1]d@example.com\n", ""},
		{"otpauth", "", "otpauth://totp/Example:user%d?secret=%s&issuer=Example\n", ""},
		{"json", "{", `"user%d": {"totp_secret": "%s", "totp_code_length": 6},` + "\n", `"last": {"totp_secret": "` + secret + `"}}`},
	} {
		for _, n := range []int{10_000, 100_000} {
			b.Run(fmt.Sprintf("%s/%d", form.name, n), func(b *testing.B) {
				data := []byte(form.start)
				for i := range n {
					data = fmt.Appendf(data, form.row, i, base32.StdEncoding.EncodeToString(fmt.Appendf(nil, "%020d", i)))
				}
				data = append(data, form.end...)
				for b.Loop() {
					if tokens, err := parse(data); err != nil || len(tokens) < n {
						b.Fatal(len(tokens), err)
					}
				}
			})
		}
	}
}
