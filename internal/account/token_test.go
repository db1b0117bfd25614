package account

import (
	"fmt"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/internal/keys"
)

func ring(t *testing.T, secrets ...string) *keys.Ring {
	r, err := keys.New(secrets...)
	must(t, err)
	r.SealWith(r.Current())
	return r
}

func TestASecretThatComesBackFindsItsCodesSpent(t *testing.T) {
	for factor, index := range map[string]int{TOTP: 0, HOTP: 1} {
		a := enrolled()
		was := *a.Tokens()[index]
		for _, between := range []*Token{token(was.Fingerprint, 0), nil, token("other", 99)} {
			a.SetToken(factor, between)
			a.SetToken(factor, token(was.Fingerprint, 3))
			same(t, factor, a.Tokens()[index].Next, was.Next)
		}
		for i := range 3 * spentTokens {
			a.SetToken(factor, token(fmt.Sprint(i), 1))
			same(t, "a new secret's next code", a.Tokens()[index].Next, 1)
		}
		same(t, "marks kept", len(a.Spent.Tokens), spentTokens)
	}
}

func TestSecretIsBoundToItsAccountAndSurvivesResealing(t *testing.T) {
	const older, newer, secret = "an older secret of some length", "a newer secret of some length", "12345678901234567890"
	a, current := &Account{ID: ID{"shop", "alice"}, TOTP: token("", 4)}, ring(t, newer)
	must(t, a.TOTP.Seal(ring(t, older), a.ID, []byte(secret)))
	fingerprint := a.TOTP.Fingerprint
	same(t, "sealed by another", a.SealedByOther(current.Current()), true)
	same(t, "resealed without its key", a.Reseal(current) == nil, false)

	must(t, a.Reseal(ring(t, newer, older)))
	opened, err := a.TOTP.Secret(current, a.ID)
	must(t, err)
	same(t, "secret", string(opened), secret)
	same(t, "fingerprint", a.TOTP.Fingerprint, fingerprint)
	same(t, "sealed by another", a.SealedByOther(current.Current()), false)
	for _, other := range []ID{{"shop", "bob"}, {"blog", "alice"}} {
		_, err := a.TOTP.Secret(current, other)
		same(t, fmt.Sprint("opens for ", other), err == nil, false)
	}

	must(t, a.TOTP.Seal(current, a.ID, nil))
	_, err = a.TOTP.Secret(current, a.ID)
	same(t, "an empty secret opens", err == nil, false)
}
