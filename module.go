// Package authguard is a Caddy plugin that protects any app from password
// guessing (auth_throttle) and gives it a second factor (mfa_gate).
//
// This package only adapts Caddy: it holds the options, and turns them into
// the engines below it. docs/architecture.md is the map.
package authguard

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddyauthguard/caddy-authguard/internal/widen"
)

func init() {
	caddy.RegisterModule(new(App))
	caddy.RegisterModule(new(Throttle))
	caddy.RegisterModule(new(Gate))
	caddy.RegisterModule(adminAPI{})
	caddy.RegisterModule(widen.Missed{})
}

const appName = "authguard"

// appOf gives a handler its app, which Caddy makes if none is configured.
func appOf(ctx caddy.Context) (*App, error) {
	app, err := ctx.App(appName)
	if err != nil {
		return nil, err
	}
	return app.(*App), nil
}

// activeApp is the app of the running configuration, or nil.
func activeApp() *App {
	found, _ := caddy.ActiveContext().AppIfConfigured(appName) // an error means that there is none
	app, _ := found.(*App)
	return app
}

// fingerprint is the same for handlers that are configured alike, across reloads and instances.
func fingerprint(handler caddy.Module) string {
	options, _ := json.Marshal(handler) // they came from JSON
	sum := sha256.Sum256(options)
	return hex.EncodeToString(sum[:8])
}

// each converts a list of options for an engine.
func each[From, To any](list []From, convert func(From) To) (converted []To) {
	for _, item := range list {
		converted = append(converted, convert(item))
	}
	return converted
}
