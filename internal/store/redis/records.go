package redis

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/redis/rueidis"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const countGlob = "{*}:c:*"

// EachCount implements store.Store.
func (s *Store) EachCount(ctx context.Context, v limiter.Visitor) error {
	l, err := s.linkFor(ctx)
	if err != nil {
		return err
	}
	defer l.release()
	if v.Count != nil {
		err = l.eachCount(ctx, v.Count)
	}
	if v.Trust != nil && err == nil {
		err = l.eachTrust(ctx, v.Trust)
	}
	return s.interrupted(ctx, l, err)
}

// scanCounts visits, in batches, the keys of the counts that are picked.
func (l *link) scanCounts(ctx context.Context, pick func(limiter.Key) bool, visit func(context.Context, []limiter.Key) error) error {
	return l.scan(ctx, countGlob, func(ctx context.Context, names []string) error {
		var keys []limiter.Key
		for _, name := range names {
			if key, ok := l.names.parseCount(name); ok && pick(key) {
				keys = append(keys, key)
			}
		}
		return visit(ctx, keys)
	})
}

func (l *link) eachCount(ctx context.Context, visit func(limiter.Record)) error {
	return l.scanCounts(ctx, func(limiter.Key) bool { return true }, func(ctx context.Context, keys []limiter.Key) error {
		results, err := each(ctx, l, keys, func(k limiter.Key) rueidis.Completed {
			return l.B().Hgetall().Key(string(l.names.count(nil, k))).Build()
		})
		for i, result := range results {
			fields, err := result.AsStrMap()
			if err != nil {
				return err
			}
			r, err := decodeCount(fields)
			if err != nil {
				return fmt.Errorf("%w, %s", err, l.names.count(nil, keys[i]))
			}
			r.Key = keys[i]
			if !r.Tally.Empty() {
				visit(r)
			}
		}
		return err
	})
}

func (l *link) eachTrust(ctx context.Context, visit func(limiter.Trust)) error {
	glob := "t:*"
	if l.names.cluster {
		glob = "{*}:t:*"
	}
	return l.scan(ctx, glob, func(ctx context.Context, keys []string) error {
		keys = slices.DeleteFunc(keys, func(key string) bool {
			_, _, ok := l.names.parseTrust(key)
			return !ok
		})
		results, err := each(ctx, l, keys, l.get)
		for i, result := range results {
			if text, gone := result.ToString(); gone == nil {
				trust, err := decodeTrust(text)
				if err != nil {
					return fmt.Errorf("%w, %s", err, keys[i])
				}
				trust.Who, trust.Spelling, _ = l.names.parseTrust(keys[i])
				visit(trust)
			}
		}
		return err
	})
}

// lifetime is how long to keep a key that matters until an instant, in milliseconds; -1 is for ever.
func (s *Store) lifetime(expires int64) int64 {
	if expires >= limiter.Never {
		return -1
	}
	return max(expires-s.Now(), 0) + s.grace()
}

// replace stores a batch of counts, and says how many of the old ones held anything.
func (s *Store) replace(ctx context.Context, l *link, counts []limiter.Record) (held int, err error) {
	if len(counts) == 0 {
		return 0, nil
	}
	ctx, cancel := context.WithTimeout(ctx, batchTimeout)
	defer cancel()
	calls := make([]rueidis.LuaExec, len(counts))
	for i, r := range counts {
		calls[i] = rueidis.LuaExec{Keys: []string{string(l.names.count(nil, r.Key))}, Args: []string{"0"}}
		if r.Tally.Expires() > s.Now() {
			calls[i].Args = append([]string{decimal(s.lifetime(r.Tally.Expires()))}, encodeCount(r)...)
		}
	}
	script := shebang + replaceLua
	if l.toFullServer {
		script = shebangWhenFull + replaceLua
	}
	// Sent in full, since ExecMulti would load it into every node, and fail for a replica that is away.
	results, err := each(ctx, l, calls, func(call rueidis.LuaExec) rueidis.Completed {
		return l.B().Eval().Script(script).Numkeys(1).Key(call.Keys...).Arg(call.Args...).Build()
	})
	for _, call := range calls {
		l.cache.drop(call.Keys...)
	}
	for _, result := range results {
		if was, _ := result.AsBool(); was {
			held++
		}
	}
	return held, err
}

// Clear implements store.Store. In an outage it fails, but still clears this process's own counts.
func (s *Store) Clear(ctx context.Context, sel limiter.Selector) (cleared int, err error) {
	s.table.Clear(sel)
	l, err := s.linkFor(ctx)
	if err != nil {
		return 0, err
	}
	defer l.release()
	err = l.scanCounts(ctx, sel.Matches, func(ctx context.Context, keys []limiter.Key) error {
		blanks := make([]limiter.Record, len(keys))
		for i, key := range keys {
			blanks[i].Key = key
		}
		held, err := s.replace(ctx, l, blanks)
		cleared += held
		return err
	})
	return cleared, s.interrupted(ctx, l, err)
}

// LoadCounts implements store.Store. It leaves out the shared counters of a full table, which belong to no key.
func (s *Store) LoadCounts(ctx context.Context, counts []limiter.Record, trust []limiter.Trust) error {
	l, err := s.current()
	if err != nil {
		return err
	}
	counts = slices.DeleteFunc(slices.Clone(counts), func(r limiter.Record) bool { return r.Key.Scope.Value().Shared })
	for counts := range slices.Chunk(counts, batch) {
		if _, err := s.replace(ctx, l, counts); err != nil {
			return s.interrupted(ctx, l, err)
		}
		for _, r := range counts {
			s.table.Load(r, false, s.Now())
		}
	}
	return s.interrupted(ctx, l, s.loadTrust(ctx, l, counts, trust))
}

func (s *Store) loadTrust(ctx context.Context, l *link, counts []limiter.Record, trust []limiter.Trust) error {
	trust = slices.DeleteFunc(slices.Clone(trust), func(t limiter.Trust) bool { return t.Expires <= s.Now() })
	var realms map[uint64]string
	if l.names.cluster && len(trust) > 0 {
		var err error
		if realms, err = l.realmsOfNames(ctx, counts); err != nil {
			return err
		}
	}
	for trust := range slices.Chunk(trust, batch) {
		ctx, cancel := context.WithTimeout(ctx, batchTimeout)
		_, err := each(ctx, l, trust, func(t limiter.Trust) rueidis.Completed {
			s.table.LoadTrust(t, false, s.Now())
			key := string(l.names.trust(nil, cmp.Or(realms[t.Who], "default"), t.Who, t.Spelling))
			return l.B().Set().Key(key).Value(encodeTrust(t)).PxMilliseconds(s.lifetime(min(t.Expires, limiter.Never-1))).Build()
		})
		cancel()
		l.cache.flush()
		if err != nil {
			return err
		}
	}
	return nil
}

// realmsOfNames finds the realm of each name that has an account or one of
// these counts. A Cluster needs that to place a trust, which does not say.
func (l *link) realmsOfNames(ctx context.Context, counts []limiter.Record) (map[uint64]string, error) {
	realms := map[uint64]string{}
	for _, r := range counts {
		realms[r.Key.Who] = r.Key.Scope.Value().Realm
	}
	return realms, l.scanAccounts(ctx, func(_ context.Context, ids []account.ID) error {
		for _, id := range ids {
			realms[limiter.NameOf(id.Realm, id.Name).ID] = id.Realm
		}
		return nil
	})
}
