package mfagate

import (
	"crypto/subtle"
	"encoding/base32"

	"github.com/pquerna/otp"
	"github.com/pquerna/otp/hotp"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/lang"
)

const otpAMR = "pwd mfa otp"

func encodeSecret(secret []byte) string {
	return base32.StdEncoding.WithPadding(base32.NoPadding).EncodeToString(secret)
}

// generator gives the codes of one token.
type generator struct {
	secret string
	opts   hotp.ValidateOpts
}

func (v *visit) generator(t *account.Token) (generator, error) {
	secret, err := t.Secret(v.Ring, v.id)
	algorithm := otp.AlgorithmSHA1
	switch t.Algorithm {
	case "SHA256":
		algorithm = otp.AlgorithmSHA256
	case "SHA512":
		algorithm = otp.AlgorithmSHA512
	}
	return generator{encodeSecret(secret), hotp.ValidateOpts{Digits: otp.Digits(t.Digits), Algorithm: algorithm}}, err
}

// find gives the last counter from first up to, not including, end that yields the code.
// Taking the last means that spending it leaves no other at which the code would pass.
func (g generator) find(code string, first, end uint64) (counter uint64, found bool) {
	for c := first; c < end; c++ {
		want, err := hotp.GenerateCodeCustom(g.secret, c, g.opts)
		if err == nil && subtle.ConstantTimeCompare([]byte(want), []byte(code)) == 1 {
			counter, found = c, true
		}
	}
	return counter, found
}

func back(counter, by uint64) uint64 { return counter - min(counter, by) }

func listToken(factor string, name lang.Text, t *account.Token) []method {
	if t == nil {
		return nil
	}
	return []method{{Factor: factor, Name: name, Added: day(t.Added), Removable: true}}
}
