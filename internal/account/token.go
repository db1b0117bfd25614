package account

import (
	"fmt"

	"github.com/caddyauthguard/caddy-authguard/internal/keys"
)

// minSecret is the shortest secret of a token, in bytes. The OTP library would accept an empty one.
const minSecret = 10

// Token is a TOTP or HOTP generator.
type Token struct {
	// Fingerprint tells one secret from another without opening it.
	Fingerprint string `json:"fingerprint"`
	Sealed      []byte `json:"sealed"`
	Digits      int    `json:"digits"`
	Algorithm   string `json:"algorithm"`
	// Period is in seconds, and zero for HOTP.
	Period int `json:"period,omitempty"`
	// Next is the lowest time step or counter that has not been spent.
	Next uint64 `json:"next,omitempty"`
	// Resync is the counter after a code that was too far ahead, or zero.
	Resync uint64 `json:"resync,omitempty"`
	Added  int64  `json:"added"`
}

func (t *Token) valid() bool {
	return t == nil || len(t.Sealed) > 0 && t.Digits >= 6 && t.Digits <= 8 && t.Period >= 0 &&
		(t.Algorithm == "SHA1" || t.Algorithm == "SHA256" || t.Algorithm == "SHA512")
}

func (t *Token) clone() *Token {
	if t == nil {
		return nil
	}
	c := *t
	return &c
}

// Seal encrypts a secret into the token, bound to one account.
func (t *Token) Seal(ring *keys.Ring, id ID, secret []byte) (err error) {
	// Steps of another length are other codes, and their numbers do not compare.
	t.Fingerprint = id.Hash("token", string(secret), fmt.Sprint(t.Period))[:16]
	t.Sealed, err = ring.Seal(secret, id.Hash("seal"))
	return err
}

// Secret decrypts the token's secret.
func (t *Token) Secret(ring *keys.Ring, id ID) ([]byte, error) {
	secret, err := ring.Open(t.Sealed, id.Hash("seal"))
	if err != nil {
		return nil, fmt.Errorf("opening a token's secret: %w", err)
	}
	if len(secret) < minSecret {
		return nil, fmt.Errorf("a token's secret has only %d bytes", len(secret))
	}
	return secret, nil
}

// Tokens gives the tokens that the account has.
func (a *Account) Tokens() []*Token {
	var tokens []*Token
	for _, t := range []*Token{a.TOTP, a.HOTP} {
		if t != nil {
			tokens = append(tokens, t)
		}
	}
	return tokens
}

// SetToken replaces the TOTP or HOTP token, or removes it if t is nil. A secret
// that comes back, by import or restore, finds its codes still spent.
func (a *Account) SetToken(factor string, t *Token) {
	slot := &a.TOTP
	if factor == HOTP {
		slot = &a.HOTP
	}
	var old []Mark
	if *slot != nil {
		old = []Mark{{(*slot).Fingerprint, (*slot).Next}}
	}
	if t != nil {
		t.Next = max(t.Next, reached(a.Spent.Tokens, t.Fingerprint), reached(old, t.Fingerprint))
	}
	a.Spent.Tokens = marked(a.Spent.Tokens, spentTokens, old...)
	a.ForgetBrowsersOf(factor)
	*slot = t
}

// SealedByOther reports whether any token is sealed under another key than this one.
func (a *Account) SealedByOther(keyID string) bool {
	for _, t := range a.Tokens() {
		if keys.SealedBy(t.Sealed) != keyID {
			return true
		}
	}
	return false
}

// Reseal encrypts every secret anew, under the key that the ring now seals with.
func (a *Account) Reseal(ring *keys.Ring) error {
	for _, t := range a.Tokens() {
		secret, err := t.Secret(ring, a.ID)
		if err != nil {
			return err
		}
		if err := t.Seal(ring, a.ID, secret); err != nil {
			return err
		}
	}
	return a.ResealSignIns(ring)
}
