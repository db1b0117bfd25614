package cli

import (
	"fmt"
	"io"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/caddyauthguard/caddy-authguard/internal/importer"
	"github.com/caddyauthguard/caddy-authguard/internal/operate"
)

func (s *session) importTokens() *cobra.Command {
	var o operate.ImportOptions
	cmd := s.inRealm(help{
		use: "import <file>", short: "Add existing TOTP and HOTP tokens from a file",
		long: "Tells the format by the content: CSV with a header (user, secret, and optionally\n" +
			"type, digits, period, algorithm, counter, email), otpauth:// lines, Authelia's\n" +
			"exports, Entra's and Token2's CSV, .google_authenticator, users.oath, PSKC,\n" +
			"caddy-security's users.json, or the JSON of caddy-postauth-2fa.\n" +
			"A file with any fault changes nothing. The limit is 64 MiB; - is standard input.",
		example: "import --dry-run tokens.csv\nimport --realm shop --replace tokens.txt\nimport --user alice /home/alice/.google_authenticator",
	}, func(args []string) error {
		route, query := "import", s.realmQuery()
		if o.DryRun {
			route = "import-dry-run"
		}
		if o.User != "" {
			query.Set("user", o.User)
		}
		for name, set := range map[string]bool{"replace": o.Replace, "revive": o.Revive} {
			if set {
				query.Set(name, "true")
			}
		}
		return s.upload(args[0], importer.MaxSize, func(file io.Reader) error {
			_, err := show(s, http.MethodPost, route, query, file, s.out.imported)
			return err
		})
	})
	flags := cmd.Flags()
	flags.BoolVar(&o.DryRun, "dry-run", false, "Say what would happen, and change nothing")
	flags.BoolVar(&o.Replace, "replace", false, "Replace all factors of users who are already enrolled, and end their sessions")
	flags.BoolVar(&o.Revive, "revive", false, "Also import tokens that were removed from their accounts, as by a reset")
	flags.StringVar(&o.User, "user", "", "Whose token it is, for a file that names nobody")
	return cmd
}

func (p *printer) imported(done *operate.Imported) {
	if done.DryRun {
		p.line("Dry run: nothing was changed. An import would do this.")
	}
	if done.Format != "" { // an older Caddy does not say
		p.line("Read as %s.", done.Format)
	}
	p.line("Realm %s: %s added, %d replaced, %d skipped.", done.Realm, plural(done.Added, "account"), done.Replaced, len(done.Skipped))
	p.importList("Already enrolled, and left as they are (--replace takes a usable token in place of theirs):", done.Skipped)
	p.importList("Still not enrolled. Under `enroll self` a password alone can enrol them, unless you invite or suspend them:", done.Unenrolled)
	var notes []string
	for _, note := range done.Notes {
		where := fmt.Sprint("line ", note.Line)
		if note.User != "" {
			where += ", " + note.User
		}
		notes = append(notes, where+": "+note.Text)
	}
	p.importList("Notes on the file:", notes)
}

func (p *printer) importList(heading string, items []string) {
	if len(items) == 0 {
		return
	}
	p.line("%s", heading)
	shown := items[:min(len(items), operate.DefaultLimit)]
	for _, item := range shown {
		p.line("  %s", item)
	}
	if more := len(items) - len(shown); more > 0 {
		p.line("and %d more, which --json lists.", more)
	}
}
