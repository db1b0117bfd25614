package redis

import (
	"context"
	"errors"
	"slices"

	"github.com/redis/rueidis"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
)

// Account implements store.Store.
func (s *Store) Account(ctx context.Context, id account.ID) (*account.Account, error) {
	l, err := s.linkFor(ctx)
	if err != nil {
		return nil, err
	}
	defer l.release()
	var room [keyRoom]byte
	key := l.names.account(room[:0], id)
	if hit := l.cache.peek(key, l.cache.clock()); hit != nil {
		return hit.account, nil
	}
	return s.fetchAccount(l, string(key), id)
}

func (s *Store) fetchAccount(l *link, key string, id account.ID) (*account.Account, error) {
	value, err := l.cache.get(key, l.life, func() (value cached, err error) {
		ctx, cancel, _ := s.callContext(l, timeout)
		defer cancel()
		err = s.readChecked(ctx, l, id.Realm, func() (missing []string, err error) {
			text, err := l.tracked(ctx, l.get(key)).ToString()
			value = cached{bytes: len(text)}
			if rueidis.IsRedisNil(err) {
				return []string{id.Name}, nil
			}
			if err == nil {
				value.account, _, err = decodeAccount(id, text)
			}
			return nil, err
		})
		if err == nil && value.account != nil {
			s.standings.put(id, value.account.Standing())
		}
		return value, s.failed(l, id.Realm, err)
	})
	if err != nil {
		return nil, err
	}
	return value.account, nil
}

// EachAccount implements store.Store. Once it returns, Losses shows whether it missed any.
func (s *Store) EachAccount(ctx context.Context, visit func(*account.Account)) error {
	l, err := s.linkFor(ctx)
	if err != nil {
		return err
	}
	defer l.release()
	return s.interrupted(ctx, l, s.eachAccount(ctx, l, visit))
}

func (s *Store) eachAccount(ctx context.Context, l *link, visit func(*account.Account)) error {
	m, err := s.inspectAll(ctx, l)
	if err != nil {
		return err
	}
	var realms []string
	for realm, roster := range m.realms {
		if roster == rosterWhole && !m.losses.Of(realm).Lost {
			realms = append(realms, realm)
		}
	}
	listed, err := l.census(ctx, realms)
	if err != nil {
		return err
	}
	found := map[string]int{}
	err = l.scanAccounts(ctx, func(ctx context.Context, ids []account.ID) error {
		results, err := each(ctx, l, ids, func(id account.ID) rueidis.Completed { return l.get(string(l.names.account(nil, id))) })
		for i, result := range results {
			if text, gone := result.ToString(); gone == nil {
				a, _, err := decodeAccount(ids[i], text)
				if err != nil {
					return err
				}
				found[a.Realm]++
				visit(a)
			}
		}
		return err
	})
	for realm, census := range listed {
		if err == nil && found[realm] < census.Accounts {
			err = s.noteLoss(ctx, l, m, realm)
		}
	}
	// A release that keeps no roster may have made accounts since ours was filled.
	unlisted := slices.DeleteFunc(realms, func(realm string) bool { return found[realm] <= listed[realm].Accounts })
	if err == nil && len(unlisted) > 0 {
		_ = l.fillRosters(ctx, unlisted) // a full server must still be listed, and the next listing tries again
	}
	if err == nil {
		_, err = s.inspectAll(ctx, l)
	}
	return err
}

// scanAccounts visits the accounts' IDs, in batches.
func (l *link) scanAccounts(ctx context.Context, visit func(context.Context, []account.ID) error) error {
	return l.scan(ctx, "{*}:a:*", func(ctx context.Context, keys []string) error {
		var ids []account.ID
		for _, key := range keys {
			if realm, name, ok := l.names.split(key, "a:"); ok {
				ids = append(ids, account.ID{Realm: realm, Name: name})
			}
		}
		return visit(ctx, ids)
	})
}

// interrupted is failed for a call that follows its caller's context.
func (s *Store) interrupted(ctx context.Context, l *link, err error) error {
	if err != nil && ctx.Err() != nil {
		return errors.Join(ctx.Err(), err)
	}
	return s.failed(l, "", err)
}
