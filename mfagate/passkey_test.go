package mfagate

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/go-webauthn/webauthn/protocol/webauthncbor"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
)

// authenticator is a security key and the browser that it is plugged into.
type authenticator struct {
	t      tester
	id     []byte
	key    *ecdsa.PrivateKey
	origin string
	// count grows by stride at each signature. A synced passkey has a stride of zero.
	count, stride uint32
	flags         byte
}

func (c *client) newAuthenticator() *authenticator {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(c, err)
	const userPresent = 1
	return &authenticator{t: c.tester, id: []byte(rand.Text()), key: key, origin: c.origin, stride: 1, flags: userPresent}
}

func b64(data []byte) string { return base64.RawURLEncoding.EncodeToString(data) }

func (a *authenticator) data(domain string, flags byte) []byte {
	a.count += a.stride
	sum := sha256.Sum256([]byte(domain))
	return binary.BigEndian.AppendUint32(append(sum[:], a.flags|flags), a.count)
}

func (a *authenticator) clientData(kind string, challenge []byte) []byte {
	return fmt.Appendf(nil, `{"type":"webauthn.%s","challenge":%q,"origin":%q}`, kind, b64(challenge), a.origin)
}

func (a *authenticator) credential(response string) string {
	return fmt.Sprintf(`{"id":%q,"rawId":%[1]q,"type":"public-key","response":{%s}}`, b64(a.id), response)
}

func (r *reply) options() *passkeyOptions {
	if r.PasskeyOptions == nil {
		must(r.t, json.Unmarshal([]byte(r.find(`data-options="([^"]*)"`)), &r.PasskeyOptions))
	}
	return r.PasskeyOptions
}

// create answers an enrolment.
func (a *authenticator) create(offer *reply) fields {
	options := offer.options().Create
	point, err := a.key.PublicKey.Bytes()
	must(a.t, err)
	public, err := webauthncbor.Marshal(map[int]any{1: 2, 3: -7, -1: 1, -2: point[1:33], -3: point[33:]}) // COSE: EC2, ES256, P-256
	must(a.t, err)
	const attested = 0x40
	data := slices.Concat(a.data(options.RelyingParty.ID, attested), make([]byte, 16), []byte{0, byte(len(a.id))}, a.id, public)
	object, err := webauthncbor.Marshal(map[string]any{"fmt": "none", "attStmt": struct{}{}, "authData": data})
	must(a.t, err)
	return fields{"step_token": offer.StepToken, "passkey": a.credential(
		fmt.Sprintf(`"clientDataJSON":%q,"attestationObject":%q,"transports":["usb"]`, b64(a.clientData("create", options.Challenge)), b64(object)))}
}

// get answers a challenge.
func (a *authenticator) get(ask *reply) fields {
	options := ask.options().Get
	data, client := a.data(options.RelyingPartyID, 0), a.clientData("get", options.Challenge)
	clientSum := sha256.Sum256(client)
	sum := sha256.Sum256(slices.Concat(data, clientSum[:]))
	signature, err := ecdsa.SignASN1(rand.Reader, a.key, sum[:])
	must(a.t, err)
	return fields{"step_token": ask.StepToken, "passkey": a.credential(
		fmt.Sprintf(`"clientDataJSON":%q,"authenticatorData":%q,"signature":%q`, b64(client), b64(data), b64(signature)))}
}

func (f fields) with(name, value string) fields {
	f[name] = value
	return f
}

func (c *client) addPasskey(proof fields, name string) *authenticator {
	c.Helper()
	a := c.newAuthenticator()
	c.post("confirm", a.create(c.post("enroll", proof.with("factor", "passkey")).ok()).with("name", name)).ok()
	return a
}

func (c *client) touch(a *authenticator) *reply { return c.post("verify", a.get(c.get("account"))) }

func TestSeveralPasskeys(t *testing.T) {
	c := start(t)
	laptop := c.addPasskey(fields{}, " Work\u202e laptop\n")
	c.in("pwd mfa hwk")
	key := c.addPasskey(laptop.get(c.get("account")), "")
	held := c.get("account").ok().Methods
	same(t, "names", held[0].Name.String()+"|"+held[1].Name.String(), "Work laptop|Passkey")
	same(t, "amr", list(c.stranger().touch(laptop).ok().AMR), "pwd mfa hwk")

	c.post("disable", key.get(c.get("account")).with("factor", "passkey").with("key", held[0].Key)).ok()
	c.stranger().touch(laptop).wrong()
	c.stranger().touch(key).ok()
	c.post("confirm", key.create(c.post("enroll", key.get(c.get("account")).with("factor", "passkey")).ok())).wrong()
}

func TestPasskeyChallengeWorksOnce(t *testing.T) {
	c := start(t)
	a := c.newAuthenticator()
	a.stride = 0
	created := a.create(c.post("enroll", fields{"factor": "passkey"}).ok())
	c.post("confirm", created).ok()
	c.post("confirm", created).denied("already_enrolled")

	ask := c.get("account")
	c.post("verify", a.get(ask).with("step_token", c.token())).wrong()
	same(t, "passes", c.parallel(4, "verify", a.get(ask))[http.StatusOK], 1)
	c.post("verify", a.get(ask)).wrong()
	c.touch(a).ok()
}

func TestSignCountGoingBackIsRefused(t *testing.T) {
	c := start(t)
	a := c.addPasskey(fields{}, "")
	clone := *a
	c.touch(a).ok()
	c.stranger().touch(&clone).wrong().left(4)
	same(t, "audited", list(c.logged(audit.MFAFailed, "reason")), "sign_count")
	c.touch(a).ok()
}

func TestBadPasskeyAnswersAreCountedFailures(t *testing.T) {
	c := start(t)
	c.gate.rules.Rule.Failures = 50
	a, left := c.addPasskey(fields{}, ""), 50
	counted := func(action string, f fields) {
		t.Helper()
		left--
		c.post(action, f).wrong().left(left)
	}
	phished, forged, absent := *a, *a, *a
	phished.origin, forged.key, absent.flags = "https://app.example.com.evil.example", c.newAuthenticator().key, 0
	offer := c.post("enroll", a.get(c.get("account")).with("factor", "passkey")).ok()
	for _, bad := range []*authenticator{&phished, &forged, &absent, c.newAuthenticator()} {
		bad.count += 10
		counted("verify", bad.get(c.get("account")))
	}
	phished.id = []byte("another")
	counted("confirm", phished.create(offer))
	whole := a.get(c.get("account"))
	for _, text := range []string{"x", "null", "[]", "{}", a.credential(""), whole["passkey"][:200], whole["passkey"] + strings.Repeat(" ", maxPasskeyAnswer)} {
		counted("verify", fields{"step_token": whole["step_token"], "passkey": text})
		counted("confirm", fields{"step_token": offer.StepToken, "passkey": text})
	}
	c.do(c.request(http.MethodPost, "verify", fmt.Sprintf(`{"step_token":%q,"passkey":%s}`, whole["step_token"], whole["passkey"]))).ok()
}

func TestWherePasskeysWork(t *testing.T) {
	for origin, want := range map[string]string{
		"http://localhost:8080": "passkey totp", "http://app.localhost": "passkey totp",
		"http://app.example.com": "totp", "https://192.0.2.9": "totp", "https://[2001:db8::1]:8443": "totp",
	} {
		c := start(t)
		c.origin = origin
		same(t, origin, list(c.get("").Factors), want)
	}
	for domain, want := range map[string]string{"": "recovery", "example.com": "passkey recovery"} {
		c := start(t)
		c.gate.CookieDomain = domain
		a := c.addPasskey(fields{}, "")
		other := c.stranger()
		other.origin, a.origin = "https://wiki.example.com", "https://wiki.example.com"
		same(t, "on a sibling host", list(other.get("").denied("mfa_required").Factors), want)
		other.post("enroll", nil).denied("already_enrolled")
		if domain != "" {
			other.touch(a).ok()
		}
	}
}

func FuzzPasskeyAnswer(f *testing.F) {
	c := start(f)
	a := c.addPasskey(fields{}, "")
	offer := c.post("enroll", a.get(c.get("account")).with("factor", "passkey")).ok()
	// Both seeds answer other challenges than the ones that they are posted to.
	f.Add(a.get(c.get("account"))["passkey"])
	f.Add(c.newAuthenticator().create(offer)["passkey"])
	tokens := fields{"verify": c.token(), "confirm": c.post("enroll", a.get(c.get("account")).with("factor", "passkey")).ok().StepToken}
	f.Fuzz(func(t *testing.T, text string) {
		c.tester = t
		for action, token := range tokens {
			r := c.post(action, fields{"step_token": token, "passkey": text})
			same(t, "status class", r.status/100, 4)
		}
		c.edit("alice", (*account.Account).Unlock)
		c.lines.TakeAll()
	})
}
