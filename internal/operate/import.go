package operate

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/importer"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// ImportOptions are the flags of import.
type ImportOptions struct {
	// User owns the token of a file that names nobody.
	User string
	// Replace leaves an enrolled account with what the file gives it and nothing else.
	Replace bool
	// Revive also takes the tokens that an account once had and lost, as by a reset.
	Revive bool
	DryRun bool
}

// Imported says what an import did, or in a dry run would do. Its lists are in the order of the file.
type Imported struct {
	Realm    string `json:"realm"`
	Format   string `json:"format"`
	DryRun   bool   `json:"dry_run,omitempty"`
	Added    int    `json:"added"`
	Replaced int    `json:"replaced"`
	// Skipped names the users who were already enrolled, and were left as they are.
	Skipped []string `json:"skipped"`
	// Unenrolled names the users of the file who still have no second factor.
	Unenrolled []string        `json:"unenrolled"`
	Notes      []importer.Note `json:"notes"`
}

type importOutcome int

const (
	added importOutcome = iota
	replaced
	skipped
	unenrolled
)

// An arrival is one user of a file.
type arrival struct {
	id     account.ID
	tokens []*importer.Token

	outcome importOutcome
	notes   []importer.Note
}

// Import stores the tokens of a file, all or none. It never takes an account's last factor away.
func (o *Operator) Import(ctx context.Context, realm string, data []byte, options ImportOptions) (*Imported, error) {
	realm, err := o.soleRealm(realm)
	if err != nil {
		return nil, err
	} else if realm == "" {
		return nil, o.errWhichRealm()
	}
	if err := o.Store.Health(); err != nil && !o.Ring.Ready() { // the cause, where sealing would give only the symptom
		return nil, err
	}
	now := o.Store.Now()
	file, err := importer.Parse(data, importer.Options{Fold: limiter.Fold, User: options.User, Now: time.UnixMilli(now)})
	if err != nil {
		return nil, refuse(Invalid, "nothing was imported: %v", err)
	}
	arrivals, err := arrivalsOf(realm, file)
	if err != nil {
		return nil, err
	}
	ids := make([]account.ID, len(arrivals))
	for i := range arrivals {
		ids[i] = arrivals[i].id
	}
	err = o.Store.Update(ctx, ids, func(i int, a *account.Account) error {
		err := o.admit(&arrivals[i], a, options, now)
		if err == nil && options.DryRun {
			return account.ErrUnchanged
		}
		return err
	})
	if err != nil {
		return nil, err
	}

	done := &Imported{Realm: realm, Format: file.Format, DryRun: options.DryRun, Notes: append([]importer.Note{}, file.Notes...)}
	done.count(arrivals)
	if !options.DryRun {
		o.recordMany(realm, "imported", done.Added)
		o.recordMany(realm, "replaced", done.Replaced)
	}
	return done, nil
}

func (done *Imported) count(arrivals []arrival) {
	done.Skipped, done.Unenrolled = []string{}, []string{}
	for _, user := range arrivals {
		done.Notes = append(done.Notes, user.notes...)
		switch user.outcome {
		case added:
			done.Added++
		case replaced:
			done.Replaced++
		case skipped:
			done.Skipped = append(done.Skipped, user.id.Name)
		case unenrolled:
			done.Unenrolled = append(done.Unenrolled, user.id.Name)
		}
	}
	slices.SortStableFunc(done.Notes, func(a, b importer.Note) int { return cmp.Compare(a.Line, b.Line) })
}

// recordMany audits a change to many accounts as one line and one event.
func (o *Operator) recordMany(realm, reason string, count int) {
	if count > 0 {
		o.Log.Write(audit.Entry{Event: audit.AccountChanged, Realm: realm, Reason: reason, Count: count})
	}
}

// arrivalsOf gives the users that a file names, even if it has no token for them.
func arrivalsOf(realm string, file *importer.File) ([]arrival, error) {
	var arrivals []arrival
	index := make(map[string]int, len(file.Tokens))
	meet := func(line int, user string, tokens ...*importer.Token) error {
		name := limiter.Fold(user)
		if len(name) > account.MaxName {
			return refuse(Invalid, "nothing was imported: line %d: the user is longer than %d bytes once normalised", line, account.MaxName)
		} else if name == "" {
			return nil
		}
		i, seen := index[name]
		if !seen {
			i, index[name] = len(arrivals), len(arrivals)
			arrivals = append(arrivals, arrival{id: account.ID{Realm: realm, Name: name}})
		}
		arrivals[i].tokens = append(arrivals[i].tokens, tokens...)
		return nil
	}
	for i, t := range file.Tokens {
		if err := meet(t.Line, t.User, &file.Tokens[i]); err != nil {
			return nil, err
		}
	}
	for _, note := range file.Notes {
		if err := meet(note.Line, note.User); err != nil {
			return nil, err
		}
	}
	return arrivals, nil
}

// admit gives an account what the file has for it, and sets the outcome. It may run more than once.
func (o *Operator) admit(user *arrival, a *account.Account, options ImportOptions, now int64) error {
	wasEnrolled := o.enrolled(a)
	user.outcome, user.notes = skipped, nil
	if wasEnrolled && !options.Replace {
		return account.ErrUnchanged
	}

	// Locks, a suspension and trust stay.
	fresh := a.Clone()
	fresh.Reset(now)
	fresh.Failures, fresh.Streak, fresh.TrustAfter = a.Failures, a.Streak, a.TrustAfter
	if !wasEnrolled { // an address that only gets notices
		fresh.Email = a.Email
	}
	for _, t := range user.tokens {
		fresh.Email = cmp.Or(t.Email, fresh.Email)
		if t.Type == account.Email {
			continue
		}
		token, err := o.sealed(t, a.ID, now)
		if err != nil {
			return err
		}
		if !options.Revive && (a.HasRemoved(token) || o.removedInOtherGuise(a, t)) {
			user.note(t, "the token was left out: it was removed from this account before; --revive brings it back")
			continue
		}
		fresh.SetToken(t.Type, token)
	}

	switch {
	case o.enrolled(fresh) && wasEnrolled:
		*a, user.outcome = *fresh, replaced
		return nil
	case o.enrolled(fresh):
		*a, user.outcome = *fresh, added
		return nil
	}
	if len(user.tokens) > 0 && len(user.notes) == 0 {
		user.note(user.tokens[0], "an address alone is no second factor, since no gate of this realm mails codes")
	}
	if wasEnrolled {
		return account.ErrUnchanged
	}
	// Only the address is kept, for notices. An invitation stays, since it keeps a password from claiming the account.
	user.outcome = unenrolled
	if a.Email == fresh.Email {
		return account.ErrUnchanged
	}
	a.Email, a.Revision = fresh.Email, fresh.Revision
	return nil
}

// removedInOtherGuise finds a removed secret whose fingerprint differs, since that also depends on the
// period and on the realm's name. A secret that the account still has is not removed: its period is being corrected.
func (o *Operator) removedInOtherGuise(a *account.Account, t *importer.Token) (removed bool) {
	if len(a.Spent.Tokens) == 0 {
		return false
	}
	realms := []string{a.Realm}
	if a.CodesRealm != "" { // its first name; each rename since has left a loss behind
		realms = slices.AppendSeq(append(realms, a.CodesRealm), maps.Keys(o.Store.Losses().Realms))
	}
	for _, realm := range realms {
		for _, period := range []int{t.Period, 0, 30, 60} {
			guise := &account.Token{Period: period}
			if err := guise.Seal(o.Ring, account.ID{Realm: realm, Name: a.Name}, t.Secret); err != nil {
				return true
			}
			if slices.ContainsFunc(a.Tokens(), func(held *account.Token) bool { return held.Fingerprint == guise.Fingerprint }) {
				return false
			}
			removed = removed || a.HasRemoved(guise)
		}
	}
	return removed
}

func (user *arrival) note(t *importer.Token, text string) {
	user.notes = append(user.notes, importer.Note{Line: t.Line, User: t.User, Text: text})
}

func (o *Operator) sealed(t *importer.Token, id account.ID, now int64) (*account.Token, error) {
	token := &account.Token{Digits: t.Digits, Algorithm: t.Algorithm, Added: now, Next: t.Counter}
	if t.Type == account.TOTP {
		token.Period = t.Period
	}
	return token, token.Seal(o.Ring, id, t.Secret)
}
