package gate

import (
	"errors"
	"slices"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/domain"
	"github.com/caddyauthguard/caddy-authguard/internal/placeholder"
	"github.com/caddyauthguard/caddy-authguard/internal/realm"
	"github.com/caddyauthguard/caddy-authguard/mfagate"
)

// Join puts the gate into its realms. The placeholders of its reauth URL must have been expanded.
func (g *Gate) Join(realms *realm.Set) error {
	c := &g.config
	g.shared = realms
	realms.Add(g.Names.List...)
	switch {
	case c.Reauth != "" && !isWebURL(c.Reauth):
		return errReauthURL
	case g.Off():
		return nil
	case realms.Mailer == nil && slices.ContainsFunc(c.everySetting(), func(s Settings) bool { return slices.Contains(s.Factors, account.Email) }):
		return errors.New("the email factor needs a mail server; add to the global authguard option: smtp <url> <from-address>")
	}
	g.warnOfDomain("")
	if g.User.FromClient() {
		g.warn("mfa_gate takes its user from the request, such as a header, which a client can forge", "after forward_auth, write: user {rp.header.Remote-User}")
	}
	if g.Email.FromClient() {
		g.warn("mfa_gate takes the email address from the request, such as a header, so a client could have codes sent anywhere", "after forward_auth, write: email {rp.header.Remote-Email}")
	}
	if g.User.Reads(placeholder.ForwardedHeader) && c.Enroll != enrollInvite && c.Reauth == "" {
		g.warn("mfa_gate after forward_auth lets whoever has a user's cookie enrol for them", "add `reauth <url>` to ask for the password first, or `enroll invite`")
	}
	return realms.AddGate(&g.Gate)
}

// WarnOfOverrides may be called once all guards have joined.
func (g *Gate) WarnOfOverrides() {
	if !g.Off() {
		g.shared.WarnOfOverrides(g.plans.Realms)
	}
}

// Start readies the gates of a configuration, once all have joined and the store is open.
func Start(gates []*Gate) error {
	peers := map[string]*Gate{}
	for _, g := range gates {
		if g.Off() {
			continue
		}
		g.peers, peers[g.config.ID] = peers, g
		if err := g.start(gates); err != nil {
			return err
		}
	}
	return nil
}

func (g *Gate) start(gates []*Gate) (err error) {
	shared, o := g.shared, &g.config
	c := mfagate.Config{
		ID: o.ID, Issuer: o.Issuer, Reauth: o.Reauth, Opaque: o.Opaque, Floor: o.Floor, CookieDomain: domain.Usable(o.CookieDomain),
		Settings: func(realm, name string) *mfagate.Settings { return &g.plans.Of(realm, name).secondStep },
		Store:    shared.Store, Ring: shared.Ring, Log: shared.Log, Mailer: shared.Mailer, Brand: shared.Brand,
		Toucher: &shared.Toucher, Queue: &shared.Queue, Delay: &shared.Rejections, Lost: shared.Watch.Lost,
	}
	beside := shared.Beside(&g.Gate)
	for _, other := range beside {
		c.ShareLockout, c.LongestSession = c.ShareLockout || other.ShareLockout, max(c.LongestSession, other.LongestSession)
	}
	for _, other := range gates {
		if other == g || slices.Contains(beside, &other.Gate) {
			c.Hosts = append(c.Hosts, other.Hosts...)
		}
	}
	g.secondStep, err = mfagate.New(c)
	return err
}
