// Package form tests auth_form, and the look and language of all pages.
package form

import (
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

var (
	users = "basic_auth {\nalice " + rig.Hash("right") + "\nbob " + rig.Hash("right") + "\n}"
	// onLocalhost gives the site a name, which passkeys need.
	onLocalhost = rig.Env("SITE", "http://localhost:{$PORT}")
)
