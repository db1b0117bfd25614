package cli

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/caddyauthguard/caddy-authguard/internal/check"
	"github.com/caddyauthguard/caddy-authguard/internal/trial"
	"github.com/caddyauthguard/caddy-authguard/internal/warn"
)

func (s *session) check() *cobra.Command {
	var login check.Login
	var fields []string
	cmd := s.command(help{
		"check [<url>]", "Tells whether a site is protected", `
With no URL, it reads the config and needs no running Caddy. For each site it
prints what is throttled, what is gated and what is left open, and then each
finding with its fix.

With a URL and --user, it asks for that user's password, makes one wrong and one
right login at the running site, and shows how each was read and judged. Neither
is counted. The password can also be piped in.

It exits with 1 if there is a finding.`,
		"check --config Caddyfile\ncheck https://app.example.com/login --user alice",
	}, func(args []string) error {
		if len(args) > 0 {
			return s.checkLogin(args[0], login, fields)
		}
		if login.User != "" {
			return errors.New("--user goes with the URL of a site, as in: check https://app.example.com --user alice")
		}
		return s.checkConfig()
	})
	flags := cmd.Flags()
	flags.StringVar(&login.User, "user", "", "The account to log in as")
	flags.StringVar(&login.As, "as", "", "How to send the login: basic, form or json, if the page does not show it")
	flags.StringVar(&login.UserField, "user-field", "", "The field for the name, if the page has no form")
	flags.StringVar(&login.PasswordField, "password-field", "", "The field for the password, if the page has no form")
	flags.StringArrayVar(&fields, "field", nil, "Another field to send, as name=value")
	return cmd
}

func (s *session) checkConfig() error {
	report, err := s.admin.Survey(s.config, s.adapter)
	if err != nil {
		return err
	}
	return conclude(s, report, report.Findings, func() {
		for _, site := range report.Sites {
			s.out.line("%s", site.Name)
			s.out.lines("throttled", site.Throttled)
			s.out.lines("gated", site.Gated)
			s.out.lines("open", site.Open)
			if site.Incomplete {
				s.out.line("  This site has too many conditions to follow them all, so these lists may lack something.")
			}
			s.out.line("")
		}
	})
}

func (p *printer) lines(head string, lines []check.Line) {
	if len(lines) == 0 {
		p.line("  %-10s nothing", head)
	}
	for _, l := range lines {
		p.line("  %-10s %s (%s)", head, l.Paths, l.Detail)
	}
}

// conclude prints a result and its findings, which make the command fail.
func conclude[T any](s *session, result *T, findings []warn.Finding, present func()) error {
	if s.json {
		raw, err := json.Marshal(result)
		s.out.keep(err)
		s.out.json(raw)
	} else {
		present()
		for _, f := range findings {
			if where := cmp.Or(f.Site, f.About); where != "" {
				s.out.line("Finding (%s): %s", where, f.Problem)
			} else {
				s.out.line("Finding: %s", f.Problem)
			}
			s.out.line("  Fix: %s", f.Fix)
		}
		if len(findings) == 0 {
			s.out.line("No findings.")
		}
	}
	if len(findings) > 0 {
		return errors.New(plural(len(findings), "finding"))
	}
	return nil
}

func (s *session) checkLogin(address string, login check.Login, fields []string) (err error) {
	login.URL, err = url.Parse(address)
	switch {
	case err != nil || login.URL.Host == "" || login.URL.User != nil || login.URL.Scheme != "http" && login.URL.Scheme != "https":
		return errors.New("check takes a URL such as https://app.example.com/login, with no password in it; for a file, write: check --config <file>")
	case login.User == "":
		return errors.New("say whom to log in as, with --user")
	case !slices.Contains([]string{"", check.AsBasic, check.AsForm, check.AsJSON}, login.As):
		return errors.New("--as takes basic, form or json")
	}
	login.Fields = map[string]string{}
	for _, field := range fields {
		name, value, ok := strings.Cut(field, "=")
		if !ok {
			return fmt.Errorf("--field takes name=value, not %q", field)
		}
		login.Fields[name] = value
	}
	if login.Password, err = s.askPassword(login.User); err != nil {
		return err
	}
	result, err := check.Try(check.Admin{
		Pass: func(host string) (*check.Pass, error) { return ask[check.Pass](s, "check", check.Ask{Host: host}) },
		Collect: func(ticket string) (*check.Seen, error) {
			return ask[check.Seen](s, "check-result", check.Ask{Ticket: ticket})
		},
	}, login)
	if err != nil {
		return err
	}
	return conclude(s, result, result.Findings, func() {
		s.out.outcome("A wrong password", result.Wrong)
		s.out.line("")
		s.out.outcome("The right password", result.Right)
		if result.Right.Gated {
			s.out.line("  %-10s a gate asked for the second factor", "then")
		} else {
			s.out.line("  %-10s no gate asked for a second factor", "then")
		}
		s.out.line("")
	})
}

func (s *session) askPassword(user string) (password string, err error) {
	if in, ok := s.in.(*os.File); ok && term.IsTerminal(int(in.Fd())) {
		fmt.Fprintf(os.Stderr, "Password for %s: ", escape(user))
		var typed []byte
		typed, err = term.ReadPassword(int(in.Fd()))
		fmt.Fprintln(os.Stderr)
		password = string(typed)
	} else {
		password, err = bufio.NewReader(s.in).ReadString('\n')
		password = strings.TrimRight(password, "\r\n")
	}
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return "", fmt.Errorf("reading the password: %w", err)
	case password == "":
		return "", errors.New("no password was given; type it, or pipe it in")
	}
	return password, nil
}

func ask[T any](s *session, route string, question check.Ask) (*T, error) {
	body, err := json.Marshal(question)
	if err != nil {
		return nil, err
	}
	quiet := *s
	quiet.json = false
	return show(&quiet, http.MethodPost, route, nil, bytes.NewReader(body), func(*T) {})
}

var verdictWords = map[string]string{
	trial.Failure: "a failure", trial.Success: "a success", trial.Ignored: "ignored, so it neither counts nor clears", trial.Counted: "counted, as every request is",
}

func (p *printer) outcome(title string, o check.Outcome) {
	p.line("%s", title)
	p.line("  %-10s %s", "sent", o.Sent)
	p.line("  %-10s %d", "answer", o.Status)
	if len(o.Throttles) == 0 {
		p.line("  %-10s by no throttle", "read")
	}
	for _, t := range o.Throttles {
		where := fmt.Sprintf("realm %s, action %s", t.Realm, t.Action)
		switch t.Verdict {
		case trial.NoAttempt:
			p.line("  %-10s as no login (%s)", "read", where)
		case trial.Unreadable:
			p.line("  %-10s as unreadable (%s): %s", "read", where, t.Cause)
		default:
			p.line("  %-10s as user %q from %s (%s)", "read", t.User, cmp.Or(t.ClientIP, "no address"), where)
			p.line("  %-10s %s", "judged", verdictWords[t.Verdict])
		}
	}
}
