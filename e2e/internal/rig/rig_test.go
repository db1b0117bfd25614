package rig_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

func TestLifeOfAnInstance(t *testing.T) {
	t.Parallel()
	app := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { _, _ = fmt.Fprint(w, "from ", r.Header.Get("Client")) })
	caddy := rig.Start(t, `{$SITE} {
		basic_auth {
			alice `+rig.Hash("right")+`
		}
		reverse_proxy {$UPSTREAM} {
			header_up Client {client_ip}
		}
	}`, rig.App(app))
	client := caddy.Client().From("192.0.2.1")
	client.Basic("alice", "right").Get("/").Want(200, "from 192.0.2.1")
	if got := rig.Parallel(8, func(int) rig.Response { return client.Get("/") }); got[401] != 8 {
		t.Errorf("statuses %v, want eight of 401", got)
	}

	caddy.Reload(`# The rig's options join these.
	{
		grace_period 2s
	}
	http://127.0.0.1:{$PORT2} {
		respond "second {client_ip}"
	}`)
	second := caddy.Expand("http://127.0.0.1:{$PORT2}/")
	client.Get(second).Want(200, "second 192.0.2.1")

	caddy.Kill()
	caddy.Restart()
	caddy.Client().Get(second).Want(200, "second 127.0.0.1")
	if got := caddy.Log("admin endpoint started", "address", caddy.Admin); len(got) != 3 {
		t.Errorf("log lines %v, want one for each load", got)
	}
}

func TestFailedStart(t *testing.T) {
	t.Parallel()
	if output := rig.StartFails(t, "{$SITE} {\n\tnonsense\n}", rig.Verbatim()); !strings.Contains(output, "Caddyfile:2") {
		t.Errorf("the output does not name the line:\n%s", output)
	}
}
