package caddyhost

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

// forwardingHeaders are those by which proxies name a client, beside X-Forwarded-*.
var forwardingHeaders = []string{"Forwarded", "Via", "X-Real-Ip", "X-Client-Ip", "True-Client-Ip", "Cf-Connecting-Ip", "Fastly-Client-Ip", "X-Envoy-External-Address"}

// OwnAddress implements request.Server.
func (q *Request) OwnAddress(r *http.Request) bool {
	if q.loan != nil {
		return q.loan.ownAddress
	}
	server := serverOf(r)
	if q.Proxied {
		// In strict mode Caddy gives the last address that is no trusted proxy's, or else the peer's.
		peer, _ := netip.ParseAddrPort(r.RemoteAddr) // a Unix socket has none
		return server.TrustedProxiesStrict > 0 && q.Addr() != peer.Addr().Unmap().WithZone("")
	}
	for name := range r.Header {
		configured := slices.ContainsFunc(server.ClientIPHeaders, func(header string) bool { return strings.EqualFold(header, name) })
		if configured || strings.HasPrefix(name, "X-Forwarded") || slices.Contains(forwardingHeaders, name) {
			return false
		}
	}
	return true
}
