package mfagate

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"slices"
	"strings"
	"unicode"

	"github.com/go-webauthn/webauthn/protocol"
	"github.com/go-webauthn/webauthn/webauthn"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
)

const (
	maxPasskeys    = 20
	maxPasskeyName = 64
	// maxPasskeyAnswer bounds the key that is stored, and the arithmetic that is done while the account is held.
	maxPasskeyAnswer = 16 << 10
	passkeyTimeout   = 120_000 // milliseconds
)

// passkeyFactor is a passkey or security key (WebAuthn).
type passkeyFactor struct{}

// passkeyOptions holds the argument of one of the browser's two calls.
type passkeyOptions struct {
	Create *protocol.PublicKeyCredentialCreationOptions `json:"create,omitempty"`
	Get    *protocol.PublicKeyCredentialRequestOptions  `json:"get,omitempty"`
}

func (passkeyFactor) name() string { return account.Passkey }
func (passkeyFactor) amr() string  { return "pwd mfa hwk" }

// passkeyDomain is the domain that a new passkey is tied to, or "" where browsers allow none.
func (c *caller) passkeyDomain() string {
	host := c.hostname()
	if !c.Secure && !within(host, "localhost") || protocol.ValidateRPID(host) != nil {
		return ""
	}
	return cmp.Or(c.cookieDomain(), host)
}

// passkeysHere gives the keys to ask for. A browser can ask for one domain's at a time.
func (c *caller) passkeysHere(a *account.Account) []account.Key {
	domain := c.passkeyDomain()
	if domain == "" {
		return nil
	}
	if !slices.ContainsFunc(a.Passkeys, func(k account.Key) bool { return k.Domain == domain }) {
		if i := slices.IndexFunc(a.Passkeys, func(k account.Key) bool { return within(c.hostname(), k.Domain) }); i >= 0 {
			domain = a.Passkeys[i].Domain
		}
	}
	return slices.DeleteFunc(slices.Clone(a.Passkeys), func(k account.Key) bool { return k.Domain != domain })
}

func (passkeyFactor) usable(c *caller, a *account.Account) bool {
	return len(a.Passkeys) > 0 && len(c.passkeysHere(a)) > 0
}

// derive makes a challenge or a user handle from the token's random ID.
func (t *stepToken) derive(purpose string) protocol.URLEncodedBase64 {
	sum := sha256.Sum256([]byte(purpose + " " + t.ID))
	return sum[:]
}

func descriptors(keys []account.Key) (list []protocol.CredentialDescriptor) {
	for _, k := range keys {
		d := protocol.CredentialDescriptor{Type: protocol.PublicKeyCredentialType, CredentialID: k.ID}
		for _, transport := range k.Transports {
			d.Transport = append(d.Transport, protocol.AuthenticatorTransport(transport))
		}
		list = append(list, d)
	}
	return list
}

func (passkeyFactor) ask(v *visit, t *stepToken, s *screen) {
	keys := v.passkeysHere(v.account)
	s.PasskeyOptions = &passkeyOptions{Get: &protocol.PublicKeyCredentialRequestOptions{
		Challenge: t.derive("challenge"), Timeout: passkeyTimeout, RelyingPartyID: keys[0].Domain,
		AllowedCredentials: descriptors(keys), UserVerification: protocol.VerificationDiscouraged,
	}}
}

// keyOwner is an account as the WebAuthn library sees it, for one ceremony.
type keyOwner struct {
	handle      []byte
	credentials []webauthn.Credential
}

func (o keyOwner) WebAuthnID() []byte                         { return o.handle }
func (o keyOwner) WebAuthnName() string                       { return "" }
func (o keyOwner) WebAuthnDisplayName() string                { return "" }
func (o keyOwner) WebAuthnCredentials() []webauthn.Credential { return o.credentials }

func (v *visit) ceremony(domain string, handle []byte) (*webauthn.WebAuthn, webauthn.SessionData, error) {
	origin := "http://" + v.r.Host
	if v.Secure {
		origin = "https://" + v.r.Host
	}
	party, err := webauthn.New(&webauthn.Config{RPID: domain, RPDisplayName: v.issuer(), RPOrigins: []string{origin}})
	return party, webauthn.SessionData{
		Challenge: v.token.derive("challenge").String(), UserID: handle, CredParams: webauthn.CredentialParametersDefault(),
	}, err
}

// assertion checks a posted answer, and gives the index of the key that signed it with the key's new state.
func (v *visit) assertion(a *account.Account) (int, *webauthn.Credential) {
	if len(v.form.Passkey) > maxPasskeyAnswer {
		return 0, nil
	}
	answer, err := protocol.ParseCredentialRequestResponseBytes([]byte(v.form.Passkey))
	if err != nil {
		return 0, nil
	}
	i := slices.IndexFunc(a.Passkeys, func(k account.Key) bool { return bytes.Equal(k.ID, answer.RawID) && within(v.hostname(), k.Domain) })
	if i < 0 {
		return 0, nil
	}
	key := a.Passkeys[i]
	party, session, err := v.ceremony(key.Domain, key.Handle)
	if err != nil {
		return 0, nil
	}
	answer.ClientExtensionResults = protocol.AuthenticationExtensionsClientOutputs{} // password managers add some unasked
	checked, err := party.ValidateLogin(keyOwner{key.Handle, []webauthn.Credential{{
		ID: key.ID, PublicKey: key.PublicKey,
		Flags:         webauthn.CredentialFlags{BackupEligible: key.BackupEligible},
		Authenticator: webauthn.Authenticator{SignCount: key.SignCount},
	}}}, session, answer)
	if err != nil {
		return 0, nil
	}
	return i, checked
}

func (passkeyFactor) spend(v *visit, a *account.Account) (verdict, error) {
	if v.form.Passkey == "" {
		return otherShape, nil
	}
	i, checked := v.assertion(a)
	switch {
	case checked == nil:
		return wrong, nil
	case !a.Spent.SpendChallenge(v.id.Hash("challenge", v.token.ID)[:16], v.token.Answered):
		return replayed, nil
	case checked.Authenticator.CloneWarning:
		return cloned, nil
	}
	a.Passkeys[i].SignCount = checked.Authenticator.SignCount
	return right, nil
}

func keyText(k account.Key) string { return base64.RawURLEncoding.EncodeToString(k.ID) }

func (passkeyFactor) list(_ *caller, a *account.Account) (list []method) {
	for _, k := range a.Passkeys {
		list = append(list, method{Factor: account.Passkey, Key: keyText(k), Name: k.Name, Added: day(k.Added), Removable: true})
	}
	return list
}

func (passkeyFactor) remove(a *account.Account, key string) {
	a.RemovePasskeys(func(k account.Key) bool { return key == "" || keyText(k) == key })
}

func (passkeyFactor) available(v *visit) bool {
	return v.passkeyDomain() != "" && len(v.account.Passkeys) < maxPasskeys
}

func (passkeyFactor) begin(*visit, *enrolment) error { return nil }

func (passkeyFactor) offer(v *visit, t *stepToken, s *screen) error {
	options := protocol.PublicKeyCredentialCreationOptions{
		Challenge: t.derive("challenge"), Timeout: passkeyTimeout, Parameters: webauthn.CredentialParametersDefault(),
		CredentialExcludeList: descriptors(v.passkeysHere(v.account)), Attestation: protocol.PreferNoAttestation,
		AuthenticatorSelection: protocol.AuthenticatorSelection{
			ResidentKey: protocol.ResidentKeyRequirementPreferred, UserVerification: protocol.VerificationDiscouraged,
		},
	}
	options.RelyingParty.ID, options.RelyingParty.Name = v.passkeyDomain(), v.issuer()
	options.User.ID, options.User.Name, options.User.DisplayName = t.derive("handle"), v.User, v.User
	s.PasskeyOptions = &passkeyOptions{Create: &options}
	s.page, s.View.Title = "passkey", "Add a passkey"
	s.Hint = "Create a credential from passkey_options.create, then POST step_token, passkey and name to ?authguard=confirm."
	return nil
}

// registration checks a posted new credential.
func (v *visit) registration(domain string, handle []byte) *webauthn.Credential {
	if domain == "" || len(v.form.Passkey) > maxPasskeyAnswer {
		return nil
	}
	answer, err := protocol.ParseCredentialCreationResponseBytes([]byte(v.form.Passkey))
	if err != nil {
		return nil
	}
	party, session, err := v.ceremony(domain, handle)
	if err != nil {
		return nil
	}
	answer.ClientExtensionResults = protocol.AuthenticationExtensionsClientOutputs{}
	created, err := party.CreateCredential(keyOwner{handle: handle}, session, answer)
	if err != nil {
		return nil
	}
	return created
}

func (passkeyFactor) finish(v *visit, a *account.Account) (verdict, error) {
	domain, handle := v.passkeyDomain(), v.token.derive("handle")
	created := v.registration(domain, handle)
	if created == nil || slices.ContainsFunc(a.Passkeys, func(k account.Key) bool { return bytes.Equal(k.ID, created.ID) }) {
		return wrong, nil
	}
	key := account.Key{
		ID: created.ID, Name: passkeyName(v.form.Name), Added: v.now, Domain: domain, Handle: handle,
		PublicKey: created.PublicKey, SignCount: created.Authenticator.SignCount, BackupEligible: created.Flags.BackupEligible,
	}
	for _, transport := range created.Transport[:min(len(created.Transport), 8)] {
		if len(transport) <= 16 {
			key.Transports = append(key.Transports, string(transport))
		}
	}
	a.Passkeys = append(a.Passkeys, key)
	return right, nil
}

func passkeyName(typed string) string {
	name := slices.DeleteFunc([]rune(strings.TrimSpace(typed)), func(r rune) bool { return !unicode.IsGraphic(r) })
	if len(name) == 0 {
		return "Passkey"
	}
	return string(name[:min(len(name), maxPasskeyName)])
}
