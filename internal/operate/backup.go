package operate

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/keys"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// Backup is what a store held, apart from its sessions.
type Backup struct {
	Header
	ring     *keys.Ring
	accounts []*account.Account
	counts   []limiter.Record
	trust    []limiter.Trust
}

// Backup reads the whole store. It is done before any of it is sent, so a slow reader holds up no request.
func (o *Operator) Backup(ctx context.Context) (*Backup, error) {
	b := &Backup{ring: o.Ring}
	err := o.Store.EachAccount(ctx, func(a *account.Account) { b.accounts = append(b.accounts, a) })
	if err == nil {
		err = o.refuseIfLost(ctx)
	}
	if err != nil {
		return nil, err
	}
	for i, a := range b.accounts {
		a = a.Clone()
		a.SignOutEverywhere()
		a.MailCode = account.Code{}
		// Halfway through a change of secret, the backup should still need only one.
		if o.Ring.Ready() && a.SealedByOther(o.Ring.Current()) {
			if _, err := o.reseal(a); err != nil {
				return nil, err
			}
		}
		b.accounts[i] = a
	}
	slices.SortFunc(b.accounts, byID)

	err = o.Store.EachCount(ctx, limiter.Visitor{
		Count: func(r limiter.Record) {
			r.Tally.Events = slices.Clone(r.Tally.Events)
			b.counts = append(b.counts, r)
		},
		Trust: func(t limiter.Trust) {
			t.Seen = slices.Clone(t.Seen)
			b.trust = append(b.trust, t)
		},
	})
	if err != nil {
		return nil, err
	}
	b.Header = Header{
		Format: b.format(), Created: audit.Instant(o.Store.Now()), SecretID: o.Ring.Current(),
		Accounts: len(b.accounts), Counts: len(b.counts), Trust: len(b.trust),
	}
	return b, nil
}

func (b *Backup) format() int {
	if slices.ContainsFunc(b.accounts, func(a *account.Account) bool { return a.CodesRealm != "" }) {
		return store.Format
	}
	return store.FirstFormat
}

// reseal moves an account's tokens to the ring's secret. One that no secret
// opens stays as it is, so its account stays shut and the others are not held up.
func (o *Operator) reseal(a *account.Account) (unreadable bool, err error) {
	for _, t := range a.Tokens() {
		if secret, err := t.Secret(o.Ring, a.ID); err != nil {
			unreadable = true
		} else if err := t.Seal(o.Ring, a.ID, secret); err != nil {
			return false, err
		}
	}
	return unreadable, nil
}

// Restored says what a restore did.
type Restored struct {
	Header
	// Unreadable names the accounts with a token that no configured secret opens.
	Unreadable []account.ID `json:"unreadable,omitempty"`
	// Lost names the realms that stay shut, since the backup has none of their accounts.
	Lost []string `json:"lost,omitempty"`
}

// Restore puts a backup's accounts and counts in place of the store's own, and
// leaves those that it does not name. It writes nothing until it has checked all of the file.
func (o *Operator) Restore(ctx context.Context, file io.Reader) (*Restored, error) {
	b, err := readBackup(file, o.Ring)
	if err != nil {
		return nil, refuse(Invalid, "nothing was restored: %v", err)
	}
	ids, inRealm := make([]account.ID, len(b.accounts)), map[string]int{}
	for i, a := range b.accounts {
		ids[i] = a.ID
		inRealm[a.Realm]++
	}

	ctx = store.Restoring(ctx)
	if b.format() > store.FirstFormat {
		if err := o.noteRenamed(ctx); err != nil {
			return nil, err
		}
	}
	unreadable := make([]bool, len(ids))
	err = o.Store.Update(ctx, ids, func(i int, a *account.Account) (err error) {
		saved := b.accounts[i]
		losesAddress := a.Email != "" && saved.Email == "" // another instance's gate may mail codes there
		if o.enrolled(saved) || !o.enrolled(a) && !losesAddress {
			a.Restore(saved)
		} else { // to go back to before an enrolment would open the account to its password alone
			a.SuspendedUntil = max(a.SuspendedUntil, saved.SuspendedUntil)
			a.SignOutEverywhere()
		}
		unreadable[i], err = o.reseal(a)
		return err
	})
	if err != nil {
		return nil, err
	}
	for _, realm := range slices.Sorted(maps.Keys(inRealm)) {
		o.recordMany(realm, "restored", inRealm[realm])
	}

	// Loading a count that has run out would wipe a live one.
	now := o.Store.Now()
	live := slices.DeleteFunc(b.counts, func(r limiter.Record) bool { return r.Tally.Expires() <= now })
	if err = o.Store.LoadCounts(ctx, live, b.trust); err == nil {
		o.recordMany("", "counts_restored", len(live))
		err = o.acceptRestored(ctx, inRealm)
	}
	if err != nil {
		return nil, fmt.Errorf("the accounts are in, but the restore did not finish; run it again: %w", err)
	}
	done := &Restored{Header: b.Header, Lost: o.Store.Losses().Among(o.Guards.Realms())}
	for i, id := range ids {
		if unreadable[i] {
			done.Unreadable = append(done.Unreadable, id)
		}
	}
	return done, nil
}
