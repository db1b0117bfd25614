package throttle

import (
	"context"
	"slices"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/lang"
	"github.com/caddyauthguard/caddy-authguard/internal/mailer"
	"github.com/caddyauthguard/caddy-authguard/internal/realm"
)

// unsentLife is how long a code that could not be mailed takes up room. It is
// not dropped at once, since a mail server may deliver and still report a fault.
const unsentLife = 15 * time.Minute

// account gives nil if the name has none. A realm that is not on the list has no accounts.
func (v trustVisit) account() (*account.Account, error) {
	if v.tenant != v.Policy.Realm || len(v.Name.Folded) > account.MaxName {
		return nil, nil
	}
	return v.t.shared.Store.Account(v.r.Context(), v.accountID())
}

func (v trustVisit) accountID() account.ID {
	return account.ID{Realm: v.Policy.Realm, Name: v.Name.Folded}
}

// checkCode says where a right code came from, and gives "" for a wrong one. It spends all but a recovery code.
func (v trustVisit) checkCode(code string) (source string, err error) {
	store, id := v.t.shared.Store, v.accountID()
	asTrust := id.TrustHash(code)
	switch a, err := v.account(); {
	case a == nil:
		return "", err
	case slices.Contains(a.Recovery, a.RecoveryHash(account.Normalize(code))):
		return account.Recovery, nil
	case a.FindTrustCode(asTrust, store.Now()) < 0:
		return "", nil
	}
	err = account.UpdateOne(v.r.Context(), store, id, func(a *account.Account) error {
		i := a.FindTrustCode(asTrust, store.Now())
		switch {
		case i < 0:
			source = ""
			return account.ErrUnchanged
		case a.TrustCodes[i].Mailed != 0:
			source = account.Email
		default:
			source = "operator"
		}
		a.TrustCodes = slices.Delete(a.TrustCodes, i, i+1)
		return nil
	})
	return source, err
}

// mailCode works in the background, so that the time of the answer does not tell who has an address.
func (v trustVisit) mailCode() error {
	a, err := v.account()
	if a.CanMailTrustCode(v.t.shared.Store.Now()) {
		m := trustMail{v.t.shared, a.ID, lang.Of(v.r), v.entry(audit.TrustCodeSent)}
		go m.run(context.WithoutCancel(v.r.Context()))
	}
	return err
}

// trustMail is a code to be mailed. It holds nothing of the request, which it outlives.
type trustMail struct {
	shared   *realm.Set
	id       account.ID
	language *lang.Language
	entry    audit.Entry
}

func (m trustMail) run(ctx context.Context) {
	code := account.NewCode()
	address, err := m.store(ctx, code)
	if err != nil {
		m.entry.Event, m.entry.Err = audit.StoreFailed, err
		m.shared.Log.Fold(m.entry)
		return
	}
	if address == "" {
		return
	}
	if err := m.shared.Mailer.Send(ctx, m.message(address, code)); err != nil {
		m.entry.Event, m.entry.Err = audit.EmailFailed, err
		m.shared.Log.Fold(m.entry)
		m.shorten(ctx, code)
		return
	}
	m.shared.Log.Write(m.entry)
}

// store gives no address if parallel requests have used up the room.
func (m trustMail) store(ctx context.Context, code string) (address string, err error) {
	now := m.shared.Store.Now()
	stored := account.Code{Hash: m.id.TrustHash(code), Expires: now + account.TrustCodeLife.Milliseconds()}
	err = account.UpdateOne(ctx, m.shared.Store, m.id, func(a *account.Account) error {
		address = ""
		if !a.CanMailTrustCode(now) {
			return account.ErrUnchanged
		}
		address = a.Email
		a.AddTrustCode(account.TrustCode{Code: stored, Mailed: now}, now)
		return nil
	})
	return address, err
}

func (m trustMail) shorten(ctx context.Context, code string) {
	now := m.shared.Store.Now()
	_ = account.UpdateOne(ctx, m.shared.Store, m.id, func(a *account.Account) error { // failing that, the limit is merely stricter
		i := a.FindTrustCode(m.id.TrustHash(code), now)
		if i < 0 {
			return account.ErrUnchanged
		}
		a.TrustCodes[i].Expires = now + unsentLife.Milliseconds()
		return nil
	})
}

// message names no host: anyone can ask for this mail, and may be able to choose the request's.
func (m trustMail) message(address, code string) mailer.Message {
	l := m.language
	return mailer.Message{
		To: address, Subject: lang.T("Your code for a new browser").In(l),
		Body: lang.T("Your code is %s", code).In(l) + "\n\n" +
			lang.T("Enter it under “This is my account”, with the name %s. It works once, for 24 hours, and you will still need your password.", m.id.Name).In(l) + "\n\n" +
			lang.T("If you did not ask for it, there is nothing to do. Give it to no one.").In(l) + "\n" + m.shared.Brand.Signature(l),
	}
}
