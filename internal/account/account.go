// Package account is the stored record of one user. Its JSON is part of the
// stored format. Times are Unix milliseconds.
package account

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// MaxName is the longest folded name that can have an account, in bytes.
const MaxName = 256

// MaxStreak is how many failures with no pass between lock an account until an operator lifts it.
const MaxStreak = 100

// The names of the factors.
const (
	TOTP     = "totp"
	HOTP     = "hotp"
	Passkey  = "passkey"
	Email    = "email"
	Recovery = "recovery"
)

// ID names an account.
type ID struct {
	Realm string `json:"realm"`
	// Name is folded.
	Name string `json:"name"`
}

// Account is everything stored about one user. Accounts are emptied, never
// deleted, so that what was spent or revoked stays so.
type Account struct {
	ID
	// Revision grows whenever the factors or the invitation change.
	Revision uint64 `json:"revision,omitempty"`

	// RemovedAt is the Revision at which an operator removed the account.
	RemovedAt uint64 `json:"removed_at,omitempty"`

	TOTP     *Token `json:"totp,omitempty"`
	HOTP     *Token `json:"hotp,omitempty"`
	Passkeys []Key  `json:"passkeys,omitempty"`
	Email    string `json:"email,omitempty"`
	// Recovery holds the hashes of the unused recovery codes, made at RecoveryAt.
	Recovery   []string `json:"recovery,omitempty"`
	RecoveryAt int64    `json:"recovery_at,omitempty"`
	// CodesRealm is the realm under whose name recovery codes are hashed, if the account has moved from there.
	CodesRealm string `json:"codes_realm,omitempty"`
	// EnrolledAt is the RecoveryAt of the last enrolment that no factor vouched for. It tells one owner from the next.
	EnrolledAt int64 `json:"enrolled_at,omitempty"`
	Invite     Code  `json:"invite,omitzero"`
	// TrustCodes holds the unused ones.
	TrustCodes []TrustCode `json:"trust_codes,omitempty"`

	SuspendedUntil int64 `json:"suspended_until,omitempty"`
	// TrustAfter voids the trust that addresses and devices earned up to then.
	TrustAfter int64 `json:"trust_after,omitempty"`

	// Failures is the count at the second step, and Streak its failures since the last pass.
	Failures limiter.Tally `json:"failures,omitzero"`
	Streak   int           `json:"streak,omitempty"`

	Sessions   []Session    `json:"sessions,omitempty"`
	SignIns    []SignIn     `json:"sign_ins,omitempty"`
	Owner      Owner        `json:"owner,omitzero"`
	Remembered []Remembered `json:"remembered,omitempty"`
	Receipts   []Receipt    `json:"receipts,omitempty"`

	Notices Notices `json:"notices,omitzero"`
	// Language is the tag of the language that notices are written in.
	Language string `json:"language,omitempty"`
	// MailCode is the code last mailed, Mailed when the latest mails went, and MailTried when one last failed to.
	MailCode  Code    `json:"mail_code,omitzero"`
	Mailed    []int64 `json:"mailed,omitempty"`
	MailTried int64   `json:"mail_tried,omitempty"`
	Spent     Spent   `json:"spent,omitzero"`
}

// Notices is where the user has asked to be told of changes and new browsers. It is no factor.
type Notices struct {
	Address string `json:"address,omitempty"`
	// Mailed is when the latest codes went out to confirm an address.
	Mailed []int64 `json:"mailed,omitempty"`
	// SignOuts counts the times that the user signed out everywhere, each of which makes all browsers new.
	SignOuts int `json:"sign_outs,omitempty"`
}

// Key is a passkey or security key.
type Key struct {
	ID     []byte `json:"id"`
	Name   string `json:"name"`
	Added  int64  `json:"added"`
	Domain string `json:"domain"`
	// Host is where the key was made. Empty means Domain.
	Host string `json:"host,omitempty"`
	// Handle is the user ID that the authenticator was given.
	Handle         []byte   `json:"handle"`
	PublicKey      []byte   `json:"public_key"`
	SignCount      uint32   `json:"sign_count,omitempty"`
	BackupEligible bool     `json:"backup_eligible,omitempty"`
	Transports     []string `json:"transports,omitempty"`
}

// Code is the hash of a code that expires.
type Code struct {
	Hash    string `json:"hash"`
	Expires int64  `json:"expires"`
}

// Session is one signed-in browser or client.
type Session struct {
	Client
	Hash string `json:"hash"`
	// User is the exact name.
	User    string `json:"user"`
	Factor  string `json:"factor"`
	Started int64  `json:"started"`
	Seen    int64  `json:"seen"`
	// Pause is the longest that it lay unused before Seen, so that use at one gate does not revive it for a stricter one.
	Pause int64 `json:"pause,omitempty"`
	// Earlier says when other factors passed, in the sessions that this one
	// replaced. It is never changed in place.
	Earlier map[string]int64 `json:"earlier,omitempty"`
	// SignIn is the hash of the one sign-in that it is for, if the password came through a login page.
	SignIn string `json:"sign_in,omitempty"`
}

// Store keeps accounts.
type Store interface {
	// Now is the store's clock.
	Now() int64
	// Account gives nil if there is none. The result is shared: do not change it.
	Account(ctx context.Context, id ID) (*Account, error)
	// Update changes the accounts, which must be distinct, as one atomic and
	// durable step for each realm. Change gets a copy of account ids[i], blank
	// if there is none, and may run more than once. If it returns
	// ErrUnchanged that account is not written; any other error is returned,
	// and nothing is written. A restore into Redis is the exception: it writes in batches.
	Update(ctx context.Context, ids []ID, change func(i int, a *Account) error) error
}

// ErrUnchanged tells Update that there is nothing to write.
var ErrUnchanged = errors.New("account unchanged")

// UpdateOne is Update for a single account.
func UpdateOne(ctx context.Context, s Store, id ID, change func(*Account) error) error {
	return s.Update(ctx, []ID{id}, func(_ int, a *Account) error { return change(a) })
}

// Decode reads a stored account.
func Decode(data []byte) (*Account, error) {
	a := new(Account)
	if err := json.Unmarshal(data, a); err != nil {
		return nil, fmt.Errorf("damaged account record: %w", err)
	}
	if a.Realm == "" || a.Name == "" || !a.Failures.Valid() || !a.TOTP.valid() || !a.HOTP.valid() || a.TOTP != nil && a.TOTP.Period < 1 {
		return nil, fmt.Errorf("damaged account record for %q", a.Name)
	}
	if a.Failures.Empty() { // one spelling of "none"
		a.Failures = limiter.Tally{}
	}
	return a, nil
}

// Clone gives a copy that can be changed. The bytes of keys and secrets are never changed in place, so it shares them.
func (a *Account) Clone() *Account {
	c := *a
	c.TOTP, c.HOTP = a.TOTP.clone(), a.HOTP.clone()
	c.Passkeys, c.Recovery = slices.Clone(a.Passkeys), slices.Clone(a.Recovery)
	c.Owner.IDs = maps.Clone(a.Owner.IDs)
	c.Failures.Events, c.TrustCodes = slices.Clone(a.Failures.Events), slices.Clone(a.TrustCodes)
	c.Sessions, c.SignIns, c.Mailed = slices.Clone(a.Sessions), slices.Clone(a.SignIns), slices.Clone(a.Mailed)
	c.Remembered, c.Receipts, c.Notices.Mailed = slices.Clone(a.Remembered), slices.Clone(a.Receipts), slices.Clone(a.Notices.Mailed)
	c.Spent.Tokens, c.Spent.Recovery = slices.Clone(a.Spent.Tokens), slices.Clone(a.Spent.Recovery)
	c.Spent.Passkeys, c.Spent.Challenges = slices.Clone(a.Spent.Passkeys), slices.Clone(a.Spent.Challenges)
	return &c
}

// Hash digests a code or token for one purpose and this account. It is not
// slow, so the parts must hold enough randomness by themselves.
func (id ID) Hash(purpose string, parts ...string) string {
	h := sha256.New()
	for _, part := range append([]string{purpose, id.Realm, id.Name}, parts...) {
		_, _ = fmt.Fprintf(h, "%d:%s", len(part), part) // a hash never fails
	}
	return base64.RawURLEncoding.EncodeToString(h.Sum(nil))
}

// Standing is what the throttle must know of the account, which may be nil.
func (a *Account) Standing() limiter.Standing {
	if a == nil {
		return limiter.Standing{}
	}
	s := limiter.Standing{SuspendedUntil: a.SuspendedUntil, TrustAfter: a.TrustAfter, LockedAt: a.Failures.LockedAt, LockedUntil: a.Failures.LockedUntil}
	if a.Streak >= MaxStreak {
		s.LockedAt, s.LockedUntil = 0, limiter.Never
	}
	return s
}

// Factors names the stored factors, recovery codes apart.
func (a *Account) Factors() []string {
	factors := []string{}
	for _, f := range []struct {
		name string
		has  bool
	}{{Passkey, len(a.Passkeys) > 0}, {TOTP, a.TOTP != nil}, {HOTP, a.HOTP != nil}, {Email, a.Email != ""}} {
		if f.has {
			factors = append(factors, f.name)
		}
	}
	return factors
}

// State is active, pending or suspended.
func (a *Account) State(now int64) string {
	switch {
	case a.SuspendedUntil > now:
		return "suspended"
	case a.Invite.Expires > now:
		return "pending"
	}
	return "active"
}

// Unlock clears the count at the second step.
func (a *Account) Unlock() { a.Failures, a.Streak = limiter.Tally{}, 0 }

// Reset removes every factor, session and trust. A suspension stays.
func (a *Account) Reset(now int64) {
	a.SetToken(TOTP, nil)
	a.SetToken(HOTP, nil)
	a.RemovePasskeys(func(Key) bool { return true })
	*a = Account{
		ID: a.ID, Revision: a.Revision + 1, SuspendedUntil: a.SuspendedUntil, TrustAfter: max(a.TrustAfter, now),
		RecoveryAt: a.RecoveryAt, CodesRealm: a.CodesRealm, Spent: a.Spent, // these tell a later restore what not to revive
	}
}
