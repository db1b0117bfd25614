// Package faults floods, kills and reloads a real Caddy, and spoils its disk.
//
// Each test has a short form, which is the default, and a full one:
//
//	go test ./e2e/faults -v -timeout 30m -full
package faults
