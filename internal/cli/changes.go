package cli

import (
	"github.com/spf13/cobra"

	"github.com/caddyauthguard/caddy-authguard/internal/operate"
)

func (s *session) unlock() *cobra.Command {
	cmd := s.inRealm(help{
		use: "unlock [<user>]", short: "Let a user, an address or a key back in",
		long: "Clears every count of one user, address or placeholder key, under every rule\n" +
			"and at the gate. With no --realm, an address is cleared in all realms.",
		example: "unlock alice\nunlock --ip 192.0.2.7\nunlock --key tenant-42",
	}, func(args []string) error {
		return post(s, "unlock", args, s.out.unlocked)
	})
	cmd.Flags().StringVar(&s.request.IP, "ip", "", "An address, or an IPv6 prefix as listed by locks")
	cmd.Flags().StringVar(&s.request.Key, "key", "", "The value of a placeholder that a rule counts by")
	return cmd
}

func (p *printer) unlocked(u *operate.Unlocked) {
	who, where := "the key", "realm "+u.Realm
	if u.User != "" || u.IP != "" {
		who = u.User + u.IP
	}
	if u.Realm == "" {
		where = "every realm"
	}
	if u.Cleared == 0 {
		p.line("Nothing was counted against %s in %s. If they are still refused, look for their address in `locks`.", who, where)
	} else {
		p.line("Unlocked %s in %s: %s cleared.", who, where, plural(u.Cleared, "count"))
	}
	if u.Suspended {
		p.line("The account is still suspended; `resume` ends that.")
	}
}

func (s *session) suspend() *cobra.Command {
	cmd := s.inRealm(help{
		use: "suspend <user>", short: "Refuse a user, and end their sessions",
		long:    "Refuses a user from the next request on, at the throttle and at the gate, and\nends their sessions. It lasts until `resume`, or as long as --for says.",
		example: "suspend alice\nsuspend alice --for 2h",
	}, func(args []string) error {
		return post(s, "suspend", args, func(d *operate.Detail) {
			s.out.line("%s in realm %s is %s.", d.User.User, d.Realm, stateOf(&d.User))
		})
	})
	cmd.Flags().StringVar(&s.request.For, "for", "", "How long, such as 30m, 2h or 7d")
	cmd.Flags().BoolVar(&s.request.New, "new", false, "Suspend a name that has never been seen")
	return cmd
}

func (s *session) resume() *cobra.Command {
	return s.inRealm(help{
		use: "resume <user>", short: "End a suspension",
		long:    "Ends a suspension. The user signs in again with the factors that they had.",
		example: "resume alice",
	}, func(args []string) error {
		return post(s, "resume", args, func(d *operate.Detail) {
			s.out.line("%s in realm %s is %s.", d.User.User, d.Realm, stateOf(&d.User))
			s.out.stillRefused(d)
		})
	})
}

func (s *session) reset() *cobra.Command {
	return s.inRealm(help{
		use: "reset <user>", short: "Remove a user's factors, so that they enrol anew",
		long: "Removes a user's factors, recovery codes and sessions, and the trust of their\n" +
			"addresses and devices. Under `enroll self`, whoever next gives the password\nenrols. A suspension stays.",
		example: "reset alice",
	}, func(args []string) error {
		return post(s, "reset", args, func(d *operate.Detail) {
			s.out.line("Reset %s in realm %s: no factors, sessions or trust are left. Under `enroll invite`, run `invite` next.", d.User.User, d.Realm)
			s.out.stillRefused(d)
		})
	})
}

func (s *session) invite() *cobra.Command {
	cmd := s.inRealm(help{
		use: "invite <user>", short: "Print a one-time code with which a user may enrol",
		long:    "Prints a code for a gate with `enroll invite`. It is good for one enrolment,\nis shown only now, and voids any earlier one.",
		example: "invite alice\ninvite alice --for 24h",
	}, func(args []string) error {
		return post(s, "invite", args, func(i *operate.Invitation) {
			s.out.line("Invitation for %s in realm %s, good until %s:", i.User, i.Realm, date(i.Expires))
			s.out.line("%s", i.Code)
		})
	})
	cmd.Flags().StringVar(&s.request.For, "for", "", "How long the code lasts (default 7d)")
	return cmd
}

func (s *session) remove() *cobra.Command {
	return s.inRealm(help{
		use: "remove <user>", short: "Remove an account that has no factor, such as a mistyped invitation",
		long:    "Removes an account and voids its invitation. An account that is enrolled or\nsuspended is refused: `reset` or `resume` it first.",
		example: "remove alcie",
	}, func(args []string) error {
		return post(s, "remove", args, func(r *operate.Removed) { s.out.line("Removed %s from realm %s.", r.User, r.Realm) })
	})
}
