package mfagate

import (
	"slices"
	"strconv"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
)

const recoveryCodes = 10

// recoveryFactor stands in for a factor that is lost.
type recoveryFactor struct{}

func (recoveryFactor) name() string { return account.Recovery }
func (recoveryFactor) amr() string  { return "pwd mfa recovery" }

func (recoveryFactor) usable(_ *caller, a *account.Account) bool { return len(a.Recovery) > 0 }

func (recoveryFactor) ask(_ *visit, _ *stepToken, s *screen) { s.View.Recovery = true }

func (f *form) isRecoveryCode() bool { return len(f.Code) == account.CodeLength && f.Passkey == "" }

func (recoveryFactor) spend(v *visit, a *account.Account) (verdict, error) {
	if !v.form.isRecoveryCode() {
		return otherShape, nil
	}
	switch hash := a.RecoveryHash(v.form.Code); {
	case slices.Contains(a.Recovery, hash):
		a.SpendRecovery(hash)
		return right, nil
	case slices.Contains(a.Spent.Recovery, hash):
		return replayed, nil
	}
	return wrong, nil
}

// The account page has a section of its own for these codes.
func (recoveryFactor) list(*caller, *account.Account) []method { return nil }

func (recoveryFactor) remove(a *account.Account, _ string) { a.Recovery = nil }

// formCodes gives the recovery codes that belong to this form.
func (v *visit) formCodes(a *account.Account) (codes, hashes []string) {
	for i := range recoveryCodes {
		code := account.CodeFrom(v.formSecret("recovery " + strconv.Itoa(i)))
		codes, hashes = append(codes, code), append(hashes, a.RecoveryHash(account.Normalize(code)))
	}
	return codes, hashes
}

// storeRecoveryCodes replaces the account's codes.
func (v *visit) storeRecoveryCodes(a *account.Account) {
	_, a.Recovery = v.formCodes(a)
	a.RecoveryAt = max(v.now, a.RecoveryAt+1)
}

// newRecoveryCodes gives the codes that this form has stored, while none is used and the browser is signed in.
func (v *visit) newRecoveryCodes() []string {
	if codes, hashes := v.formCodes(v.account); slices.Equal(hashes, v.account.Recovery) && v.signedIn(v.account) {
		return codes
	}
	return []string{}
}
