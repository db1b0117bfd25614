package authguard

import (
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"

	"github.com/caddyauthguard/caddy-authguard/internal/cli"
)

func init() {
	caddycmd.RegisterCommand(caddycmd.Command{
		Name:  "authguard",
		Short: "Operates auth_throttle and mfa_gate: locks, users, import and backup",
		Long: `
Shows and changes the state of auth_throttle and mfa_gate in a running Caddy,
through its admin endpoint. Changes act on the next request and are audited.

With several realms, listings show them all. A change goes to the one realm
that knows the user; otherwise --realm says which.`,
		CobraFunc: func(cmd *cobra.Command) {
			cli.Attach(cmd, cli.Admin{Locate: caddycmd.DetermineAdminAPIAddress, Request: caddycmd.AdminAPIRequest, Survey: surveyFile})
			cmd.AddCommand(cli.Apps(profiles{}.find))
		},
	})
}
