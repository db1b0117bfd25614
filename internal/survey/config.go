package survey

import (
	"encoding/json"
	"fmt"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// Provision readies a configuration for Run without starting it. It leaves out logs and certificates, so that it
// writes no file and needs no key. Call it only in a process that ends soon after: nothing is cleaned up.
func Provision(text []byte) (caddy.Context, error) {
	var config caddy.Config
	if err := caddy.StrictUnmarshalJSON(caddy.RemoveMetaFields(text), &config); err != nil {
		return caddy.Context{}, fmt.Errorf("reading the configuration: %w", err)
	}
	discard := caddy.BaseLog{WriterRaw: json.RawMessage(`{"output":"discard"}`)}
	config.Logging = &caddy.Logging{Logs: map[string]*caddy.CustomLog{"default": {BaseLog: discard}}}
	config.StorageRaw = nil
	delete(config.AppsRaw, "tls")
	delete(config.AppsRaw, "pki")
	if raw := config.AppsRaw["http"]; raw != nil {
		var web caddyhttp.App
		err := caddy.StrictUnmarshalJSON(raw, &web)
		for _, s := range web.Servers {
			if s != nil {
				s.TLSConnPolicies, s.AutoHTTPS = nil, &caddyhttp.AutoHTTPSConfig{Disabled: true}
			}
		}
		if err == nil {
			config.AppsRaw["http"], err = json.Marshal(&web)
		}
		if err != nil {
			return caddy.Context{}, fmt.Errorf("reading the http app: %w", err)
		}
	}
	return caddy.ProvisionContext(&config)
}
