package mfagate

import (
	"cmp"
	"slices"
	"strings"

	"github.com/go-webauthn/webauthn/protocol"
	"golang.org/x/net/publicsuffix"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/lang"
)

// A passkey is tied to one domain, and browsers let that domain and every host below it ask for the key.

func (c *caller) passkeysWork() bool {
	host := c.hostname()
	return (c.Secure || within(host, "localhost")) && protocol.ValidateRPID(host) == nil
}

// configured reports whether the operator has named a host for the realm, by itself or by a pattern such as *.example.com.
func (g *Gate) configured(host string) bool {
	_, parent, _ := strings.Cut(host, ".")
	return slices.Contains(g.Hosts, host) || slices.Contains(g.Hosts, "*."+parent)
}

// passkeyDomain is the domain that a new passkey is tied to, or "" where browsers allow none.
func (c *caller) passkeyDomain() (domain string) {
	if !c.passkeysWork() {
		return ""
	}
	if domain = c.cookieDomain(); domain != "" {
		return domain
	}
	host := c.hostname()
	widest, err := publicsuffix.EffectiveTLDPlusOne(host)
	if err != nil || !c.configured(host) {
		return host
	}
	// The narrowest domain that covers all of the realm's hosts that any could.
	domain = host
	for _, other := range c.Hosts {
		for within(other, widest) && !within(other, domain) {
			_, domain, _ = strings.Cut(domain, ".")
		}
	}
	return domain
}

// serves reports whether a key may sign in on this host. A site that takes any Host would otherwise let
// whoever has some other subdomain ask the user for the key there, and pass the answer on.
func (c *caller) serves(k account.Key) bool {
	host := c.hostname()
	return within(host, k.Domain) && (host == cmp.Or(k.Host, k.Domain) || c.configured(host) || c.cookieDomain() != "")
}

// passkeysHere gives the keys to ask for, by domain, since a browser asks for one domain's at a time. That of new keys comes first.
func (c *caller) passkeysHere(a *account.Account) (groups [][]account.Key) {
	if !c.passkeysWork() {
		return nil
	}
	domain := c.passkeyDomain()
	for _, k := range a.Passkeys {
		switch i := slices.IndexFunc(groups, func(keys []account.Key) bool { return keys[0].Domain == k.Domain }); {
		case !c.serves(k):
		case i >= 0:
			groups[i] = append(groups[i], k)
		case k.Domain == domain:
			groups = slices.Insert(groups, 0, []account.Key{k})
		default:
			groups = append(groups, []account.Key{k})
		}
	}
	return groups
}

// whyNoPasskey explains to someone who has a passkey why this page offers none, and what to do.
func (c *caller) whyNoPasskey(a *account.Account) lang.Text {
	switch {
	case len(a.Passkeys) == 0 || len(c.passkeysHere(a)) > 0:
		return nil
	case !c.passkeysWork():
		return lang.T("Your passkey cannot be used here, because passkeys need a host name and an https:// address.")
	}
	home := a.Passkeys[0].Domain
	why := lang.T("Your passkey was made for %s, and cannot be used on %s.", home, c.hostname())
	if within(home, c.passkeyDomain()) && c.configured(home) {
		return lang.Join(why, lang.T("Sign in on %s and add a new passkey on your account page. The new one will work on both.", home))
	}
	if slices.Contains(c.settings.Factors, account.Passkey) && len(c.offered(a)) > 0 {
		return lang.Join(why, lang.T("Sign in another way, and you can then add a passkey for this site."))
	}
	return why
}
