package cli

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caddyauthguard/caddy-authguard/internal/profile"
)

// builtinApp is one line of `caddy authguard apps`.
type builtinApp struct {
	Name string `json:"name"`
	Gate bool   `json:"gate"`
	// Tested is empty if the profile was not run against the real app.
	Tested string   `json:"tested,omitempty"`
	NoGate string   `json:"no_gate,omitempty"`
	Open   []string `json:"open"`
}

// Apps is the subcommand that shows the built-in profiles, which load reads. It needs no running server.
func Apps(load func(name string) (*profile.App, error)) *cobra.Command {
	s := new(session)
	var cmd *cobra.Command
	cmd = s.command(help{
		use: "apps [<name>]", short: "List the built-in app profiles, or print one to copy",
		long: "A profile tells auth_throttle and mfa_gate where an app takes a password.\n" +
			"To change one, paste it into the global authguard option; it then replaces the built-in one.",
		example: "apps\napps gitea",
	}, func(args []string) error {
		names := profile.BuiltinNames()
		if len(args) > 0 {
			names = args
		}
		var apps []builtinApp
		for _, name := range names {
			app, err := load(name)
			if err != nil {
				return err
			}
			apps = append(apps, builtinApp{name, app.CheckGate() == nil, app.Tested, app.NoGate, append([]string{}, app.Open...)})
		}
		var text []byte
		switch asJSON, _ := cmd.Flags().GetBool("json"); {
		case asJSON:
			text, _ = json.MarshalIndent(apps, "", "  ") // plain text always encodes
			text = append(text, '\n')
		case len(args) > 0:
			text, _ = profile.Builtin(args[0])
		default:
			text = []byte(describeApps(apps))
		}
		_, err := cmd.OutOrStdout().Write(text)
		return err
	})
	return cmd
}

func describeApps(apps []builtinApp) string {
	var blocks []string
	for _, app := range apps {
		guards, tested := "auth_throttle alone", "not run against the real app"
		if app.Gate {
			guards = "auth_throttle and mfa_gate"
		}
		if app.Tested != "" {
			tested = "run against " + app.Tested
		}
		block := fmt.Sprintf("%s: %s; %s\n", app.Name, guards, tested)
		if !app.Gate {
			block += "  No gate: " + cmp.Or(app.NoGate, "The profile names no session cookie.") + "\n"
		}
		for _, open := range app.Open {
			block += "  - " + open + "\n"
		}
		blocks = append(blocks, block)
	}
	return strings.Join(blocks, "\n")
}
