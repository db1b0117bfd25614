package faults

import (
	"context"
	"net/http"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// subscriber logs each event that it is given. Caddy has it, since Caddy is this binary.
type subscriber struct{}

func init() { caddy.RegisterModule(subscriber{}) }

func (subscriber) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "events.handlers.subscriber", New: func() caddy.Module { return new(subscriber) }}
}

func (subscriber) UnmarshalCaddyfile(*caddyfile.Dispenser) error { return nil }

func (subscriber) Handle(_ context.Context, e caddy.Event) error {
	caddy.Log().Info("heard " + e.Name())
	return nil
}

func TestARequestThatOutlivesAReloadIsCountedAndAnnounced(t *testing.T) {
	t.Parallel()
	arrived, leave := make(chan struct{}), make(chan struct{})
	c := config{global: "grace_period 1h\nevents {\non authguard.locked subscriber\n}", routes: `route /slow {
		auth_throttle custom {
			username value {header.User}
			lockout user 1 1h
			success status 200
		}
		reverse_proxy {$UPSTREAM}
	}`}
	s := start(t, c, rig.App(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		close(arrived)
		select {
		case <-leave:
		case <-t.Context().Done():
		}
		w.WriteHeader(http.StatusUnauthorized)
	})))
	answered := make(chan rig.Response, 1)
	go func() { answered <- try(s.as("alice"), "/slow") }()
	<-arrived
	s.load(c, "")
	close(leave)
	(<-answered).Want(http.StatusUnauthorized)
	s.Client().With("User", "alice").Get("/slow").Want(http.StatusTooManyRequests)
	s.WaitLog("locked", "user", "alice")
	s.WaitLog("heard authguard.locked")
}
