package throttle

import (
	"cmp"
	"net/http"
	"regexp"
	"strings"
	"sync"

	"github.com/caddyauthguard/caddy-authguard/internal/login"
)

const (
	// RFC 9110 wants a challenge on every 401. Browsers know no such scheme, and so show the page.
	formChallenge = `Form realm="restricted"`
	// unknownChallenge stands in until the site has shown its own.
	unknownChallenge  = `Basic realm="restricted"`
	maxChallengeHosts = 1024
)

// basicChallenge leaves out any other parameter, which might say why a login failed.
var basicChallenge = regexp.MustCompile(`(?i)(?:^|,)\s*(basic +realm=(?:"(?:[^"\\]|\\.){0,200}"|[\w.-]{1,200})(?:\s*,\s*charset="?utf-8"?)?)`)

// challenges remembers each host's Basic challenge, since clients keep their passwords
// by its realm. An opaque throttle gives the same one for every rejection.
type challenges struct {
	mu     sync.Mutex
	byHost map[string]string
}

// learn takes the headers of an answer. One to a login is heeded only while nothing
// is known, or the challenge could pass on what the app said about a name.
func (c *challenges) learn(host string, h http.Header, toLogin bool) {
	for _, value := range h.Values("WWW-Authenticate") {
		match := basicChallenge.FindStringSubmatch(value)
		if match == nil || len(host) > 255 {
			continue
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		if toLogin && c.byHost[strings.ToLower(host)] != "" {
			return
		}
		if c.byHost == nil || len(c.byHost) >= maxChallengeHosts {
			c.byHost = map[string]string{}
		}
		c.byHost[strings.ToLower(host)] = match[1]
		return
	}
}

func (t *Throttle) challenge(host string) string {
	if t.login.From != login.FromBasic {
		return formChallenge
	}
	t.challenges.mu.Lock()
	defer t.challenges.mu.Unlock()
	return cmp.Or(t.challenges.byHost[strings.ToLower(host)], unknownChallenge)
}
