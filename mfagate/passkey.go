package mfagate

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/go-webauthn/webauthn/protocol"
	"github.com/go-webauthn/webauthn/webauthn"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/lang"
	"github.com/caddyauthguard/caddy-authguard/internal/request"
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
	// GetOthers asks for the keys that were made for other domains, if there are any.
	GetOthers []*protocol.PublicKeyCredentialRequestOptions `json:"get_others,omitempty"`
}

func (passkeyFactor) name() string { return account.Passkey }
func (passkeyFactor) amr() string  { return "pwd mfa hwk" }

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
	var all []*protocol.PublicKeyCredentialRequestOptions
	for _, keys := range v.passkeysHere(v.account) {
		all = append(all, &protocol.PublicKeyCredentialRequestOptions{
			Challenge: t.derive("challenge"), Timeout: passkeyTimeout, RelyingPartyID: keys[0].Domain,
			AllowedCredentials: descriptors(keys), UserVerification: protocol.VerificationDiscouraged,
		})
	}
	s.PasskeyOptions = &passkeyOptions{Get: all[0], GetOthers: all[1:]}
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

func (v *visit) ceremony(domain string, handle []byte, origin string) (*webauthn.WebAuthn, webauthn.SessionData, error) {
	party, err := webauthn.New(&webauthn.Config{RPID: domain, RPDisplayName: v.issuer(), RPOrigins: []string{request.OwnOrigin(v.r, v.Secure, v.Proxied, origin)}})
	return party, webauthn.SessionData{
		Challenge: v.token.derive("challenge").String(), UserID: handle, CredParams: webauthn.CredentialParametersDefault(),
	}, err
}

var errLongAnswer = errors.New("the answer is over 16 KiB")

// refusePasskey keeps the library's cause for the log. Part of it is the client's text, so it is cut short.
func (v *visit) refusePasskey(err error) (verdict, error) {
	cause := err.Error()
	if detailed, ok := errors.AsType[*protocol.Error](err); ok && detailed.DevInfo != "" {
		cause += ": " + detailed.DevInfo
	}
	v.cause = fmt.Errorf("passkey: %.200s", strings.TrimSpace(cause))
	return wrong, nil
}

// assertion checks a posted answer, and gives the key that signed it with the key's new state.
func (v *visit) assertion(a *account.Account) (*account.Key, *webauthn.Credential, error) {
	if len(v.form.Passkey) > maxPasskeyAnswer {
		return nil, nil, errLongAnswer
	}
	answer, err := protocol.ParseCredentialRequestResponseBytes([]byte(v.form.Passkey))
	if err != nil {
		return nil, nil, err
	}
	i := slices.IndexFunc(a.Passkeys, func(k account.Key) bool { return bytes.Equal(k.ID, answer.RawID) && v.serves(k) })
	if i < 0 {
		return nil, nil, errors.New("the account has no such key for this host")
	}
	key := &a.Passkeys[i]
	party, session, err := v.ceremony(key.Domain, key.Handle, answer.Response.CollectedClientData.Origin)
	if err != nil {
		return nil, nil, err
	}
	answer.ClientExtensionResults = protocol.AuthenticationExtensionsClientOutputs{} // password managers add some unasked
	checked, err := party.ValidateLogin(keyOwner{key.Handle, []webauthn.Credential{{
		ID: key.ID, PublicKey: key.PublicKey,
		// The library wants this flag never to change. Some synced keys change it, and nothing here depends on it.
		Flags:         webauthn.CredentialFlags{BackupEligible: answer.Response.AuthenticatorData.Flags.HasBackupEligible()},
		Authenticator: webauthn.Authenticator{SignCount: key.SignCount},
	}}}, session, answer)
	return key, checked, err
}

func (passkeyFactor) spend(v *visit, a *account.Account) (verdict, error) {
	if v.form.Passkey == "" {
		return otherShape, nil
	}
	key, checked, err := v.assertion(a)
	switch {
	case err != nil:
		return v.refusePasskey(err)
	case !a.Spent.SpendChallenge(v.id.Hash("challenge", v.token.ID)[:16], v.token.Answered):
		return replayed, nil
	case checked.Authenticator.CloneWarning:
		return cloned, nil
	}
	key.SignCount, key.BackupEligible = checked.Authenticator.SignCount, checked.Flags.BackupEligible
	return right, nil
}

func keyText(k account.Key) string { return base64.RawURLEncoding.EncodeToString(k.ID) }

func (passkeyFactor) list(_ *caller, a *account.Account) (list []method) {
	for _, k := range a.Passkeys {
		list = append(list, method{Factor: account.Passkey, Key: keyText(k), Name: lang.Plain(k.Name), Added: day(k.Added), Removable: true})
	}
	return list
}

func (passkeyFactor) remove(a *account.Account, key string) {
	a.RemovePasskeys(func(k account.Key) bool { return key == "" || keyText(k) == key })
}

func (passkeyFactor) available(v *visit) bool {
	return v.passkeysWork() && len(v.account.Passkeys) < maxPasskeys
}

func (passkeyFactor) begin(*visit, *enrolment) error { return nil }

func (passkeyFactor) offer(v *visit, t *stepToken, s *screen) error {
	domain := v.passkeyDomain()
	held := slices.DeleteFunc(slices.Clone(v.account.Passkeys), func(k account.Key) bool { return k.Domain != domain })
	options := protocol.PublicKeyCredentialCreationOptions{
		Challenge: t.derive("challenge"), Timeout: passkeyTimeout, Parameters: webauthn.CredentialParametersDefault(),
		CredentialExcludeList: descriptors(held), Attestation: protocol.PreferNoAttestation,
		AuthenticatorSelection: protocol.AuthenticatorSelection{
			ResidentKey: protocol.ResidentKeyRequirementPreferred, UserVerification: protocol.VerificationDiscouraged,
		},
	}
	options.RelyingParty.ID, options.RelyingParty.Name = domain, v.issuer()
	options.User.ID, options.User.Name, options.User.DisplayName = t.derive("handle"), v.User, v.User
	s.PasskeyOptions = &passkeyOptions{Create: &options}
	s.page, s.View.Title = "passkey", lang.T("Add a passkey")
	s.Hint = "Create a credential from passkey_options.create, then POST step_token, passkey and name to ?authguard=confirm."
	return nil
}

// registration checks a posted new credential.
func (v *visit) registration(domain string, handle []byte) (*webauthn.Credential, error) {
	if len(v.form.Passkey) > maxPasskeyAnswer {
		return nil, errLongAnswer
	}
	if domain == "" {
		return nil, errors.New("passkeys need HTTPS and a host name")
	}
	answer, err := protocol.ParseCredentialCreationResponseBytes([]byte(v.form.Passkey))
	if err != nil {
		return nil, err
	}
	party, session, err := v.ceremony(domain, handle, answer.Response.CollectedClientData.Origin)
	if err != nil {
		return nil, err
	}
	answer.ClientExtensionResults = protocol.AuthenticationExtensionsClientOutputs{}
	return party.CreateCredential(keyOwner{handle: handle}, session, answer)
}

func (passkeyFactor) finish(v *visit, a *account.Account) (verdict, error) {
	domain := v.passkeyDomain()
	handle := v.token.derive("handle")
	created, err := v.registration(domain, handle)
	if err != nil {
		return v.refusePasskey(err)
	}
	if slices.ContainsFunc(a.Passkeys, func(k account.Key) bool { return bytes.Equal(k.ID, created.ID) }) {
		return v.refusePasskey(errors.New("the account has this key already"))
	}
	key := account.Key{
		ID: created.ID, Name: passkeyName(v.form.Name), Added: v.now, Domain: domain, Host: v.hostname(), Handle: handle,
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
