// Package authguard is a Caddy plugin that protects any app from password
// guessing (auth_throttle) and gives it a second factor (mfa_gate).
package authguard
