package mfagate

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/internal/audit"
)

// on is a new browser on another host, with the same authenticators.
func (c *client) on(origin string, keys ...*authenticator) *client {
	other := c.stranger()
	other.origin = origin
	for _, key := range keys {
		key.origin = origin
	}
	return other
}

func TestTheDomainOfANewPasskey(t *testing.T) {
	for _, test := range []struct{ host, hosts, want string }{
		{"wiki.example.com", "wiki.example.com", "wiki.example.com"},
		{"wiki.example.com", "wiki.example.com photos.example.com example.org", "example.com"},
		{"wiki.example.com", "wiki.example.com example.com", "example.com"},
		{"wiki.example.com", "*.example.com", "example.com"},
		{"a.home.example.com", "a.home.example.com b.home.example.com", "home.example.com"},
		{"a.home.example.com", "a.home.example.com b.example.com", "example.com"},
		{"a.co.uk", "a.co.uk b.co.uk", "a.co.uk"},
		{"a.duckdns.org", "a.duckdns.org b.duckdns.org", "a.duckdns.org"},
		{"other.example.com", "wiki.example.com photos.example.com", "other.example.com"},
		{"localhost", "localhost a.localhost", "localhost"},
	} {
		c := start(t).on("https://" + test.host)
		c.gate.Hosts = strings.Fields(test.hosts)
		same(t, test.host+" among "+test.hosts, c.post("enroll", fields{"factor": "passkey"}).options().Create.RelyingParty.ID, test.want)
	}
}

func TestOnePasskeyServesTheRealmsHosts(t *testing.T) {
	const wiki, photos, unnamed = "https://wiki.example.com", "https://photos.example.com", "https://blog.example.com"
	c := start(t).on(wiki)
	old := c.addPasskey(fields{}, "")
	c.gate.Hosts = []string{"wiki.example.com", "photos.example.com", "example.org"}
	page := func(origin string) *reply {
		b := c.on(origin)
		b.browser = true
		return b.get("")
	}
	page(photos).says("made for wiki.example.com", "The new one will work on both", "Use a recovery code")
	page("https://example.org").says("cannot be used on example.org", "Sign in another way")

	key := c.addPasskey(old.get(c.get("account")), "")
	c.on(photos, key).touch(key).ok()

	t.Log("the older key still works where it did")
	page(wiki).says("Use a passkey made for wiki.example.com")
	ask := c.stranger().get("")
	ask.PasskeyOptions.Get = ask.PasskeyOptions.GetOthers[0]
	c.stranger().post("verify", old.get(ask)).ok()

	t.Log("an answer counts only on the host that it was given to, and only if the operator named that")
	ask = c.on(photos).get("")
	c.on(unnamed, key)
	c.on(photos).post("verify", key.get(ask)).wrong()
	c.on(unnamed).post("verify", key.get(ask)).wrong()
	same(t, "the cause is logged", strings.Contains(c.logged(audit.MFAFailed, "error")[0], "Received: "+unnamed), true)
}

// The gate is in a site that takes any Host too, so every origin reaches it.
func TestAPasskeyServesNoHostThatTheOperatorDidNotName(t *testing.T) {
	const apex, wiki, unnamed = "https://example.com", "https://wiki.example.com", "https://blog.example.com"
	for _, test := range []struct {
		made, hosts, hostsLater, used string
		ok                            bool
	}{
		{apex, "example.com wiki.example.com", "example.com wiki.example.com", wiki, true},
		{apex, "example.com wiki.example.com", "example.com wiki.example.com", unnamed, false},
		{apex, "", "", apex, true},
		{apex, "", "", unnamed, false},
		{wiki, "wiki.example.com photos.example.com", "wiki.example.com photos.example.com", apex, false},
		{wiki, "wiki.example.com photos.example.com", "", wiki, true},
	} {
		c := start(t).on(test.made)
		c.gate.Hosts = strings.Fields(test.hosts)
		key := c.addPasskey(fields{}, "")
		c.gate.Hosts = strings.Fields(test.hostsLater)
		ask := c.on(test.made).get("")
		same(t, "a key is asked for where it was made", ask.PasskeyOptions != nil, true)
		got := c.on(test.used, key).post("verify", key.get(ask))
		same(t, fmt.Sprintf("%+v passes", test), got.status == http.StatusOK, test.ok)
	}
}

func TestAPasskeyMayChangeItsBackupFlag(t *testing.T) {
	c := start(t)
	key := c.addPasskey(fields{}, "")
	const backupEligible = 0x08
	for range 2 {
		key.flags ^= backupEligible
		c.stranger().touch(key).ok()
	}
}

func TestAProxyMayDropThePort(t *testing.T) {
	for _, test := range []struct {
		host, named string
		proxied, ok bool
	}{
		{"app.example.com", "https://app.example.com:8443", true, true},
		{"app.example.com", "https://app.example.com:8443", false, false},
		{"app.example.com:9443", "https://app.example.com:8443", true, false},
		{"app.example.com", "http://app.example.com:8443", true, false},
		{"app.example.com", "https://app.example.com:1@evil.example", true, false},
		{"app.example.com", "https://app.example.com.evil.example:8443", true, false},
	} {
		c := start(t)
		key := c.addPasskey(fields{}, "")
		key.origin, c = test.named, c.on("https://"+test.host)
		f := key.get(c.get(""))
		r, w := c.request(http.MethodPost, "verify", `{"step_token":"`+f["step_token"]+`","passkey":`+f["passkey"]+`}`), httptest.NewRecorder()
		who := c.visitor(r)
		who.Proxied = test.proxied
		c.gate.Serve(w, r, who)
		same(t, test.named+" passes at "+test.host, w.Code == http.StatusOK, test.ok)
	}
}
