package redis

import (
	"context"
	"errors"

	"github.com/redis/rueidis"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
)

// Account implements store.Store.
func (s *Store) Account(ctx context.Context, id account.ID) (*account.Account, error) {
	l, err := s.current()
	if err != nil {
		return nil, err
	}
	var room [keyRoom]byte
	key := l.names.account(room[:0], id)
	if hit := l.cache.peek(key, l.cache.clock()); hit != nil && !s.known.Load().lost {
		return hit.account, nil
	}
	return s.fetchAccount(l, string(key), id, store.IsRestoring(ctx))
}

func (s *Store) fetchAccount(l *link, key string, id account.ID, restoring bool) (*account.Account, error) {
	life := l.life
	if restoring || s.known.Load().lost {
		life = 0
	}
	value, err := l.cache.get(key, life, func() (value cached, err error) {
		ctx, cancel, _ := s.call(l, timeout)
		defer cancel()
		err = s.believe(ctx, l, id.Realm, restoring, func() (missing bool, err error) {
			text, err := l.tracked(ctx, l.get(key)).ToString()
			if value = (cached{bytes: len(text)}); rueidis.IsRedisNil(err) {
				return true, nil
			} else if err == nil {
				value.account, _, err = decodeAccount(id, text)
			}
			return false, err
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

// believe runs a read of accounts. One that is missing is believed only if,
// afterwards, the server proves to hold the same whole store as before.
func (s *Store) believe(ctx context.Context, l *link, realm string, restoring bool, read func() (missing bool, err error)) error {
	for range metaTries {
		before := s.known.Load()
		missing, err := read()
		if err != nil || restoring || !missing && !before.lost {
			return err
		}
		after, err := s.confirm(ctx, l, realm)
		switch {
		case err != nil:
			return err
		case after.lost:
			return store.ErrLost
		case after.id == before.id:
			return nil
		}
	}
	return errContended
}

// EachAccount implements store.Store. It fails rather than pass off what is left of a lost store as all of it.
func (s *Store) EachAccount(ctx context.Context, visit func(*account.Account)) error {
	l, err := s.current()
	if err != nil {
		return err
	}
	if err := s.whole(ctx, l); err != nil {
		return err
	}
	err = l.scan(ctx, "{*}:a:*", func(ctx context.Context, keys []string) error {
		var ids []account.ID
		for _, key := range keys {
			if realm, name, ok := l.names.split(key, "a:"); ok {
				ids = append(ids, account.ID{Realm: realm, Name: name})
			}
		}
		results, err := each(ctx, l, ids, func(id account.ID) rueidis.Completed { return l.get(string(l.names.account(nil, id))) })
		for i, result := range results {
			if text, gone := result.ToString(); gone == nil {
				a, _, err := decodeAccount(ids[i], text)
				if err != nil {
					return err
				}
				visit(a)
			}
		}
		return err
	})
	if err != nil {
		return s.interrupted(ctx, l, err)
	}
	return s.whole(ctx, l)
}

// whole checks the marker of every realm.
func (s *Store) whole(ctx context.Context, l *link) error {
	call, cancel, _ := s.call(l, batchTimeout)
	defer cancel()
	m, err := s.inspect(call, l, everyRealm)
	if err == nil && m.lost && !store.IsRestoring(ctx) {
		return store.ErrLost
	}
	return s.failed(l, "", err)
}

// interrupted is failed for a call that follows its caller's context.
func (s *Store) interrupted(ctx context.Context, l *link, err error) error {
	if err != nil && ctx.Err() != nil {
		return errors.Join(ctx.Err(), err)
	}
	return s.failed(l, "", err)
}
