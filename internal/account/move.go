package account

import (
	"cmp"

	"github.com/caddyauthguard/caddy-authguard/internal/keys"
)

// Remove empties the account, and keeps it out of listings until it is used again.
func (a *Account) Remove(now int64) {
	a.Reset(now)
	a.RemovedAt = a.Revision
}

// IsRemoved reports whether the account has been removed, and has had no factor, invitation or suspension since.
func (a *Account) IsRemoved() bool {
	return a.RemovedAt != 0 && a.RemovedAt == a.Revision && a.SuspendedUntil == 0
}

// InRealm gives a copy for another realm. An invitation is bound to its realm, and stays behind.
func (a *Account) InRealm(realm string, ring *keys.Ring) (*Account, error) {
	moved := a.Clone()
	moved.Realm, moved.CodesRealm, moved.Invite = realm, cmp.Or(a.CodesRealm, a.Realm), Code{}
	for _, t := range moved.Tokens() {
		secret, err := t.Secret(ring, a.ID)
		if err == nil {
			err = t.Seal(ring, moved.ID, secret)
		}
		if err != nil {
			return nil, err
		}
	}
	return moved, nil
}

// RecoveryHash is how a normalised recovery code is stored.
func (a *Account) RecoveryHash(code string) string {
	return ID{Realm: cmp.Or(a.CodesRealm, a.Realm), Name: a.Name}.Hash("recovery", code)
}
