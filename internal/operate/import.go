package operate

import (
	"context"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/importer"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// Imported says what an import did.
type Imported struct {
	Realm    string `json:"realm"`
	Added    int    `json:"added"`
	Replaced int    `json:"replaced"`
	// Skipped names the users who were already enrolled, in the order of the file.
	Skipped []string `json:"skipped"`
}

// Import stores the tokens of a file, all or none. An enrolled account is
// skipped, or with replace left with what the file gives it and nothing else.
func (o *Operator) Import(ctx context.Context, realm string, file []byte, replace bool) (*Imported, error) {
	realm, err := o.plainRealm(realm)
	if err != nil {
		return nil, err
	} else if realm == "" {
		return nil, o.errWhichRealm()
	}
	ids, tokens, err := readTokens(realm, file)
	if err != nil {
		return nil, err
	}

	now, wasEnrolled := o.Store.Now(), make([]bool, len(ids))
	err = o.Store.Update(ctx, ids, func(i int, a *account.Account) error {
		if wasEnrolled[i] = o.enrolled(a); wasEnrolled[i] && !replace {
			return account.ErrUnchanged
		}
		return o.install(a, tokens[i], now)
	})
	if err != nil {
		return nil, err
	}

	done := &Imported{Realm: realm, Skipped: []string{}}
	for i, id := range ids {
		switch {
		case !wasEnrolled[i]:
			done.Added++
		case replace:
			done.Replaced++
		default:
			done.Skipped = append(done.Skipped, id.Name)
		}
	}
	o.recordMany(realm, "imported", done.Added)
	o.recordMany(realm, "replaced", done.Replaced)
	return done, nil
}

// recordMany audits a change to many accounts as one line and one event.
func (o *Operator) recordMany(realm, reason string, count int) {
	if count > 0 {
		o.Log.Write(audit.Entry{Event: audit.AccountChanged, Realm: realm, Reason: reason, Count: count})
	}
}

// readTokens gives the accounts that a file names, and the tokens of each.
func readTokens(realm string, file []byte) (ids []account.ID, tokens [][]*importer.Token, err error) {
	parsed, err := importer.Parse(file, limiter.Fold)
	if err != nil {
		return nil, nil, refuse(Invalid, "nothing was imported: %v", err)
	}
	index := make(map[string]int, len(parsed))
	for n := range parsed {
		t := &parsed[n]
		name := limiter.Fold(t.User)
		if len(name) > account.MaxName {
			return nil, nil, refuse(Invalid, "nothing was imported: line %d: the user is longer than %d bytes once normalised", t.Line, account.MaxName)
		}
		i, seen := index[name]
		if !seen {
			i, index[name] = len(ids), len(ids)
			ids, tokens = append(ids, account.ID{Realm: realm, Name: name}), append(tokens, nil)
		}
		tokens[i] = append(tokens[i], t)
	}
	return ids, tokens, nil
}

// install puts tokens in place of all that an account could pass with. Locks, a suspension and trust stay.
func (o *Operator) install(a *account.Account, tokens []*importer.Token, now int64) error {
	was := *a
	a.Reset(now)
	a.Failures, a.Streak, a.TrustAfter = was.Failures, was.Streak, was.TrustAfter
	if !o.enrolled(&was) { // an address that only gets notices
		a.Email = was.Email
	}
	for _, t := range tokens {
		if t.Email != "" {
			a.Email = t.Email
		}
		token := &account.Token{Digits: t.Digits, Algorithm: t.Algorithm, Added: now}
		switch t.Type {
		case account.TOTP:
			token.Period = t.Period
		case account.HOTP:
			token.Next = t.Counter
		default:
			continue
		}
		if err := token.Seal(o.Ring, a.ID, t.Secret); err != nil {
			return err
		}
		a.SetToken(t.Type, token)
	}
	return nil
}
