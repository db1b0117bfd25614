package gate_test

import (
	"net/http"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func TestTrustedNetworks(t *testing.T) {
	t.Parallel()
	w := &world{t: t}
	w.Caddy = rig.Start(t, `{
		servers 127.0.0.1:{$PORT} {
			trusted_proxies static 127.0.0.1/32 10.0.0.2/32
			trusted_proxies_strict
		}
		servers 127.0.0.1:{$PORT_LOOSE} {
			trusted_proxies static 127.0.0.1/32
		}
		servers 127.0.0.1:{$PORT_DIRECT} {
			client_ip_headers X-Visitor
		}
	}
	`+snippets()+`http://:{$PORT}, http://:{$PORT_LOOSE}, http://:{$PORT_DIRECT} {
		import password
		mfa_gate {
			trusted_networks 10.0.0.0/8 127.0.0.1 fd00::/8
		}
		mfa_gate /admin*
		import app
	}`, rig.App(http.HandlerFunc(w.app)))
	enrolAndLeave(w.user("alice"), "/")

	for _, c := range []struct {
		port, header, value string
		status              int
	}{
		{"PORT", "X-Forwarded-For", "10.1.2.3", 200},
		{"PORT", "X-Forwarded-For", "fd00::7, 10.0.0.2", 200},
		{"PORT", "X-Forwarded-For", "10.1.2.3, 192.0.2.1", 403},
		{"PORT", "X-Forwarded-For", "10.1.2.3:4000, 10.0.0.2", 200},
		{"PORT", "X-Forwarded-For", "192.0.2.1, 10.1.2.3", 403}, // a tunnel in front of the trusted proxy
		{"PORT", "X-Forwarded-For", "10.1.2.3, 192.0.2.1, 10.1.2.3", 403},
		{"PORT", "X-Forwarded-For", "10.1.2.3, 10.1.2.3", 403},
		{"PORT", "X-Forwarded-For", "10.1.2.3, unknown", 403},
		{"PORT", "X-Forwarded-For", "10.0.0.2", 403},
		{"PORT", "X-Forwarded-For", "nonsense", 403},
		{"PORT", "Accept", "*/*", 403},
		{"PORT_LOOSE", "X-Forwarded-For", "10.1.2.3", 403},
		{"PORT_DIRECT", "Accept", "*/*", 200},
		{"PORT_DIRECT", "X-Forwarded-For", "10.1.2.3", 403},
		{"PORT_DIRECT", "X-Forwarded-Proto", "http", 403},
		{"PORT_DIRECT", "Forwarded", "for=192.0.2.1", 403},
		{"PORT_DIRECT", "X-Real-IP", "192.0.2.1", 403},
		{"PORT_DIRECT", "Fly-Client-IP", "192.0.2.1", 403},
		{"PORT_DIRECT", "X-Original-Forwarded-For", "192.0.2.1", 403},
		{"PORT_DIRECT", "X-Visitor", "192.0.2.1", 403},
	} {
		got := w.clientAt(c.port).Basic("alice", password).With(c.header, c.value).Get("/")
		same(t, c.port+" with "+c.header+": "+c.value, got.Status, c.status)
	}
	same(t, "warnings", len(w.warnings("trusted_networks does not count")), 3)

	home := w.user("alice").From("10.1.2.3")
	same(t, "cookies", home.Get("/").Want(200, "amr=[pwd]").Header.Get("Set-Cookie"), "")
	refused(t, home.Get(rig.Action("/", "account")), "mfa_required")
	refused(t, home.Get("/admin"), "mfa_required")
	refused(t, home.From("192.0.2.1").Get("/"), "mfa_required")
	w.client().From("10.1.2.3").Basic("alice", "wrong").Get("/").Want(401)
	w.operate("suspend", "alice")
	refused(t, home.Get("/"), "account_suspended")
}
