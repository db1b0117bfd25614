package caddyhost

import (
	"net/http"
	"net/netip"
	"regexp"
	"slices"
	"strings"
)

// forwardingHeader matches the headers by which proxies name a client.
var forwardingHeader = regexp.MustCompile(`Forwarded|^Via$|(Client|Real|Connecting)-Ip$|External-Address$`)

// OwnAddress implements request.Server.
func (q *Request) OwnAddress(r *http.Request) bool {
	if q.loan != nil {
		return q.loan.ownAddress
	}
	server := serverOf(r)
	if q.Proxied {
		// In strict mode Caddy gives the last address that is no trusted proxy's, or else the peer's.
		peer, _ := netip.ParseAddrPort(r.RemoteAddr) // a Unix socket has none
		relayed := func(header string) bool { return !beginsWith(r.Header.Values(header), q.Addr()) }
		return server.TrustedProxiesStrict > 0 && q.Addr() != peer.Addr().Unmap().WithZone("") &&
			!relayed("X-Forwarded-For") && !slices.ContainsFunc(server.ClientIPHeaders, relayed)
	}
	for name := range r.Header {
		configured := slices.ContainsFunc(server.ClientIPHeaders, func(header string) bool { return strings.EqualFold(header, name) })
		if configured || forwardingHeader.MatchString(name) {
			return false
		}
	}
	return true
}

// beginsWith reports whether a list of hops can be read, and has client nowhere but at its start.
// Further on, that address is a proxy that Caddy does not trust, which speaks for someone else.
func beginsWith(lines []string, client netip.Addr) bool {
	if len(lines) == 0 {
		return true
	}
	for i, hop := range strings.Split(strings.Join(lines, ","), ",") {
		hop = strings.TrimSpace(hop)
		addr, err := netip.ParseAddr(hop)
		if withPort, portErr := netip.ParseAddrPort(hop); portErr == nil {
			addr, err = withPort.Addr(), nil
		}
		if err != nil || i > 0 && addr.Unmap().WithZone("") == client {
			return false
		}
	}
	return true
}
