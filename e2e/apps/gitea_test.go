package apps

import (
	"encoding/base64"
	"net/http"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// Gitea lowers the scheme's case by Unicode's rules, which make "basic" of this one.
func TestGiteaGetsNoBasicUnderAnotherSpelling(t *testing.T) {
	t.Parallel()
	caddy := startRecipe(t, "gitea", rig.Serve(t, http.NotFoundHandler()))
	credential := base64.StdEncoding.EncodeToString([]byte("alice:" + wrong))
	caddy.Client().With("Authorization", "BAS\u0130C "+credential).Get("/api/v1/user").Want(http.StatusBadRequest)
	caddy.Client().With("Authorization", "token 1").Get("/api/v1/user").Want(http.StatusNotFound)
}
