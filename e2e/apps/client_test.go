package apps

import (
	"net/http"
	"net/url"
	"path"
	"slices"
	"sync"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// jar is a cookie jar that can be listed. Like a browser's, it does not tell ports apart.
type jar struct {
	http.CookieJar
	mu  sync.Mutex
	set []*http.Cookie
}

func (j *jar) SetCookies(u *url.URL, cookies []*http.Cookie) {
	j.CookieJar.SetCookies(u, cookies)
	j.mu.Lock()
	defer j.mu.Unlock()
	j.set = append(j.set, cookies...)
}

func newClient(t *testing.T, base string) *rig.Client {
	c := rig.NewClient(t, base)
	c.HTTP.Jar = &jar{CookieJar: c.HTTP.Jar}
	return c
}

var loopback = &url.URL{Scheme: "http", Host: "127.0.0.1", Path: "/"}

// cookies gives what a client has been sent, deletions too, under names that match one of the patterns.
func cookies(c *rig.Client, patterns ...string) []*http.Cookie {
	j := c.HTTP.Jar.(*jar)
	j.mu.Lock()
	defer j.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(j.set), func(cookie *http.Cookie) bool {
		return !slices.ContainsFunc(patterns, func(pattern string) bool {
			match, _ := path.Match(pattern, cookie.Name) // the patterns are the tests' own
			return match
		})
	})
}

// give adds cookies to a client's, in place of those of the same name.
func give(c *rig.Client, cookies []*http.Cookie) *rig.Client {
	c.HTTP.Jar.SetCookies(loopback, cookies)
	return c
}

// lastValue gives the newest value of a client's cookie.
func lastValue(c *rig.Client, pattern string) string {
	if all := cookies(c, pattern); len(all) > 0 {
		return all[len(all)-1].Value
	}
	return ""
}

// follow asks for a path, and follows its redirects.
func follow(c *rig.Client, target string) rig.Response {
	following := *c
	client := *c.HTTP
	client.CheckRedirect = nil
	following.HTTP = &client
	return following.Get(target)
}
