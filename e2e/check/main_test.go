// Package check_test tests, through a real Caddy, that a guard runs where it is meant to, or that someone is told.
package check_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

const right = "right-secret"

var rightHash = sync.OnceValue(func() string { return rig.Hash(right) })

// expand fills in the words in capitals that the tests' site blocks use, and turns "; " into a new line.
func expand(name, lines string) string {
	return strings.NewReplacer(
		"USERS", "{\nalice "+rightHash()+"\n}", "APP", "reverse_proxy {$UPSTREAM}", "REALM", "{\nrealm "+name+"\n}",
		"FORM", "{\nrealm "+name+"\nusername field user\nsuccess status 302\n}", "THIS", name, "; ", "\n",
	).Replace(lines)
}

func site(name, lines string) string {
	return "http://" + name + ".test:{$PORT} {\n" + expand(name, lines) + "\n}\n"
}

func client(c *rig.Caddy, name string) *rig.Client { return c.Client().With("Host", name+".test") }

// app answers a right form login with 302, and anything else with 200 and the target as it came.
func app(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	if strings.Contains(string(body), right) || strings.Contains(r.RequestURI, "logout") {
		w.WriteHeader(http.StatusFound)
	}
	_, _ = fmt.Fprint(w, "app ", r.RequestURI)
}

var withApp = rig.App(http.HandlerFunc(app))
