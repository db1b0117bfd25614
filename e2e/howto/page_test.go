// Package howto runs each Caddyfile of docs/how-to.md, and checks what the page promises of it.
package howto

import (
	"context"
	"net"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

const password = "right"

var (
	headingOrCaddyfile = regexp.MustCompile("(?ms)^##+ ([^\n]+)$|^```caddyfile\n(.*?)^```")
	siteAddress        = regexp.MustCompile(`(?m)^(\w+\.example\.com) \{`)
	upstream           = regexp.MustCompile(`localhost:\d+`)
)

// howTos gives each Caddyfile's heading the test of its promises.
var howTos = map[string]func(t *testing.T, caddyfile string){
	"Protect an app with its own login": ownLogin,
	"Protect an app with no login":      noLogin,
	"By name":                           adminsByName,
	"By path":                           adminsByPath,
	"Skip the code on the LAN":          skipTheLAN,
	"Sign in once for all subdomains":   subdomains,
	"Leave an API out":                  leaveAnAPIOut,
	"Get told of attacks":               getTold,
}

func TestHowTo(t *testing.T) {
	var heading string
	var found []string
	for _, match := range headingOrCaddyfile.FindAllStringSubmatch(rig.ReadFile(t, rig.Path(t, "docs/how-to.md")), -1) {
		if match[1] != "" {
			heading = match[1]
			continue
		}
		test := howTos[heading]
		if test == nil || slices.Contains(found, heading) {
			t.Fatalf("a Caddyfile under %q has no test", heading)
		}
		found = append(found, heading)
		t.Run(heading, func(t *testing.T) {
			t.Parallel()
			test(t, match[2])
		})
	}
	if len(found) != len(howTos) {
		t.Errorf("the page has Caddyfiles only under %q", found)
	}
}

// site is a Caddy that runs one how-to.
type site struct {
	*rig.Caddy
	t    *testing.T
	app  http.Handler
	hash string
}

func start(t *testing.T, caddyfile string, app http.Handler, options ...rig.Option) *site {
	s := &site{Caddy: rig.New(t, "", options...), t: t, app: app}
	hashing := s.Command("hash-password", "--bcrypt-cost", "4")
	hashing.Stdin = strings.NewReader(password + "\n")
	s.hash = strings.TrimSpace(rig.MustRun(t, hashing))
	s.Configure(s.filledIn(caddyfile))
	if report := s.Operate("check", "--config", s.Config); !strings.HasSuffix(report, "No findings.\n") {
		t.Errorf("check gives:\n%s", report)
	}
	s.Restart()
	return s
}

// filledIn changes what a reader would: the addresses, the folder and the hashes.
func (s *site) filledIn(caddyfile string) string {
	caddyfile = siteAddress.ReplaceAllString(caddyfile, "http://$1:{$$PORT} {")
	caddyfile = upstream.ReplaceAllStringFunc(caddyfile, func(string) string { return rig.Serve(s.t, s.app) })
	return strings.NewReplacer("<bcrypt hash>", s.hash, "/etc/caddy", s.Dir).Replace(caddyfile)
}

func (s *site) url(host string) string { return "http://" + host + ":" + s.Var("PORT") }

// script has no cookies yet. Whatever host it asks for, it connects to this Caddy.
func (s *site) script(host string) *rig.Client {
	c := rig.NewClient(s.t, s.url(host))
	c.HTTP.Transport.(*http.Transport).DialContext = func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, "127.0.0.1:"+s.Var("PORT"))
	}
	return c.From("192.0.2.1")
}

func (s *site) browser(host string) *rig.Client { return s.script(host).Browser() }
