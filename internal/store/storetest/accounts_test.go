package storetest

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
)

func (w *world) account(name string) *account.Account {
	w.Helper()
	a, err := w.Account(w.ctx, id(name))
	w.must(err)
	return a
}

// race runs a step in parallel, and says how often it gave no error. Lost is the only error allowed.
func (w *world) race(size int, lost error, step func(i int) error) int32 {
	var won atomic.Int32
	var wg sync.WaitGroup
	for i := range size {
		wg.Go(func() {
			if err := step(i); err == nil {
				won.Add(1)
			} else if !errors.Is(err, lost) {
				w.Error(err)
			}
		})
	}
	wg.Wait()
	return won.Load()
}

func TestUpdateIsAtomic(t *testing.T) {
	contract(t, func(w *world) {
		spent := errors.New("spent")
		same(w, "passes of one code", w.race(50, spent, func(int) error {
			return account.UpdateOne(w.ctx, w.Store, id("alice"), func(a *account.Account) error {
				if !a.Spent.SpendChallenge("one", 0) {
					return spent
				}
				return nil
			})
		}), 1)

		pairs := [][]account.ID{{id("alice"), id("bob")}, {id("bob"), id("alice")}}
		w.race(30, nil, func(i int) error {
			return w.Update(w.ctx, pairs[i%2], func(_ int, a *account.Account) error {
				a.Streak++
				return nil
			})
		})
		same(w, "streaks", [2]int{w.account("alice").Streak, w.account("bob").Streak}, [2]int{30, 30})
	})
}

func TestUpdateIsAllOrNothing(t *testing.T) {
	contract(t, func(w *world) {
		w.edit("alice", func(a *account.Account) { a.Recovery = []string{"old"} })
		before, ids := w.account("alice"), []account.ID{id("alice"), id("bob"), id("carol")}
		update := func(last error) error {
			return w.Update(w.ctx, ids, func(i int, a *account.Account) error {
				same(w, "account", a.ID, ids[i])
				a.Recovery = append(a.Recovery[:0], "new")
				return []error{nil, nil, last}[i]
			})
		}
		refused := errors.New("refused")
		same(w, "the error is returned", errors.Is(update(refused), refused), true)
		same(w, "alice", w.account("alice").Recovery[0], "old")
		same(w, "bob", w.account("bob"), nil)

		w.must(update(account.ErrUnchanged))
		same(w, "alice", w.account("alice").Recovery[0], "new")
		same(w, "bob", w.account("bob").Recovery[0], "new")
		same(w, "carol", w.account("carol"), nil)
		same(w, "what an earlier reader holds", before.Recovery[0], "old")
	})
}

func TestEachAccountVisitsEachOnce(t *testing.T) {
	contract(t, func(w *world) {
		ids := []account.ID{{Realm: "a", Name: "b:c"}, {Realm: "a:b", Name: "c"}, {Realm: "{a}", Name: "*"}, id("zoë\x00x")}
		for i := range 600 {
			ids = append(ids, id(fmt.Sprint("user", i)))
		}
		w.must(w.Update(w.ctx, ids, func(i int, a *account.Account) error {
			a.Revision = uint64(i + 1)
			return nil
		}))
		seen := map[account.ID]uint64{}
		w.must(w.EachAccount(w.ctx, func(a *account.Account) { seen[a.ID] += a.Revision }))
		same(w, "accounts", len(seen), len(ids))
		for i, id := range ids {
			same(w, id.Name, seen[id], uint64(i+1))
		}
	})
}

func TestSwapSecrets(t *testing.T) {
	contract(t, func(w *world) {
		secrets := func() store.Secrets {
			s, err := w.Secrets(w.ctx)
			w.must(err)
			return s
		}
		same(w, "a new store has none", secrets().Equal(store.Secrets{}), true)
		same(w, "winners", w.race(10, store.ErrConflict, func(i int) error {
			return w.SwapSecrets(w.ctx, store.Secrets{}, store.Secrets{Current: fmt.Sprint("key", i)})
		}), 1)
		first := secrets()
		next := store.Secrets{Current: "next", Older: []string{first.Current}}
		w.must(w.SwapSecrets(w.ctx, first, next))
		same(w, "conflict", errors.Is(w.SwapSecrets(w.ctx, store.Secrets{Current: "next"}, first), store.ErrConflict), true)
		same(w, "swapped", secrets().Equal(next), true)
		w.must(w.Health())
	})
}
