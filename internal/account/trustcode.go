package account

import (
	"slices"
	"time"
)

const (
	// TrustCodeLife is how long a trust code lasts, unless an operator says otherwise.
	TrustCodeLife = 24 * time.Hour
	// MailedTrustCodes is how many mailed codes can be unused at once, which is what bounds the mail that strangers can cause.
	MailedTrustCodes = 3
	// givenTrustCodes is the same for an operator's codes, of which the oldest gives way.
	givenTrustCodes = 10
)

// TrustCode is a one-time code that makes a browser trusted for the account.
type TrustCode struct {
	Code
	// Mailed is when it was mailed, or zero if an operator made it.
	Mailed int64 `json:"mailed,omitempty"`
}

// TrustHash is how a trust code is stored.
func (id ID) TrustHash(code string) string { return id.Hash("trust", Normalize(code)) }

// live drops a code that was mailed in the far future, or a clock that was wrong would stop all mail.
func (c TrustCode) live(now int64) bool {
	return c.Expires > now && c.Mailed < now+TrustCodeLife.Milliseconds()
}

// CanMailTrustCode reports whether the account, which may be nil, has an address and room for another mailed code.
func (a *Account) CanMailTrustCode(now int64) bool {
	if a == nil || a.Email == "" || a.SuspendedUntil > now {
		return false
	}
	mailed := 0
	for _, c := range a.TrustCodes {
		if c.Mailed != 0 && c.live(now) {
			mailed++
		}
	}
	return mailed < MailedTrustCodes
}

// AddTrustCode voids no mailed code.
func (a *Account) AddTrustCode(code TrustCode, now int64) {
	a.TrustCodes = append(slices.DeleteFunc(a.TrustCodes, func(c TrustCode) bool { return !c.live(now) }), code)
	if len(a.TrustCodes) > givenTrustCodes+MailedTrustCodes {
		oldest := slices.IndexFunc(a.TrustCodes, func(c TrustCode) bool { return c.Mailed == 0 })
		a.TrustCodes = slices.Delete(a.TrustCodes, oldest, oldest+1)
	}
}

// FindTrustCode gives the index of an unused code, or -1.
func (a *Account) FindTrustCode(hash string, now int64) int {
	return slices.IndexFunc(a.TrustCodes, func(c TrustCode) bool { return c.Hash == hash && c.live(now) })
}
