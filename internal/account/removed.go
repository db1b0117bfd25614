package account

import "slices"

// HasRemoved reports whether a sealed token is one of the last few that were taken from this account.
func (a *Account) HasRemoved(t *Token) bool {
	return slices.ContainsFunc(a.Spent.Tokens, func(m Mark) bool { return m.Fingerprint == t.Fingerprint }) &&
		!slices.ContainsFunc(a.Tokens(), func(held *Token) bool { return held.Fingerprint == t.Fingerprint })
}
