// Package cli is `caddy authguard`: it calls the admin routes and prints their answers.
package cli

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caddyauthguard/caddy-authguard/internal/check"
	"github.com/caddyauthguard/caddy-authguard/internal/operate"
)

// Admin finds and calls Caddy's admin endpoint. Its functions are those of Caddy's own commands.
type Admin struct {
	Locate func(address string, config []byte, configFile, adapter string) (string, error)
	// Request turns a status from 400 up into an error.
	Request func(address, method, uri string, headers http.Header, body io.Reader) (*http.Response, error)
	// Survey reads a config file, and needs no endpoint.
	Survey func(configFile, adapter string) (*check.Report, error)
}

// session is one run of a command.
type session struct {
	admin                    Admin
	address, config, adapter string
	json                     bool
	request                  operate.Request

	in  io.Reader
	out *printer
}

// Attach gives the `authguard` command its flags and subcommands.
func Attach(root *cobra.Command, admin Admin) {
	s := &session{admin: admin}
	flags := root.PersistentFlags()
	flags.StringVar(&s.address, "address", "", "Address of Caddy's admin endpoint, if it is not the default")
	flags.StringVarP(&s.config, "config", "c", "", "Config file from which to read that address, or to check")
	flags.StringVarP(&s.adapter, "adapter", "a", "", "Config adapter to apply to --config")
	flags.BoolVar(&s.json, "json", false, "Print JSON, for scripts")

	root.Example = "  caddy authguard locks\n  caddy authguard unlock alice"
	root.Args = cobra.NoArgs
	root.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	root.AddCommand(s.check(), s.status(), s.locks(), s.top(), s.users(), s.unlock(), s.trust(), s.suspend(), s.resume(), s.reset(), s.invite(), s.remove(),
		s.importTokens(), s.backup(), s.restore(), s.startAfresh(), s.renameRealm())
}

// help is what --help says of a command. The arguments in use are <required> or [<optional>].
type help struct{ use, short, long, example string }

func (s *session) command(h help, run func(args []string) error) *cobra.Command {
	most := strings.Count(h.use, "<")
	least := most - strings.Count(h.use, "[<")
	return &cobra.Command{
		Use: h.use, Short: h.short, Long: h.long,
		Example: "  caddy authguard " + strings.ReplaceAll(h.example, "\n", "\n  caddy authguard "),
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) < least || len(args) > most {
				return fmt.Errorf("usage: caddy authguard %s (put quotes round a name with spaces)", h.use)
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			s.in, s.out = cmd.InOrStdin(), &printer{w: cmd.OutOrStdout()}
			if err := errors.Join(run(args), s.out.err); err != nil {
				return errors.New(escape(err.Error()))
			}
			return nil
		},
	}
}

// inRealm is command for one that takes --realm.
func (s *session) inRealm(h help, run func(args []string) error) *cobra.Command {
	cmd := s.command(h, run)
	cmd.Flags().StringVar(&s.request.Realm, "realm", "", "The realm, if the config has several")
	return cmd
}

// call gives the body of a route's answer, which the caller must close.
func (s *session) call(method, route string, query url.Values, body io.Reader) (io.ReadCloser, error) {
	address, err := s.admin.Locate(s.address, nil, s.config, s.adapter)
	if err != nil {
		return nil, fmt.Errorf("finding the admin endpoint: %w", err)
	}
	uri := url.URL{Path: "/authguard/" + route, RawQuery: query.Encode()}
	answer, err := s.admin.Request(address, method, uri.String(), nil, body)
	if err != nil {
		return nil, explain(err, address)
	}
	return answer.Body, nil
}

// explain goes by the text of an error, which is all that Caddy's client keeps of it.
func explain(err error, address string) error {
	text := err.Error()
	if _, cause, ok := strings.Cut(text, ": dial "); ok && strings.HasPrefix(text, "performing request") {
		return fmt.Errorf("no Caddy answers at %s (%s). These commands work through a running Caddy: start it, "+
			"or give its admin endpoint with --address or --config. They cannot work with `admin off`", address, cause)
	}
	answer, ok := strings.CutPrefix(text, "caddy responded with error: HTTP ")
	if !ok {
		return err
	}
	status, body, _ := strings.Cut(answer, ": ")
	var refusal struct{ Error string }
	switch {
	case json.Unmarshal([]byte(body), &refusal) == nil && refusal.Error != "":
		return errors.New(refusal.Error)
	case status == strconv.Itoa(http.StatusNotFound):
		return fmt.Errorf("the server at %s has no authguard routes; it is not Caddy's admin endpoint, or that Caddy was built without this plugin", address)
	}
	return err
}

// show calls a route and prints the answer, as JSON or through present.
func show[T any](s *session, method, route string, query url.Values, body io.Reader, present func(*T)) (*T, error) {
	answer, err := s.call(method, route, query, body)
	if err != nil {
		return nil, err
	}
	defer func() { _ = answer.Close() }() // all of it has been read, or an error is on its way
	var raw json.RawMessage
	result := new(T)
	if err = json.NewDecoder(answer).Decode(&raw); err == nil {
		err = json.Unmarshal(raw, result)
	}
	switch {
	case err != nil:
		return nil, fmt.Errorf("reading the answer of the admin endpoint: %w", err)
	case s.json:
		s.out.json(raw)
	default:
		present(result)
	}
	return result, nil
}

// post sends the session's request, about the user in args if there is one.
func post[T any](s *session, route string, args []string, present func(*T)) error {
	if len(args) > 0 {
		s.request.User = args[0]
	}
	body, err := json.Marshal(s.request)
	if err == nil {
		_, err = show(s, http.MethodPost, route, nil, bytes.NewReader(body), present)
	}
	return err
}
