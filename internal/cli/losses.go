package cli

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/caddyauthguard/caddy-authguard/internal/operate"
)

func (s *session) startAfresh() *cobra.Command {
	cmd := s.inRealm(help{
		use: "start-afresh", short: "Accept that accounts are lost, and let their users enrol anew",
		long: "While the store lacks accounts that a realm had, no one enrols there with a\n" +
			"password alone. `restore` is the way out; with no backup, this accepts the loss,\n" +
			"in one realm or in all. Every user whose account is gone counts as not enrolled,\nand is no longer suspended.",
		example: "start-afresh --yes\nstart-afresh --realm shop --yes",
	}, func([]string) error {
		if !s.request.Confirm {
			return errors.New("this lets anyone who has a lost account's password enrol in its place; restore a backup if you have one, or add --yes")
		}
		return post(s, "start-afresh", nil, s.out.status)
	})
	cmd.Flags().BoolVar(&s.request.Confirm, "yes", false, "Accept that lost accounts are no longer enrolled")
	return cmd
}

func (s *session) renameRealm() *cobra.Command {
	return s.command(help{
		use: "rename-realm <old> <new>", short: "Move a realm's accounts to its new name",
		long: "Change the name in the config and reload first. This then moves the factors,\n" +
			"recovery codes and suspensions. Sessions, invitations, trusted addresses and\nthe throttle's counts stay behind.",
		example: "rename-realm shop store",
	}, func(args []string) error {
		s.request.Realm, s.request.To = args[0], args[1]
		return post(s, "rename-realm", nil, func(r *operate.Renamed) {
			s.out.line("Moved %s from realm %s to realm %s.", plural(r.Moved, "account"), r.From, r.To)
			if n := len(r.Skipped); n > 0 {
				s.out.line("Left behind: %s, which --json lists, already enrolled in realm %s.", plural(n, "account"), r.To)
			}
		})
	})
}
