package rig

import (
	"os"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
)

// Operate runs a `caddy authguard` command that must succeed, and gives what it prints.
func (c *Caddy) Operate(args ...string) string {
	c.t.Helper()
	r := c.CLI(append([]string{"authguard"}, args...)...)
	if r.Code != 0 {
		c.t.Fatalf("%q ended with %d: %s%s", args, r.Code, r.Stdout, r.Stderr)
	}
	return r.Stdout
}

// OperateFails runs a `caddy authguard` command that must fail with a message that has this text.
func (c *Caddy) OperateFails(text string, args ...string) Result {
	c.t.Helper()
	r := c.CLI(append([]string{"authguard"}, args...)...)
	if r.Code == 0 || !strings.Contains(r.Stderr, text) {
		c.t.Errorf("%q ended with %d and %q, want a failure with %q", args, r.Code, r.Stderr, text)
	}
	return r
}

// AdminClient gives a client for the admin endpoint.
func (c *Caddy) AdminClient() *Client { return NewClient(c.t, "http://"+c.Admin) }

// WaitStoreFailed waits for a store_failed line that has this text.
func (c *Caddy) WaitStoreFailed(text string) {
	c.t.Helper()
	Eventually(c.t, "store_failed with "+text, func() bool {
		for _, line := range c.Log("store_failed") {
			if strings.Contains(line.String(), text) {
				return true
			}
		}
		return false
	})
}

// RedisStore starts a Redis, and gives it with the words that follow `store` in a Caddyfile. The arguments go to redis-server.
func RedisStore(t testing.TB, args ...string) (server *redistest.Server, store string) {
	t.Helper()
	server = redistest.Start(t, args...)
	return server, "redis " + server.URL()
}

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	must(t, err)
}

// ReadFile gives the text of a file that must be there.
func ReadFile(t testing.TB, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return string(text)
}
