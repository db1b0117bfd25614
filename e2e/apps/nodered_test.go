package apps

import (
	"path/filepath"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// Node-RED has a real OAuth2 password grant.
func TestNodeRED(t *testing.T) {
	t.Parallel()
	script := filepath.Join(installed(t, "node-red"), "node_modules", "node-red", "red.js")
	rig.Need(t, "node", "nodejs")
	h := newHome(t, "node-red")
	h.serve("/auth/login", "node", script, "--userDir", h.dir, "--settings", h.path("settings.js"))
	app{profile: "oauth2", address: h.address, checks: h.recordedChecks}.eachWay(t, testNodeRED)
}

func testNodeRED(t *testing.T, nodeRED app) {
	c := nodeRED.guard(t).Client()
	user := filepath.Base(t.Name()) // Node-RED has a limit of its own for each name
	grant := func(password string) []string {
		return []string{"client_id", "node-red-admin", "grant_type", "password", "scope", "*", "username", user, "password", password}
	}
	for range limit - 1 {
		c.PostForm("/auth/token", grant(wrong())...).Want(403)
	}
	token := c.PostForm("/auth/token", grant(right)...).Want(200).JSON().Get("access_token")
	c.With("Authorization", "Bearer "+token).Get("/settings").Want(200, user)

	nodeRED.wantChecks(t, limit, func() {
		for range limit {
			c.PostJSON("/AUTH/token/", grant(wrong())...).Want(403)
		}
		c.PostForm("/auth/token", grant(right)...).Want(429)
	})
}
