// Package domain knows which cookie domains a browser accepts.
package domain

import (
	"net"
	"strings"

	"golang.org/x/net/publicsuffix"

	"github.com/caddyauthguard/caddy-authguard/internal/warn"
)

// Usable gives the domain, or "" if it is one that browsers share between strangers, and so set no cookie for.
func Usable(domain string) string {
	name := plain(domain)
	if suffix, _ := publicsuffix.PublicSuffix(name); net.ParseIP(name) == nil && (suffix == name || name == "home.arpa") {
		return ""
	}
	return domain
}

// Doubt says why a cookie_domain has no effect at a host, which is "" if it is not known.
func Doubt(domain, host string) (w warn.Warning, found bool) {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	switch {
	case domain == "":
		return w, false
	case Usable(domain) == "":
		return warn.Warning{
			Problem: "browsers refuse a cookie for all of " + domain + ", so cookie_domain is ignored and each host has its own sign-in",
			Fix:     "put the sites under one more label, and write: cookie_domain apps." + plain(domain),
		}, true
	case host != "" && !strings.HasSuffix("."+plain(host), "."+plain(domain)):
		return warn.Warning{
			Problem: "cookie_domain " + domain + " does not cover the site's host, so that host has its own sign-in",
			Fix:     "name a domain that the host is in, or remove cookie_domain",
		}, true
	}
	return w, false
}

func plain(name string) string { return strings.ToLower(strings.Trim(name, ".")) }
