package mailer

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"os"
	"strconv"
	"strings"
)

// server says where and how to connect.
type server struct {
	host           string
	port           int
	user, password string
	implicitTLS    bool
	allowPlain     bool // go on without STARTTLS if it is not offered
	tls            *tls.Config
}

func (s *server) address() string { return net.JoinHostPort(s.host, strconv.Itoa(s.port)) }

// parseServer never quotes the URL: in a malformed one, any part may be the password.
func parseServer(rawURL string) (server, error) {
	const form = "write smtps://user:password@host:port or smtp://…, with / ? # % in the password percent-encoded"
	u, err := url.Parse(rawURL)
	if err != nil || u.Hostname() == "" || u.Path != "" && u.Path != "/" || u.Fragment != "" {
		return server{}, errors.New("malformed URL: " + form)
	}
	s := server{host: u.Hostname(), user: u.User.Username()}
	s.password, _ = u.User.Password()
	if (s.user == "") != (s.password == "") {
		return server{}, errors.New("the URL needs both a user and a password, or neither")
	}
	switch u.Scheme {
	case "smtps":
		s.port, s.implicitTLS = 465, true
	case "smtp":
		s.port, s.allowPlain = 587, isLoopback(s.host)
	default:
		return server{}, errors.New("unknown scheme: " + form)
	}
	if u.Port() != "" {
		if s.port, err = strconv.Atoi(u.Port()); err != nil || s.port < 1 || s.port > 65535 {
			return server{}, errors.New("the port must be from 1 to 65535")
		}
	}
	roots, err := readRoots(u.RawQuery)
	if err != nil {
		return server{}, err
	}
	s.tls = &tls.Config{
		ServerName: s.host,
		MinVersion: tls.VersionTLS12,
		RootCAs:    roots,
		// A local relay usually has a self-signed certificate, and where plain
		// text would do, refusing that protects nothing.
		InsecureSkipVerify: s.allowPlain && roots == nil,
	}
	return s, nil
}

// readRoots returns the certificates that ca_file names, or nil for the system's.
func readRoots(rawQuery string) (*x509.CertPool, error) {
	if rawQuery == "" {
		return nil, nil
	}
	query, err := url.ParseQuery(rawQuery)
	if err != nil || len(query) != 1 || len(query["ca_file"]) != 1 {
		return nil, errors.New("the URL's only option is ?ca_file=<path>; percent-encode a ? in the password")
	}
	path := query.Get("ca_file")
	pem, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("ca_file: %w", err)
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("ca_file: no PEM certificate in %s", path)
	}
	return roots, nil
}

func isLoopback(host string) bool {
	addr, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || err == nil && addr.IsLoopback()
}
