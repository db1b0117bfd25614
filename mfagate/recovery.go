package mfagate

import (
	"slices"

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
	switch hash := v.id.Hash("recovery", v.form.Code); {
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

// newRecoveryCodes replaces the account's codes, and gives the only readable copy.
func (v *visit) newRecoveryCodes(a *account.Account) []string {
	codes := make([]string, recoveryCodes)
	a.Recovery, a.RecoveryAt = nil, max(v.now, a.RecoveryAt+1)
	for i := range codes {
		codes[i] = account.NewCode()
		a.Recovery = append(a.Recovery, v.id.Hash("recovery", account.Normalize(codes[i])))
	}
	return codes
}
