package cli

import (
	"github.com/spf13/cobra"

	"github.com/caddyauthguard/caddy-authguard/internal/operate"
)

func (s *session) trust() *cobra.Command {
	cmd := s.inRealm(help{
		use: "trust <user>", short: "Print a one-time code that lets a user's browser past strangers' locks",
		long: "Prints a code for a user whom the preset strict refuses. They enter it under\n" +
			"\"This is my account\" on the refusal page, and then sign in with their password.\n" +
			"Give the name as they type it to sign in. Unlike `unlock`, this gives a\nguesser no fresh tries.",
		example: "trust alice\ntrust alice --for 1h",
	}, func(args []string) error {
		return post(s, "trust", args, func(c *operate.TrustCode) {
			s.out.line("Trust code for %s in realm %s, good for one browser until %s:", c.User, c.Realm, date(c.Expires))
			s.out.line("%s", c.Code)
		})
	})
	cmd.Flags().StringVar(&s.request.For, "for", "", "How long the code lasts (default 24h)")
	return cmd
}
