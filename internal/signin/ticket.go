package signin

import (
	"net/url"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
)

// Read gives the folded name and the hash that a ticket claims, whether or not it has a sign-in.
func Read(ticket string) (name, signIn string) {
	token, escaped, _ := strings.Cut(ticket, ".")
	name, _ = url.QueryUnescape(escaped) // a damaged ticket names no one
	digest := account.HashToken(token)
	return name, string(digest[:])
}
