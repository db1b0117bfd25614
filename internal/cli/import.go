package cli

import (
	"io"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/caddyauthguard/caddy-authguard/internal/importer"
	"github.com/caddyauthguard/caddy-authguard/internal/operate"
)

func (s *session) importTokens() *cobra.Command {
	var replace bool
	cmd := s.inRealm(help{
		use: "import <file>", short: "Add existing TOTP and HOTP tokens from a file",
		long: "Reads CSV with a header (user, secret, and optionally type, digits, period,\n" +
			"algorithm, counter, email), otpauth:// lines, or the JSON of caddy-postauth-2fa.\n" +
			"A file with any fault changes nothing. The limit is 64 MiB; - is standard input.",
		example: "import tokens.csv\nimport --realm shop --replace tokens.txt",
	}, func(args []string) error {
		query := s.realmQuery()
		if replace {
			query.Set("replace", "true")
		}
		return s.upload(args[0], importer.MaxSize, func(file io.Reader) error {
			_, err := show(s, http.MethodPost, "import", query, file, s.out.imported)
			return err
		})
	})
	cmd.Flags().BoolVar(&replace, "replace", false, "Replace all factors of users who are already enrolled, and end their sessions")
	return cmd
}

func (p *printer) imported(done *operate.Imported) {
	p.line("Realm %s: %s added, %d replaced, %d skipped.", done.Realm, plural(done.Added, "account"), done.Replaced, len(done.Skipped))
	if len(done.Skipped) == 0 {
		return
	}
	p.line("Already enrolled, and left as they are without --replace:")
	shown := done.Skipped[:min(len(done.Skipped), operate.DefaultLimit)]
	for _, name := range shown {
		p.line("  %s", name)
	}
	if more := len(done.Skipped) - len(shown); more > 0 {
		p.line("and %d more, which --json lists.", more)
	}
}
