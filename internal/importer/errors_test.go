package importer

import (
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
)

// In a badFile, $ stands for a valid secret.
type badFile struct{ text, line, cause string }

func badFiles(t testing.TB) []badFile {
	const head, wide = "user,secret\n", "user,secret,type,digits,period,algorithm,counter,email\n"
	utf16 := encode(t, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), head+"a,"+secret+"\n")
	return []badFile{
		{"", "", "no tokens"},
		{head, "", "no tokens"},
		{"{}", "", "no tokens"},
		{"PK\x03\x04", "", "workbook"},
		{"\xff\xfe\x00\x00", "", "UTF-32"},
		{utf16 + "b", "3", "broken UTF-16"},
		{head + "a,$\x00\n", "2", "NUL"},
		{head + "José,$\nZo\xeb,$\n", "3", "mixed encodings"},
		{head + "JosÃ©,$\n", "2", "wrong encoding"},
		{encode(t, charmap.Macintosh, head+"José,$\n"), "2", "save the file as UTF-8"},
		{encode(t, charmap.CodePage850, head+"José,$\n"), "2", "save the file as UTF-8"},
		{encode(t, charmap.Windows1251, head+"иван,$\n"), "2", "save the file as UTF-8"},
		{head + strings.Repeat(",", maxLineBytes+1), "2", "longer than"},

		{"a,$\n", "1", "expected a header"},
		{"a,$\n" + head + "b,$\n", "1", "expected a header"},
		{"name,secret\na,$\n", "2", "line 1 is not a header"},
		{"user,secret,Secret\n", "1", "columns 2 and 3"},
		{"user,secrte\n", "1", `looks like "secret"`},
		{"user,secret,digit\n", "1", `looks like "digits"`},
		{"user,secret,peroid\n", "1", `looks like "period"`},
		{"user,secret,Interval (s)\n", "1", `looks like "period"`},
		{"user,secret,algorihtn\n", "1", `looks like "algorithm"`},
		{"user,email,$\n", "1", "no secret column"},
		{head + "a,$,8\n", "2", "column 3 has a value"},
		{head + "\n\"a,$\nb,$\n", "3", "quote"},
		{"user,secret,notes\na,$,\"x\nb,$,y\"\n", "2", "runs on"},
		{head + "#a,$\n", "2", "comment"},
		{wide + "a,$", "2", "cut short"},

		{head + "$,alice\n", "2", "swapped"},
		{head + "a,JBSWY3DPEHPK3PX\n", "2", "10 to 128 bytes"},
		{head + "$,christopherjohnson\n", "2", "swapped"},
		{head + "a,\n", "2", "secret is missing"},
		{head + "a,$1\n", "2", "not Base32"},
		{head + "a,$A\n", "2", "too many or too few"},
		{head + "a," + strings.Repeat("Z", 208) + "\n", "2", "10 to 128 bytes"},
		{head + "a,3132333435363738393031323334353637383930\n", "2", "hexadecimal"},
		{head + "a,deadbeef234567abcdef2345\n", "2", "hexadecimal"},
		{head + "a,SGVsbGAhaGVsbGAhaGVsbGAh\n", "2", "Base64"},
		{head + ",$\n", "2", "user is empty"},
		{head + "a\x1b[2J,$\n", "2", "control character"},
		{head + "a\u202eb,$\n", "2", "control character"},
		{head + strings.Repeat("é", 129) + ",$\n", "2", "256 bytes"},
		{head + "a,$\nA,$\n", "3", "type totp on line 2"},
		{wide + "a,$,,,,,,a@example.com\na,$,hotp,,,,,b@example.com\n", "3", "another email address on line 2"},
		{wide + "a,$,$\n", "2", "type must be"},
		{wide + "a,$,email\n", "2", "no secret"},
		{wide + "a,$,,$\n", "2", "digits"},
		{wide + "a,$,,5\n", "2", "digits"},
		{wide + "a,$,,9\n", "2", "digits"},
		{wide + "a,$,,,0\n", "2", "period"},
		{wide + "a,$,,,301\n", "2", "period"},
		{wide + "a,$,,,,$\n", "2", "algorithm"},
		{wide + "a,$,,,,,0\n", "2", "not hotp"},
		{wide + "a,$,hotp,,,,1.000\n", "2", "counter"},
		{wide + "a,$,hotp,,,,1.23E+05\n", "2", "counter"},
		{wide + "a,$,,,,,,$\n", "2", "email"},

		{"otpauth://hotp/a?secret=$", "1", "needs a counter"},
		{"otpauth://totp/a?secret=$&counter=1", "1", "not hotp"},
		{"otpauth://totp/a?secret=$&secret=$", "1", "both give the secret"},
		{"otpauth://totp/a?secret=$&digts=8", "1", `looks like "digits"`},
		{"otpauth://totp/a?secret=$&encoder=steam", "1", "Steam"},
		{"otpauth://totp/a?secret=$%zz", "1", "%25"},
		{"otpauth://totp/a%e9?secret=$", "1", "wrong encoding"},
		{"otpauth://totp/x:y:a?secret=$", "1", "several colons"},
		{"otpauth://totp/x:?secret=$", "1", "user is empty"},
		{"otpauth://$/a", "1", "must start with"},
		{"otpauth://totp/a?secret=$ otpauth://totp/b?secret=$", "1", "two URIs"},
		{"otpauth://totp/a?secret=$\nb,$", "2", "expected an otpauth"},
		{"otpath://totp/a?secret=$\notpauth://totp/b?secret=$", "1", "otpauth://"},
		{"otpauth-migration://offline?data=$", "1", "Google Authenticator"},

		{`{"a":{"totp_secret":"$"},` + "\n" + `"a":{"totp_secret":"$","type":"hotp"}}`, "2", "key twice"},
		{`{"a":{"totp_secret":"$","totp_secret":"$"}}`, "1", "both give the secret"},
		{`{"a":{"totp_secret":"$","totp_cod_length":8}}`, "1", `looks like "digits"`},
		{"{\"a\":{\n\"totp_secret_encrypted\":\"$\"}}", "2", "encrypted"},
		{"{\"a\":{\n\"totp_secret\":\n$}}", "3", "not valid JSON"},
		{`{"a":{"totp_secret":"$"}`, "1", "cut short"},
		{`{"a":{"totp_secret":"$"}}` + "\n\n{}", "3", "more text"},
		{`{"a":"$"}`, "1", "expected JSON"},
		{`[{"user":"a","secret":"$"}]`, "1", "expected JSON"},
		{"// tokens\n{\n", "2", "must start the file"},

		{"user,secret,status\na,$,pending\n", "2", `"status" does not clearly say`},
		{"user,secret,revoked\na,$,✓\n", "2", `"revoked" does not clearly say`},
		{"user,secret,status\na,$,❌\n", "2", `"status" does not clearly say`},
		{"user,secret,status\na,$,active\nA,$,revoked\n", "2", "line 3 gives the same token as no longer valid"},
		{"otpauth://totp/a?secret=$&disabled=1\notpauth://totp/a?secret=$\n", "2", "line 1 gives the same token"},
		{"user,secret,active\na,$,\n", "2", `"active" does not clearly say`},
		{"user,secret,expires\na,$,01/02/2030\n", "2", "2030-12-31"},
		{"serial number,secret key\n1,$\n", "1", "CSV names no user"},
		{"upn,serial number,secret key\n,1,$\n", "2", "sign in with (read as Entra"},
		{"$\n\" TOTP_AUTH\n", "", "--user <name> (read as a .google_authenticator"},
		{"HOTP a - $\n", "1", "not hexadecimal"},
		{"HOTP/T30 a - 00\n", "1", "10 to 128 bytes"},
		{"HOTP a - 31323334353637383930\nMOTP b - $\n", "2", "expected a type"},
		{"totp_configurations:\n- username: a\n  secret: $\n", "2", "encrypted or damaged; make the file with `authelia"},
		{"totp_configurations:\n- username: a\n  secret: *$\n", "", "not valid YAML"},
		{"totp_configurations:\n- $\n", "2", "expected a list"},
		{"webauthn_credentials:\n- username: a\n", "1", "passkeys cannot"},
		{`{"users":[` + "\n" + `{"username":"a","mfa_tokens":[{"disabled":"$"}]}]}`, "2", "disabled has a value of the wrong type"},
		{`{"users":[{"username":"a"}`, "1", "cut short"},
		{pskc("<Data><Secret><EncryptedValue>$</EncryptedValue></Secret></Data>"), "2", "pskc2pskc from python-pskc (read as PSKC)"},
		{pskc(pskcSecret), "", "--user <name> (read as PSKC)"},
		{pskc(pskcSecret, pskcSecret), "", "add <UserId>"},
		{pskc("<$>"), "2", "not valid XML"},
		{pskc(pskcSecret + `<UserId>a</UserId><AlgorithmParameters><ResponseFormat Encoding="HEXADECIMAL"/></AlgorithmParameters>`), "2", "decimal"},
		{"-----BEGIN PGP MESSAGE-----\n", "", "gpg --decrypt"},
		{"\x8c\x0d\x04\x09\x03", "", "gpg --decrypt"},
		{"age-encryption.org/v1\n", "", "age --decrypt"},
		{"totp_configurations:\n- secret: ENC[AES256_GCM,data:$]\n", "", "sops decrypt"},
	}
}

func (f badFile) bytes() []byte {
	return []byte(strings.ReplaceAll(f.text, "$", secret))
}

func TestBadFileNamesLineAndCauseButNoSecret(t *testing.T) {
	for _, f := range badFiles(t) {
		tokens, err := parse(f.bytes())
		if err == nil || tokens != nil {
			t.Errorf("%.100q was accepted", f.text)
			continue
		}
		if message := err.Error(); !strings.Contains(message, f.cause) || leaks(err) ||
			f.line != "" && !strings.HasPrefix(message, "line "+f.line+": ") {
			t.Errorf("%.100q gave %q, want line %s and %q", f.text, message, f.line, f.cause)
		}
	}
}

func leaks(err error) bool {
	return strings.Contains(strings.ToUpper(err.Error()), secret[:5])
}

func TestOversizedFile(t *testing.T) {
	if _, err := parse(make([]byte, MaxSize+1)); err == nil || !strings.Contains(err.Error(), "64 MiB") {
		t.Errorf("got %v", err)
	}
}

func FuzzParse(f *testing.F) {
	for _, text := range resaved(f) {
		f.Add([]byte(text))
	}
	for name := range otherTools() {
		f.Add([]byte(sample(f, name)))
	}
	for _, file := range badFiles(f) {
		if len(file.text) < 1000 {
			f.Add(file.bytes())
		}
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		file, err := Parse(data, options())
		if (err == nil) != (file != nil && len(file.Tokens)+len(file.Notes) > 0) || err != nil && leaks(err) {
			t.Fatalf("%+v and error %v", file, err)
		}
		if err != nil {
			return
		}
		for _, k := range file.Tokens {
			usable := len(k.Secret) >= minSecretBytes && len(k.Secret) <= maxSecretBytes && k.Digits >= 6 && k.Digits <= 8 &&
				k.Period >= 1 && k.Period <= 300 && slices.Contains([]string{"SHA1", "SHA256", "SHA512"}, k.Algorithm)
			if k.Type == typeEmail {
				usable = k.Email != "" && k.Secret == nil
			}
			if !usable || k.Line < 1 || checkUser(k.User) != nil {
				t.Fatalf("accepted %+v", k)
			}
		}
	})
}
