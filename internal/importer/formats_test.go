package importer

import (
	"fmt"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
)

const pskcSecret = "<Data><Secret><PlainValue>MTIzNDU2Nzg5MA==</PlainValue></Secret></Data>"

// pskc puts each HOTP key on a line of its own, from line 2.
func pskc(keys ...string) string {
	const start, end = `<KeyPackage><Key Algorithm="urn:ietf:params:xml:ns:keyprov:pskc:hotp">`, "</Key></KeyPackage>\n"
	return "<KeyContainer>\n" + start + strings.Join(keys, end+start) + end + "</KeyContainer>"
}

func (f *File) String() string {
	var lines []string
	for _, t := range f.Tokens {
		lines = append(lines, fmt.Sprintf("%s %s %q %d %d %s %d", t.User, t.Type, t.Secret, t.Digits, t.Period, t.Algorithm, t.Counter))
	}
	for _, n := range f.Notes {
		lines = append(lines, fmt.Sprintf("%d %s: %s", n.Line, n.User, n.Text))
	}
	return strings.Join(lines, "\n")
}

// otherTools gives what each sample holds.
func otherTools() map[string]string {
	const alice, jose = `alice totp "12345678901234567890" 6 30 SHA1 0` + "\n", `José totp "foobarbazquuxore" 8 60 SHA256 0`
	return map[string]string{
		"authelia.yml":     alice + jose,
		"authelia-uri.txt": alice + jose,
		"entra.csv": alice + `o'neil@example.com totp "foobarbazquuxore" 6 60 SHA1 0
2 : the column "serial number" was not used
2 : the column "manufacturer" was not used
2 : the column "model" was not used`,
		"google_authenticator": alice + "5 : the scratch codes were not used: the user can make recovery codes instead",
		"users.oath": alice + `José totp "foobarbazquuxore" 8 60 SHA1 0
carol hotp "12345678901234567890" 6 30 SHA1 8
dave hotp "foobarbazquuxore" 7 30 SHA1 7
3 José: the PIN was not used: the code is entered alone
6 : a token was left out: it is commented out`,
		"tokens.pskc": alice + jose + `
carol hotp "12345678901234567890" 6 30 SHA1 42
30 : the token was left out: it has no <UserId>`,
		"caddy-security.json": alice + jose + `
5 : passwords and email addresses were not used
5 alice: the token was left out: it is marked as disabled or expired
13 José: the token was left out: it is a security key, or of another type than totp
13 José: the token was left out: it is number 1 of several, and an account holds only the newest
21 carol: the user has no token`,
	}
}

func TestFilesOfOtherTools(t *testing.T) {
	for name, want := range otherTools() {
		o := options()
		if name == "google_authenticator" {
			o.User = "alice"
		}
		for _, e := range []encoding.Encoding{unicode.UTF8, unicode.UTF8BOM, charmap.Windows1252, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)} {
			for _, lineEnd := range []string{"\n", "\r\n"} {
				file, err := Parse([]byte(encode(t, e, strings.ReplaceAll(sample(t, name), "\n", lineEnd))), o)
				if err != nil || file.String() != want {
					t.Fatalf("%s in %v gave %v and\n%v\nwant\n%s", name, e, err, file, want)
				}
			}
		}
	}
}

func TestPastedFilesGiveTheSameTokens(t *testing.T) {
	for _, name := range []string{"authelia.yml", "authelia-uri.txt", "entra.csv", "users.oath", "tokens.pskc", "caddy-security.json"} {
		text := sample(t, name)
		copies := []string{"```text\n" + text + "```\n", "\x1b[1;32m" + strings.ReplaceAll(text, "\n", "\x1b[0m\n")}
		if strings.HasPrefix(name, "authelia") {
			copies = append(copies, strings.ReplaceAll(text, " ", "\u00a0"))
		}
		for _, pasted := range copies {
			file, err := Parse([]byte(pasted), options())
			if err != nil || !strings.HasPrefix(otherTools()[name], (&File{Tokens: file.Tokens}).String()) || len(file.Tokens) != strings.Count(otherTools()[name], " SHA") {
				t.Errorf("%.60q gave %v, %v", pasted, file, err)
			}
		}
	}
}

func TestAnInvalidTokenIsNamedAndLeftOut(t *testing.T) {
	var dead, live []string
	add := func(files *[]string, pairs string) {
		for pair := range strings.SplitSeq(pairs, ",") {
			name, value, _ := strings.Cut(pair, "=")
			*files = append(*files, fmt.Sprintf("user,secret,%s\na,$,%s\n", name, value), fmt.Sprintf(`{"a":{"secret":"$",%q:%q}}`, name, value))
		}
	}
	add(&dead, "revoked=true,locked=active,Disabled=Y,is_deleted=1.0,revoked_at=2026-01-05,date revoked=5 Jan,active=false,is_active=0,MFA enabled=no,"+
		"confirmed=f,status=Revoked,token status=lost,state=DISABLED,notes=stolen,expires=2026-05-31,Expiry date=2020-01-01 10:00")
	add(&live, "revoked=false,revoked=-,disabled=,revoked_at=NULL,disabled_at=0001-01-01T00:00:00Z,active=TRUE,enabled=1.0,status=Active,status=,"+
		"state=Ohio,password expired=yes,expires=2026-06-02,expires=never,notes=lost her badge")
	const owned = pskcSecret + "<UserId>a</UserId>"
	dead = append(dead, "otpauth://totp/a?secret=$&disabled=true",
		pskc(owned+"<Policy><ExpiryDate>2026-01-01T00:00:00Z</ExpiryDate></Policy>"),
		pskc(owned+"<Policy><StartDate>2027-01-01T00:00:00Z</StartDate></Policy>"),
		pskc(owned+"<Policy><KeyUsage>CR</KeyUsage></Policy>"),
		`{"users":[{"username":"a","disabled":true,"mfa_tokens":[{"type":"totp","secret":"$"}]}]}`,
		`{"users":[{"username":"a","mfa_tokens":[{"type":"totp","secret":"$","expired":true}]}]}`)
	live = append(live, "user,secret,status\na,MZXW6YTBOJRGC6TR,revoked\nb,$,revoked\na,$,active\n", "user,upn,secret\na,b,$\n",
		pskc(owned+"<Policy><ExpiryDate>2027-01-01T00:00:00Z</ExpiryDate><KeyUsage>OTP</KeyUsage></Policy>"))

	for tokens, files := range [][]string{dead, live} {
		for _, text := range files {
			file, err := Parse(badFile{text: text}.bytes(), options())
			if err != nil || len(file.Tokens) != tokens || tokens == 0 && file.Notes[0].User != "a" || tokens == 1 && file.Tokens[0].User != "a" {
				t.Errorf("%q gave %v, %v", text, file, err)
			}
		}
	}
}

func TestAGivenUser(t *testing.T) {
	o := options()
	o.User = "a"
	const google = "GEZDGNBVGY3TQOJQ\n\" TOTP_AUTH\n"
	for text, want := range map[string]string{
		pskc(pskcSecret):                  `a hotp "1234567890" 6 30 SHA1 0`,
		google + `" STEP_SIZE 60`:         `a totp "1234567890" 6 60 SHA1 0`,
		google + `" HOTP_COUNTER 5`:       `a hotp "1234567890" 6 30 SHA1 5`,
		google + `" OTP_DISABLED`:         "1 a: the token was left out: it is marked as disabled",
		secret + "\n\" WINDOW_SIZE 3":     "switched off",
		google + google:                   "line 3: expected an option",
		"user,secret\nb," + secret + "\n": "leave out --user",
	} {
		if file, err := Parse([]byte(text), o); !strings.Contains(fmt.Sprint(file, err), want) {
			t.Errorf("%q gave %v, %v; want %q", text, file, err, want)
		}
	}
}

func TestNotesShowNoSecret(t *testing.T) {
	for text, want := range map[string]string{
		"user,secret,$\na,$,x\n":                                                 "column 3 was not used",
		"user,secret,revoked\n$,a,1\nb,$,\n":                                     "2 : the token was left out",
		"#otpauth://totp/a?secret=$\notpauth://totp/b?secret=$":                  "1 : a token was left out",
		"otpauth://totp/a?secret=$\nSuccessfully exported 2 TOTP configurations": "exported 2 tokens, but the file has 1",
	} {
		file, err := Parse(badFile{text: text}.bytes(), options())
		if got := fmt.Sprint(file, err); !strings.Contains(got, want) || strings.Contains(got, secret) {
			t.Errorf("%q gave %s, want %q", text, got, want)
		}
	}
}
