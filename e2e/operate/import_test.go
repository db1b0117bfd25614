package operate_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/unicode/norm"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func TestOneListInEveryFormGivesTheSameCodes(t *testing.T) {
	t.Parallel()
	sample := func(kind string) string { return rig.ReadFile(t, rig.Path(t, "testdata/import/tokens."+kind)) }
	encode := func(e encoding.Encoding, text string) string {
		encoded, err := e.NewEncoder().String(text)
		rig.Must(t, err)
		return encoded
	}
	csv := sample("csv")
	header, rows, _ := strings.Cut(csv, "\n")
	windows := func(separator string) string { return strings.NewReplacer(",", separator, "\n", "\r\n").Replace(csv) }
	untidy := strings.NewReplacer("JBSWY3DPEHPK3PXP", "jbsw y3dp ehpk 3pxp", "XQ33SMU", "XQ33SMU======", "\n", "\n\n,,,,,,,\n")
	forms := map[string]string{
		"csv": csv, "otpauth": sample("txt"), "json": sample("json"),
		"bom":        "\uFEFF" + windows(","),
		"utf16le":    encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), windows("\t")),
		"utf16be":    encode(unicode.UTF16(unicode.BigEndian, unicode.UseBOM), sample("json")),
		"cp1252":     encode(charmap.Windows1252, windows(";")),
		"decomposed": norm.NFD.String(csv),
		"untidy":     "Tokens of the sales team\n\n" + strings.ToUpper(header) + "\n" + untidy.Replace(rows),
	}

	const realm = "realm {header.Form} *.form"
	s := start(t, site{throttle: realm, gate: realm})
	for form, content := range forms {
		matches(t, s.Operate("import", "--realm", form+".form", s.WriteFile(form, content)), "4 accounts added, 0 replaced, 0 skipped")
		totp := func(query string) string { return rig.NewAuthenticator(t, "otpauth://totp/x?secret="+query).Code(0) }
		for user, code := range map[string]string{
			"alice":      totp("JBSWY3DPEHPK3PXP"),
			"José":       totp(tokenSecret + "&digits=8"),
			"Zoë Müller": totp("MZXW6YTBOJRGC6TROV2XQ33SMU&period=60&algorithm=SHA256"),
			"françois":   hotpCode(t, tokenSecret, 42),
		} {
			client := s.as(user).With("Form", form+".form")
			client.Verify("/", code).Want(200)
			client.Get("/").Want(200, "the app")
		}
	}
}

func TestTokensOfOtherToolsSignIn(t *testing.T) {
	t.Parallel()
	const realm = "realm {header.Form} *.form"
	s := start(t, site{throttle: realm, gate: realm})
	for i, c := range []struct{ file, says string }{
		{"authelia.yml", "Read as Authelia"}, {"authelia-uri.txt", "2 accounts added"}, {"entra.csv", `"serial number" was not used`},
		{"google_authenticator", "scratch codes"}, {"users.oath", "line 3, José: the PIN"}, {"tokens.pskc", "no <UserId>"},
		{"caddy-security.json", "^ carol$"},
	} {
		form := fmt.Sprint(i, ".form")
		args := []string{"import", "--realm", form, rig.Path(t, "testdata/import/"+c.file)}
		if c.file == "google_authenticator" {
			s.OperateFails("names no user", args...)
			args = append(args, "--user", "Alice")
		}
		if i == 0 {
			matches(t, s.Operate(append(args, "--dry-run")...), "^Dry run", "2 accounts added")
			matches(t, s.Operate("users"), "No accounts")
		}
		matches(t, s.Operate(args...), c.says)
		alice := s.as("alice").With("Form", form)
		alice.Verify("/", rig.NewAuthenticator(t, "otpauth://totp/x?secret="+tokenSecret).Code(0)).Want(200)
		alice.Get("/").Want(200, "the app")
	}
}

func TestReplacingTakesAFlag(t *testing.T) {
	t.Parallel()
	s := start(t, site{})
	alice := s.as("alice")
	phone := alice.Enrol("/")
	file := s.WriteFile("tokens.csv", "user,secret,type\nAlice,"+tokenSecret+",hotp\nbob,"+tokenSecret+",hotp\n")

	matches(t, s.Operate("import", file), "1 account added, 0 replaced, 1 skipped", "^ alice$")
	alice.Get("/").Want(200)
	s.as("bob").Verify("/", hotpCode(t, tokenSecret, 0)).Want(200)

	matches(t, s.Operate("import", "--replace", file), "2 replaced")
	alice.Verify("/", phone.Code(1)).Want(403)
	alice.Verify("/", hotpCode(t, tokenSecret, 0)).Want(200)
	s.as("bob").Verify("/", hotpCode(t, tokenSecret, 0)).Want(403)

	addressOnly := s.WriteFile("addresses.csv", "user,secret,email\nalice,,alice@example.com\n")
	matches(t, s.Operate("import", "--replace", addressOnly), "0 replaced, 1 skipped", "no gate of this realm mails codes")
	lacks(t, s.as("alice").Get("/").Want(403).Body, "enroll_required")

	s.Operate("reset", "bob")
	matches(t, s.Operate("import", file), "0 accounts added", "^ bob$", "--revive")
	matches(t, s.Operate("import", "--revive", file), "1 account added")
	s.as("bob").Verify("/", hotpCode(t, tokenSecret, 1)).Want(200)
}

func TestBadImportChangesNothing(t *testing.T) {
	t.Parallel()
	s := start(t, site{})
	const good = "user,secret\nalice," + tokenSecret + "\n"
	var printed string
	for content, message := range map[string]string{
		good + "bob,GEZDGNBV1Y3TQOJQ\n":          "line 3",
		good + "ALICE,GEZDGNBVGY3TQOJQ\n":        "on line 2",
		"alice," + tokenSecret + "\n":            "header",
		"user,secret\n" + tokenSecret + ",bob\n": "swapped",
		"":                                       "nothing was imported",
	} {
		printed += s.OperateFails(message, "import", s.WriteFile("bad", content)).Stderr
	}
	lacks(t, printed+s.Output(), "GEZDGNBV")

	huge := s.WriteFile("huge", good)
	rig.Must(t, os.Truncate(huge, 65<<20))
	s.OperateFails("larger than the limit of 64 MiB", "import", huge)
	piped := s.Command("authguard", "import", "-")
	piped.Stdin = strings.NewReader(good + strings.Repeat("\n", 64<<20))
	matches(t, rig.Run(t, piped).Stderr, "up to 64 MiB")
	s.OperateFails("no such file", "import", "missing.csv")
	matches(t, s.Operate("users"), "No accounts")
}

func TestManyAccountsGiveOneLineAndShortListings(t *testing.T) {
	t.Parallel()
	s := start(t, site{})
	var list strings.Builder
	for i := range 2500 {
		fmt.Fprintf(&list, "otpauth://totp/user%04d?secret=%s\n", i, tokenSecret)
	}
	file := s.WriteFile("tokens.txt", list.String())
	s.Operate("import", file)
	matches(t, s.Operate("import", file), "2500 skipped", "and 2400 more")
	if lines := s.Log("account_changed"); len(lines) != 1 || lines[0].Int("count") != 2500 {
		t.Errorf("audited as %.500s", fmt.Sprint(lines))
	}
	page := s.Operate("users", "--page", "2")
	matches(t, page, "user0100", "user0199", "Page 2 of 25, with 2500 accounts")
	lacks(t, page, "user0099", "user0200")
}
