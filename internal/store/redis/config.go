package redis

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/rueidis"
)

// Config says where the server is.
type Config struct {
	// URL is as rueidis.ParseURL reads it. With ?master_set= its addresses are sentinels; a Cluster is detected.
	URL string
	// Prefix starts every key. The default is "authguard:".
	Prefix string
	// Username and Password take the place of those in the URL.
	Username, Password string
	SentinelPassword   string
	// CAFile holds the certificates to trust in place of the system's.
	CAFile string
	// MarkerFile, unless empty, remembers across restarts that this server has held a store.
	MarkerFile string
}

const urlParameters = "addr, client_cache, client_name, db, dial_timeout, master_set, max_retries, protocol, skip_verify, write_timeout"

// Validate checks what it can without the network. Its errors never quote the URL.
func (c Config) Validate() error {
	_, err := c.options()
	return err
}

func (c Config) prefix() string { return cmp.Or(c.Prefix, "authguard:") }

func (c Config) options() (rueidis.ClientOption, error) {
	o, err := parseURL(c.URL)
	if err != nil {
		return o, fmt.Errorf("the Redis URL %w", err)
	}
	if strings.ContainsAny(c.Prefix, "{}") {
		return o, errors.New("the Redis key prefix must not hold { or }, which choose a Cluster's slot")
	}
	if c.SentinelPassword != "" && o.Sentinel.MasterSet == "" {
		return o, errors.New("a sentinel password needs ?master_set=<name> in the Redis URL")
	}
	if err := trustOnly(o.TLSConfig, c.CAFile); err != nil {
		return o, err
	}
	o.Username, o.Password = cmp.Or(c.Username, o.Username), cmp.Or(c.Password, o.Password)

	o.Dialer.Timeout = cmp.Or(o.Dialer.Timeout, time.Second)
	o.ConnWriteTimeout = cmp.Or(o.ConnWriteTimeout, 2*timeout)
	o.ClientName = cmp.Or(o.ClientName, "authguard")
	o.DisableCache = o.DisableCache || o.AlwaysRESP2
	o.DisableRetry = true
	// One connection a server: the one that is checked is the one that brings invalidations.
	o.PipelineMultiplex = -1
	o.ReadBufferEachConn, o.WriteBufferEachConn = 64<<10, 64<<10
	o.ClusterOption.MaxMovedRedirections = 8
	o.Sentinel.Password, o.Sentinel.Dialer, o.Sentinel.TLSConfig = c.SentinelPassword, o.Dialer, o.TLSConfig
	o.Sentinel.TopologyRefreshInterval = 2 * time.Second
	return o, nil
}

// parseURL quotes nothing in its errors: a password that lacks its escapes can land in any part.
func parseURL(text string) (o rueidis.ClientOption, err error) {
	const escape = "; percent-encode any of / ? # % @ in a password"
	u, err := url.Parse(text)
	if err != nil {
		return o, errors.New("is malformed; write it as redis://[user:password@]host[:port][/db]" + escape)
	}
	if !slices.Contains([]string{"redis", "rediss", "valkey", "valkeys", "unix"}, u.Scheme) || u.Opaque != "" {
		return o, errors.New("must start with redis://, rediss://, valkey://, valkeys:// or unix://")
	}
	if u.Fragment != "" || strings.Contains(u.RawQuery, "@") || u.Scheme != "unix" && strings.Contains(u.Path, "@") {
		return o, errors.New("has a stray # or @" + escape)
	}
	if u.Scheme == "unix" && (u.Path == "" || u.Host != "") || u.Scheme != "unix" && u.Hostname() == "" {
		return o, errors.New("names no host or socket")
	}
	if err := checkQuery(u.RawQuery); err != nil {
		return o, err
	}
	if o, err = rueidis.ParseURL(text); err != nil || o.SelectDB < 0 {
		return o, errors.New("has a path that is not a database number")
	}
	for _, addr := range o.InitAddress {
		_, port, _ := net.SplitHostPort(addr)
		if n, err := strconv.ParseUint(port, 10, 16); u.Scheme != "unix" && (err != nil || n == 0) {
			return o, errors.New("has a port that is not a number from 1 to 65535")
		}
	}
	return o, nil
}

func checkQuery(raw string) error {
	query, err := url.ParseQuery(raw)
	if err != nil {
		return errors.New("has a malformed query")
	}
	for name, values := range query {
		value := values[0]
		var ok bool
		switch name {
		case "addr", "client_name", "master_set":
			ok = !slices.Contains(values, "") && !strings.Contains(value, " ")
		case "db", "max_retries":
			_, err := strconv.ParseUint(value, 10, 31)
			ok = err == nil
		case "dial_timeout", "write_timeout":
			d, err := time.ParseDuration(value)
			ok = err == nil && d > 0
		case "skip_verify":
			_, err := strconv.ParseBool(cmp.Or(value, "true"))
			ok = err == nil
		case "client_cache":
			ok = value == "0" || value == "1"
		case "protocol":
			ok = value == "2" || value == "3"
		default:
			return fmt.Errorf("has the unknown parameter %q; it takes %s", name, urlParameters)
		}
		if !ok || len(values) > 1 && name != "addr" {
			return fmt.Errorf("has a bad or repeated value for %s", name)
		}
	}
	return nil
}

func trustOnly(config *tls.Config, caFile string) error {
	if caFile == "" {
		return nil
	}
	if config == nil {
		return errors.New("a CA file needs a Redis URL that starts with rediss://")
	}
	pem, err := os.ReadFile(caFile)
	if err != nil {
		return fmt.Errorf("reading the CA file for Redis: %w", err)
	}
	config.RootCAs = x509.NewCertPool()
	if !config.RootCAs.AppendCertsFromPEM(pem) {
		return fmt.Errorf("the CA file for Redis, %s, holds no PEM certificate", caFile)
	}
	return nil
}
