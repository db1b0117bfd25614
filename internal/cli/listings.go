package cli

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caddyauthguard/caddy-authguard/internal/operate"
)

func (s *session) status() *cobra.Command {
	return s.command(help{
		use: "status", short: "Show the store's health, and whether an older secret is still needed",
		long:    "Shows the store's health and size, and whether stored data still needs an older\nsecret. Exits with 1 if the store is failing or has lost accounts.",
		example: "status",
	}, func([]string) error {
		status, err := show(s, http.MethodGet, "status", nil, nil, s.out.status)
		if err == nil && !status.Healthy {
			return errors.New("the store is failing")
		}
		return err
	})
}

func (p *printer) status(s *operate.Status) {
	rows := [][]string{{"Store:", "failing: " + s.Problem}, {"Realms:", strings.Join(s.Realms, ", ")}}
	if s.Healthy {
		rows[0][1] = "healthy, format " + strconv.Itoa(s.Format)
	}
	if len(s.Lost) > 0 {
		rows = append(rows, []string{"Shut realms:", strings.Join(s.Lost, ", ")})
	}
	if s.Healthy || len(s.Lost) > 0 {
		rows = append(rows,
			[]string{"Accounts:", strconv.Itoa(s.Accounts) + ", of which " + strconv.Itoa(s.Enrolled) + " enrolled"},
			[]string{"Counts:", strconv.Itoa(s.Counts)},
			[]string{"Locks:", strconv.Itoa(s.Locks)})
	}
	older := "no longer needed by the store"
	if s.OlderSecretNeeded {
		older = "may still be needed; do not remove any yet"
	}
	p.table(append(rows, []string{"Secret's ID:", s.SecretID}, []string{"Older secrets:", older}))
}

// paged gives a listing its flags, and returns what makes its query.
func (s *session) paged(cmd *cobra.Command) func() url.Values {
	page := cmd.Flags().Int("page", 1, "The page to show")
	limit := cmd.Flags().Int("limit", operate.DefaultLimit, "Rows on a page; 0 shows all")
	return func() url.Values {
		query := s.realmQuery()
		query.Set("page", strconv.Itoa(*page))
		query.Set("limit", strconv.Itoa(*limit))
		return query
	}
}

func (s *session) realmQuery() url.Values {
	if s.request.Realm == "" {
		return url.Values{}
	}
	return url.Values{"realm": {s.request.Realm}}
}

func (p *printer) paging(paging operate.Paging, thing string) {
	switch {
	case paging.Page < paging.Pages:
		p.line("Page %d of %d, with %s in all. For more, add --page %d or --limit 0.", paging.Page, paging.Pages, plural(paging.Total, thing), paging.Page+1)
	case paging.Page > 1:
		p.line("Page %d of %d, with %s in all.", paging.Page, paging.Pages, plural(paging.Total, thing))
	}
}

func (s *session) locks() *cobra.Command {
	var query func() url.Values
	cmd := s.inRealm(help{
		use: "locks", short: "List whatever is refused right now",
		long:    "Lists every user, address and key that a limit, delay, lockout or suspension\nrefuses right now, with the rule and the time left.",
		example: "locks\nlocks --realm shop --json",
	}, func([]string) error {
		_, err := show(s, http.MethodGet, "locks", query(), nil, func(l *operate.Locks) {
			if l.Total == 0 {
				s.out.line("Nothing is locked.")
			}
			s.out.locks(l.Locks)
			s.out.paging(l.Paging, "lock")
		})
		return err
	})
	query = s.paged(cmd)
	return cmd
}

// locks has the name last, where a long or odd one cannot upset the other columns.
func (p *printer) locks(locks []operate.Lock) {
	if len(locks) == 0 {
		return
	}
	rows := [][]string{{"REALM", "ACTION", "RULE", "LEFT", "ADDRESS", "USER OR KEY"}}
	for _, l := range locks {
		rule, left, who := cmp.Or(l.Rule, l.Reason), "forever", cmp.Or(l.User, l.Key)
		switch l.Counter {
		case operate.TrustedAddress:
			rule += " (trusted address's copy)"
		case operate.TrustedDevice:
			rule += " (trusted device's copy)"
		case operate.SharedCounter:
			rule += " (shared counter: max_keys is reached)"
		}
		if l.SecondsLeft > 0 {
			left = span(l.SecondsLeft)
		}
		if l.Unnamed {
			who = "(shown after its next attempt)"
		}
		rows = append(rows, []string{l.Realm, l.Action, rule, left, l.IP, who})
	}
	p.table(rows)
}

func (s *session) users() *cobra.Command {
	var query func() url.Values
	var state string
	cmd := s.inRealm(help{
		use: "users [<user>]", short: "List the accounts, or describe one user",
		long:    "Lists the accounts, a page at a time. With a name, describes that user and\nwhatever refuses them. An account is claimable if its password alone can enrol.",
		example: "users --state suspended\nusers alice",
	}, func(args []string) error {
		if len(args) > 0 {
			return post(s, "user", args, s.out.user)
		}
		q := query()
		if state != "" {
			q.Set("state", state)
		}
		_, err := show(s, http.MethodGet, "users", q, nil, s.out.users)
		return err
	})
	cmd.Flags().StringVar(&state, "state", "", "Only accounts that are active, pending, suspended, locked or claimable")
	query = s.paged(cmd)
	return cmd
}

func (p *printer) users(list *operate.Users) {
	if list.Total == 0 {
		p.line("No accounts.")
	}
	rows := [][]string{{"REALM", "STATE", "FACTORS", "RECOVERY CODES", "USER"}}
	for _, u := range list.Users {
		rows = append(rows, []string{u.Realm, conditionOf(&u), strings.Join(u.Factors, ","), strconv.Itoa(u.RecoveryCodesLeft), u.User})
	}
	if len(rows) > 1 {
		p.table(rows)
	}
	p.paging(list.Paging, "account")
}

// conditionOf is the state in a word or two, with "active" kept for an account that has a factor and can use it.
func conditionOf(u *operate.User) string {
	var words []string
	if u.State != "active" {
		words = append(words, u.State)
	}
	if u.Locked {
		words = append(words, "locked")
	}
	if u.Claimable {
		words = append(words, "claimable")
	}
	return cmp.Or(strings.Join(words, ","), u.State)
}

func stateOf(u *operate.User) string {
	state := u.State
	switch {
	case u.State == "pending":
		state = "pending, invited until " + date(u.InviteExpires)
	case u.State == "suspended":
		state = "suspended until " + cmp.Or(date(u.SuspendedUntil), "resumed")
	case u.Locked:
		state = "locked"
	case u.Claimable:
		return "claimable: the password alone can enrol"
	}
	if u.Claimable {
		state += ", and claimable: the password alone can enrol"
	}
	return state
}

func (p *printer) user(d *operate.Detail) {
	p.table([][]string{
		{"User:", d.User.User},
		{"Realm:", d.Realm},
		{"State:", stateOf(&d.User)},
		{"Factors:", strings.Join(d.Factors, ", ")},
		{"Passkeys:", strings.Join(d.Passkeys, ", ")},
		{"Email:", d.Email},
		{"Recovery codes:", strconv.Itoa(d.RecoveryCodesLeft)},
		{"Wrong codes:", strconv.Itoa(d.Failures)},
		{"Last seen:", date(d.LastSeen)},
	})
	p.stillRefused(d)
}

func (p *printer) stillRefused(d *operate.Detail) {
	if len(d.Locks) > 0 {
		p.line("")
		p.line("Refused right now:")
		p.locks(d.Locks)
	}
}
