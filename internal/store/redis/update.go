package redis

import (
	"context"
	"errors"
	"hash/maphash"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/redis/rueidis"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const (
	// bulkTimeout bounds each step of an update of more than a batch of accounts.
	bulkTimeout = time.Minute
	// conflictWait bounds how long an update goes on losing to other instances.
	conflictWait = 10 * time.Second
)

// edit is one account's part in an update.
type edit struct {
	index int
	key   string
	// read is the version that was read, and value is empty if there is nothing to write.
	read, value string
	standing    limiter.Standing
}

type update struct {
	*Store
	link   *link
	limit  time.Duration
	ids    []account.ID
	change func(int, *account.Account) error
	// version is random, so that a failover which loses writes cannot bring one round again.
	version string
}

// Update implements store.Store. Nothing is written until change has passed every account once.
// A restore, which can be run again, is then written in batches: as one script, a large
// one would stall the server into an outage, or pass the limit on the size of a command.
func (s *Store) Update(ctx context.Context, ids []account.ID, change func(int, *account.Account) error) error {
	if len(ids) == 1 {
		turn := &s.updating[maphash.Comparable(s.seed, ids[0])%uint64(len(s.updating))]
		turn.Lock()
		defer turn.Unlock()
	}
	l, err := s.linkFor(ctx)
	if err != nil {
		return err
	}
	defer l.release()
	u := update{Store: s, link: l, limit: timeout, ids: ids, change: change, version: token(rand.Uint64() | 1)}
	if len(ids) > 1 { // no request waits for it
		u.limit = batchTimeout
	}
	atOnce := len(ids)
	if store.IsRestoring(ctx) {
		atOnce = min(atOnce, batch)
	}
	if atOnce > batch {
		// A long script may stall the server past the health check, which then closes the shared link.
		options := s.options
		options.ConnWriteTimeout = bulkTimeout
		if u.link, err = s.dial(options); err != nil {
			return s.failed(l, "", err)
		}
		defer s.awaitRecovery() // so that what the caller does next does not meet that outage
		defer u.link.Close()
		u.limit = bulkTimeout
	}

	var realms []string
	edits := map[string][]*edit{}
	for i, id := range ids {
		if edits[id.Realm] == nil {
			realms = append(realms, id.Realm)
		}
		edits[id.Realm] = append(edits[id.Realm], &edit{index: i, key: string(l.names.account(nil, id))})
	}
	for _, realm := range realms {
		if err := u.prepare(realm, edits[realm]); err != nil {
			return err
		}
	}
	for _, realm := range realms {
		for edits := range slices.Chunk(edits[realm], atOnce) {
			if err := u.commit(realm, edits); err != nil {
				return err
			}
		}
	}
	return nil
}

// prepare reads accounts and works out their new values.
func (u *update) prepare(realm string, edits []*edit) error {
	for edits := range slices.Chunk(edits, batch) {
		stored, err := u.read(realm, edits)
		if err != nil {
			return u.failed(u.link, realm, err)
		}
		for i, e := range edits {
			if err := u.apply(e, stored[i]); err != nil {
				return err
			}
		}
	}
	return nil
}

func (u *update) read(realm string, edits []*edit) (stored []rueidis.RedisResult, err error) {
	ctx, cancel, _ := u.callContext(u.link, u.limit)
	defer cancel()
	err = u.readChecked(ctx, u.link, realm, func() (missing []string, err error) {
		stored, err = each(ctx, u.link, edits, func(e *edit) rueidis.Completed { return u.link.get(e.key) })
		for i, result := range stored {
			if result.Error() != nil {
				missing = append(missing, u.ids[edits[i].index].Name)
			}
		}
		return missing, err
	})
	return stored, err
}

func (u *update) apply(e *edit, stored rueidis.RedisResult) (err error) {
	a := &account.Account{ID: u.ids[e.index]}
	e.read, e.value = "", ""
	if text, missing := stored.ToString(); missing == nil {
		if a, e.read, err = decodeAccount(a.ID, text); err != nil {
			return err
		}
	}
	if err = u.change(e.index, a); errors.Is(err, account.ErrUnchanged) {
		return nil
	} else if err != nil {
		return err
	}
	e.standing = a.Standing()
	e.value, err = encodeAccount(a, u.version)
	return err
}

// commit writes one realm's accounts, preparing again those that another instance has changed.
func (u *update) commit(realm string, edits []*edit) error {
	giveUp, registered := time.Now().Add(max(conflictWait, u.limit)), u.known.Load().realms[realm] != ""
	for try := 0; slices.ContainsFunc(edits, func(e *edit) bool { return e.value != "" }); try++ {
		conflicts, err := u.write(realm, edits, registered)
		switch {
		case err != nil || len(conflicts) == 0:
			return u.failed(u.link, realm, err)
		case time.Now().After(giveUp):
			return u.unavailable(store.ErrConflict)
		}
		registered = conflicts[0] >= 0
		if !registered {
			continue
		}
		time.Sleep(rand.N(250 * time.Microsecond << min(try, 7)))
		again := make([]*edit, len(conflicts))
		for i, position := range conflicts {
			again[i] = edits[position]
		}
		if err := u.prepare(realm, again); err != nil {
			return err
		}
	}
	return nil
}

func (u *update) write(realm string, edits []*edit, registered bool) (conflicts []int64, err error) {
	ctx, cancel, deadline := u.callContext(u.link, u.limit)
	defer cancel()
	if !registered {
		if err := u.registerRealm(ctx, u.link, realm); err != nil {
			return nil, err
		}
	}
	keys, args := []string{u.link.names.marker(realm), u.link.names.roster(realm)}, []string{deadline}
	for _, e := range edits {
		keys, args = append(keys, e.key), append(args, u.ids[e.index].Name, e.read, e.value)
	}
	script := u.scripts.update
	if u.link.toFullServer && len(u.ids) == 1 {
		script = u.scripts.updateWhenFull
	}
	conflicts, err = script.Exec(ctx, u.link, keys, args).AsIntSlice()
	if shared, _ := u.current(); shared != nil {
		shared.cache.drop(keys[2:]...)
	}
	for _, e := range edits {
		if err == nil && len(conflicts) == 0 && e.value != "" {
			u.standings.put(u.ids[e.index], e.standing)
			if e.read == "" && u.opts.Created != nil {
				u.opts.Created(u.ids[e.index])
			}
		}
	}
	return conflicts, err
}
