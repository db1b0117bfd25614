// Package adminapi serves the operator's commands under /authguard/ on Caddy's admin endpoint.
package adminapi

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddyauthguard/caddy-authguard/internal/operate"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
)

// Route is one route. Its serve writes an answer or returns an error, never both.
type Route struct {
	method, Name string
	serve        func(*operate.Operator, http.ResponseWriter, *http.Request) error
}

// Serve answers a request with the operator that find gives.
func (route Route) Serve(w http.ResponseWriter, r *http.Request, find func(context.Context) (*operate.Operator, error)) error {
	if r.Method != route.method {
		w.Header().Set("Allow", route.method)
		return adminError(http.StatusMethodNotAllowed, "this route takes "+route.method)
	}
	w.Header().Set("Cache-Control", "no-store")
	r = r.WithContext(store.ForOperator(r.Context()))
	operator, err := find(r.Context())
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
