package redis

import (
	"context"
	"maps"
	"slices"

	"github.com/redis/rueidis"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
)

// A realm's roster is the set of its accounts' names, by which an account that Redis has evicted
// is told from one that never was. It also holds rosterMark, by which its own loss shows.
const rosterMark = ""

// The values of a realm's field in the store's own record.
const (
	// rosterDue is for a realm of a release that kept no roster, and for one whose loss has been accepted.
	rosterDue   = "1"
	rosterWhole = "2"
)

// Census implements store.Store. It first makes the rosters that are due.
func (s *Store) Census(ctx context.Context) (map[string]store.Census, error) {
	l, err := s.current()
	if err != nil {
		return nil, err
	}
	m, err := s.inspectAll(ctx, l)
	if err == nil {
		err = s.makeRosters(ctx, l, m)
	}
	if err != nil {
		return nil, s.interrupted(ctx, l, err)
	}
	census, err := l.census(ctx, slices.Collect(maps.Keys(m.realms)))
	return census, s.interrupted(ctx, l, err)
}

func (l *link) census(ctx context.Context, realms []string) (map[string]store.Census, error) {
	ctx, cancel := context.WithTimeout(ctx, batchTimeout)
	defer cancel()
	sizes, err := each(ctx, l, realms, func(realm string) rueidis.Completed { return l.B().Scard().Key(l.names.roster(realm)).Build() })
	if err != nil {
		return nil, err
	}
	samples, err := each(ctx, l, realms, func(realm string) rueidis.Completed {
		return l.B().Srandmember().Key(l.names.roster(realm)).Count(2).Build() // one may be the mark
	})
	if err != nil {
		return nil, err
	}
	census := map[string]store.Census{}
	for i, realm := range realms {
		size, _ := sizes[i].AsInt64() // each has shown that neither is an error
		names, _ := samples[i].AsStrSlice()
		if size > 1 && len(names) > 0 {
			census[realm] = store.Census{Accounts: int(size) - 1, Sample: slices.Max(names)}
		}
	}
	return census, nil
}

// makeRosters brings the rosters that are due into line with the accounts. Other instances may write meanwhile.
func (s *Store) makeRosters(ctx context.Context, l *link, m *meta) error {
	var due, fields []string
	for realm, roster := range m.realms {
		if roster != rosterWhole {
			due, fields = append(due, realm), append(fields, realmField+realm, rosterWhole)
		}
	}
	if len(due) == 0 {
		return nil
	}
	for _, realm := range due {
		for cursor, more := uint64(0), true; more; more = cursor != 0 {
			var err error
			if cursor, err = l.pruneRoster(ctx, realm, cursor); err != nil {
				return err
			}
		}
	}
	if err := l.fillRosters(ctx, due); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, batchTimeout)
	defer cancel()
	if err := l.markRosters(ctx, due...); err != nil {
		return err
	}
	if _, err := s.setMeta(ctx, l, m, fields...); err != nil { // if the record has changed, they stay due
		return err
	}
	_, err := s.inspect(ctx, l, "")
	return err
}

// fillRosters adds every account of these realms.
func (l *link) fillRosters(ctx context.Context, realms []string) error {
	slices.Sort(realms)
	return l.scanAccounts(ctx, func(ctx context.Context, ids []account.ID) error {
		return l.addToRosters(ctx, slices.DeleteFunc(ids, func(id account.ID) bool {
			_, wanted := slices.BinarySearch(realms, id.Realm)
			return !wanted
		}))
	})
}

// pruneRoster takes the names that have no account out of one page of a roster.
func (l *link) pruneRoster(ctx context.Context, realm string, cursor uint64) (next uint64, err error) {
	ctx, cancel := context.WithTimeout(ctx, batchTimeout)
	defer cancel()
	page, err := l.Do(ctx, l.B().Sscan().Key(l.names.roster(realm)).Cursor(cursor).Count(batch).Build()).AsScanEntry()
	if err != nil {
		return 0, err
	}
	gone, err := l.absent(ctx, realm, slices.DeleteFunc(page.Elements, func(name string) bool { return name == rosterMark }))
	if len(gone) > 0 {
		err = l.Do(ctx, l.B().Srem().Key(l.names.roster(realm)).Member(gone...).Build()).Error()
	}
	return page.Cursor, err
}

// absent gives those of the names that have no account.
func (l *link) absent(ctx context.Context, realm string, names []string) (absent []string, err error) {
	results, err := each(ctx, l, names, func(name string) rueidis.Completed {
		return l.B().Exists().Key(string(l.names.account(nil, account.ID{Realm: realm, Name: name}))).Build()
	})
	for i, result := range results {
		if exists, _ := result.AsBool(); !exists {
			absent = append(absent, names[i])
		}
	}
	return absent, err
}

func (l *link) addToRosters(ctx context.Context, ids []account.ID) error {
	_, err := each(ctx, l, ids, func(id account.ID) rueidis.Completed {
		return l.B().Sadd().Key(l.names.roster(id.Realm)).Member(id.Name).Build()
	})
	return err
}

func (l *link) markRosters(ctx context.Context, realms ...string) error {
	marks := make([]account.ID, len(realms))
	for i, realm := range realms {
		marks[i] = account.ID{Realm: realm, Name: rosterMark}
	}
	return l.addToRosters(ctx, marks)
}
