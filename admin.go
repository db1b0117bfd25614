package authguard

import (
	"context"
	"net/http"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddyauthguard/caddy-authguard/internal/adminapi"
	"github.com/caddyauthguard/caddy-authguard/internal/operate"
)

// adminAPI serves the routes under /authguard/ on the admin endpoint.
type adminAPI struct{}

// CaddyModule implements caddy.Module.
func (adminAPI) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "admin.api.authguard", New: func() caddy.Module { return new(adminAPI) }}
}

// Routes implements caddy.AdminRouter.
func (adminAPI) Routes() []caddy.AdminRoute {
	return each(append(adminapi.Routes(), adminapi.CheckRoutes(activeTrials)...), func(route adminapi.Route) caddy.AdminRoute {
		serve := func(w http.ResponseWriter, r *http.Request) error { return route.Serve(w, r, activeOperator) }
		return caddy.AdminRoute{Pattern: "/authguard/" + route.Name, Handler: caddy.AdminHandlerFunc(serve)}
	})
}

// activeOperator looks the app up anew each time: this module outlives a config that fails to load.
func activeOperator(ctx context.Context) (*operate.Operator, error) {
	a := activeApp()
	if a == nil {
		return nil, &operate.Refusal{Cause: operate.Conflict, Message: "the running config has no auth_throttle or mfa_gate"}
	}
	if err := a.await(ctx); err != nil {
		return nil, err
	}
	return &operate.Operator{Store: a.state.Store, Ring: a.state.Ring, Log: a.state.Log, Guards: a.realms, Witness: a.state.Watch}, nil
}

var _ caddy.AdminRouter = adminAPI{}
