package gate

import (
	"fmt"
	"net/netip"
	"slices"
)

// parseNetworks reads the ranges of trusted_networks. A bare address is a range of one.
func parseNetworks(ranges []string) (networks []netip.Prefix, err error) {
	for _, text := range ranges {
		network, err := netip.ParsePrefix(text)
		if addr, bare := netip.ParseAddr(text); bare == nil && addr.Zone() == "" {
			network, err = addr.Prefix(addr.BitLen())
		}
		switch {
		case err != nil || network.Addr().Is4In6():
			return nil, fmt.Errorf("trusted_networks takes ranges such as 192.168.1.0/24 or fd00:1::/64, not %q", text)
		case network.Bits() == 0:
			return nil, fmt.Errorf("trusted_networks %s is everyone; to ask nobody for a code, write `mode off`", text)
		}
		networks = append(networks, network.Masked())
	}
	return networks, nil
}

// onTrustedNetwork reports whether the client is sure to be in one of the gate's trusted_networks.
func (v *Visitor) onTrustedNetwork() bool {
	g, q := v.gate, v.request
	if len(g.networks) == 0 {
		return false
	}
	addr := q.Addr()
	if !slices.ContainsFunc(g.networks, func(network netip.Prefix) bool { return network.Contains(addr) }) {
		return false
	}
	if q.Server.OwnAddress(v.HTTP) {
		return true
	}
	switch {
	case !q.Proxied:
		g.warn("trusted_networks does not count a request that comes through a proxy that Caddy does not trust",
			"if the proxy is yours, name it in the server option trusted_proxies, and add trusted_proxies_strict")
	case q.Server.LooseProxies(v.HTTP):
		g.warn("trusted_networks does not count a forwarded address, since a client could have chosen it", "add the server option trusted_proxies_strict")
	default:
		g.warn("trusted_networks does not count the address of a proxy",
			"name each of your proxies in trusted_proxies, and keep those ranges apart from trusted_networks")
	}
	return false
}
