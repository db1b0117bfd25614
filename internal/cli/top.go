package cli

import (
	"cmp"
	"net/http"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/caddyauthguard/caddy-authguard/internal/operate"
)

func (s *session) top() *cobra.Command {
	var limit int
	cmd := s.inRealm(help{
		use: "top", short: "List the names and addresses with the most failures",
		long:    "Lists the names and the addresses with the most wrong passwords and codes that\nthe rules still count. Attempts that were refused are not among those.",
		example: "top\ntop --realm shop --limit 50",
	}, func([]string) error {
		query := s.realmQuery()
		query.Set("limit", strconv.Itoa(limit))
		_, err := show(s, http.MethodGet, "top", query, nil, s.out.top)
		return err
	})
	cmd.Flags().IntVar(&limit, "limit", 10, "Rows in each list; 0 shows all")
	return cmd
}

func (p *printer) top(top *operate.Top) {
	if len(top.Users)+len(top.Addresses) == 0 {
		p.line("No failures are counted.")
	}
	p.failing("USER", top.Users)
	if len(top.Users) > 0 && len(top.Addresses) > 0 {
		p.line("")
	}
	p.failing("ADDRESS", top.Addresses)
}

func (p *printer) failing(heading string, list []operate.Failing) {
	if len(list) == 0 {
		return
	}
	rows := [][]string{{"FAILURES", "LATEST", "REALM", heading}}
	for _, f := range list {
		rows = append(rows, []string{strconv.Itoa(f.Failures), date(f.Latest), f.Realm, cmp.Or(f.User, f.IP, "(no account; named once it is refused)")})
	}
	p.table(rows)
}
