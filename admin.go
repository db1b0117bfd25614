package authguard

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddyauthguard/caddy-authguard/internal/operate"
)

func init() { caddy.RegisterModule(adminAPI{}) }

// adminAPI serves the routes under /authguard/ on the admin endpoint.
type adminAPI struct{}

// CaddyModule implements caddy.Module.
func (adminAPI) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "admin.api.authguard", New: func() caddy.Module { return new(adminAPI) }}
}

// Routes implements caddy.AdminRouter.
func (adminAPI) Routes() []caddy.AdminRoute {
	var routes []caddy.AdminRoute
	for _, route := range adminRoutes() {
		routes = append(routes, caddy.AdminRoute{Pattern: "/authguard/" + route.name, Handler: route})
	}
	return routes
}

// adminRoute is one route. Serve writes an answer or returns an error, never both.
type adminRoute struct {
	method, name string
	serve        func(*operate.Operator, http.ResponseWriter, *http.Request) error
}

func (route adminRoute) ServeHTTP(w http.ResponseWriter, r *http.Request) error {
	if r.Method != route.method {
		w.Header().Set("Allow", route.method)
		return adminError(http.StatusMethodNotAllowed, "this route takes "+route.method)
	}
	w.Header().Set("Cache-Control", "no-store")
	operator, err := activeOperator(r)
	if err == nil {
		err = route.serve(operator, w, r)
	}
	if err == nil {
		return nil
	}
	status := http.StatusServiceUnavailable
	if refusal, ok := errors.AsType[*operate.Refusal](err); ok {
		status = statusOfCause(refusal.Cause)
	} else if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		status = http.StatusRequestEntityTooLarge
	}
	discardUpload(r)
	return adminError(status, err.Error())
}

func statusOfCause(cause operate.Cause) int {
	switch cause {
	case operate.Unknown:
		return http.StatusNotFound
	case operate.Conflict:
		return http.StatusConflict
	}
	return http.StatusBadRequest
}

// adminError keeps the message, which may name a user, out of the error that Caddy logs.
func adminError(status int, message string) error {
	return caddy.APIError{HTTPStatus: status, Err: fmt.Errorf("authguard: %s", http.StatusText(status)), Message: message}
}

// activeOperator looks the app up anew each time: this module outlives a config that fails to load.
func activeOperator(r *http.Request) (*operate.Operator, error) {
	app := activeApp()
	if app == nil {
		return nil, &operate.Refusal{Cause: operate.Conflict, Message: "the running config has no auth_throttle or mfa_gate"}
	}
	return app.operator(r.Context())
}

var _ caddy.AdminRouter = adminAPI{}
