package local

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// rig is a store in a file, with a clock that stands still.
type rig struct {
	*testing.T
	*Store
	path   string
	opts   store.Options
	policy *limiter.Policy
	clock  atomic.Int64
	faults atomic.Int32
}

func newRig(t *testing.T, maxKeys int) *rig {
	r := &rig{T: t, path: filepath.Join(t.TempDir(), "new", "state.db")}
	r.clock.Store(2_000_000_000_123)
	r.opts = store.Options{MaxKeys: maxKeys, Clock: r.clock.Load, Failed: func(error) { r.faults.Add(1) }}
	r.policy = limiter.NewPolicy(limiter.Policy{Realm: "shop", Action: "login", Trust: time.Hour, Rules: []limiter.Rule{
		{By: limiter.ByUser, Key: "user", Failures: 3, Lock: time.Hour, Forget: time.Hour},
	}})
	r.open()
	t.Cleanup(func() { _ = r.Close() }) // a test that cares has closed it already
	return r
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) open() {
	r.Helper()
	s, err := Open(r.path, r.opts)
	r.must(err)
	r.Store = s
}

func (r *rig) reopen() {
	r.Helper()
	r.must(r.Close())
	r.open()
}

func (r *rig) try(name string, host byte, outcome limiter.Outcome) bool {
	a := &limiter.Attempt{Policy: r.policy, Name: limiter.NameOf("shop", name), Addr: netip.AddrFrom4([4]byte{192, 0, 2, host})}
	admitted := r.Reserve(r.Context(), a).Reason == limiter.Admitted
	r.Settle(a, outcome)
	return admitted
}

// guess fails as a stranger, and says how many of the tries were admitted.
func (r *rig) guess(name string, tries int) (admitted int) {
	for range tries {
		if r.try(name, 200, limiter.Failure) {
			admitted++
		}
	}
	return admitted
}

func (r *rig) flood(prefix string, names int) {
	for i := range names {
		r.guess(fmt.Sprint(prefix, i), 1)
	}
}

func (r *rig) enrol(name string) error {
	return account.UpdateOne(r.Context(), r.Store, account.ID{Realm: "shop", Name: name}, func(a *account.Account) error {
		a.Revision++
		a.Email = name + "@example.com"
		return nil
	})
}

func (r *rig) unlock(name string) error {
	_, err := r.Clear(r.Context(), limiter.Selector{Who: limiter.NameOf("shop", name).ID})
	return err
}

// fill stores some of everything.
func (r *rig) fill(accounts int) {
	r.must(r.SwapSecrets(r.Context(), store.Secrets{}, store.Secrets{Current: "new", Older: []string{"old"}}))
	for i := range accounts {
		r.must(r.enrol(fmt.Sprint("user", i)))
	}
	r.try("alice", 1, limiter.Success)
	r.guess("alice", 3)
	r.guess("Bob", 2)
	r.must(r.flush())
}

// contents lists all that a store holds, in order.
func contents(t *testing.T, s *Store) []string {
	lines := []string{fmt.Sprint(s.secrets)}
	if err := s.EachAccount(t.Context(), func(a *account.Account) { lines = append(lines, fmt.Sprint(*a)) }); err != nil {
		t.Fatal(err)
	}
	if err := s.EachCount(t.Context(), limiter.Visitor{
		Count: func(c limiter.Record) {
			lines = append(lines, fmt.Sprint(c.Key.Scope.Value(), c.Key.Who, c.Key.Where, c.Label, c.Tally, c.BarredUntil))
		},
		Trust: func(trust limiter.Trust) { lines = append(lines, fmt.Sprint(trust)) },
	}); err != nil {
		t.Fatal(err)
	}
	slices.Sort(lines)
	return lines
}

func (r *rig) survivesReopening() {
	r.Helper()
	before := contents(r.T, r.Store)
	r.reopen()
	if after := contents(r.T, r.Store); !slices.Equal(before, after) {
		r.Fatalf("%d lines went in and %d came out, or they differ", len(before), len(after))
	}
}

func (r *rig) bytes() []byte {
	r.Helper()
	data, err := os.ReadFile(r.path)
	r.must(err)
	return data
}

func same[T comparable](r *rig, what string, got, want T) {
	r.Helper()
	if got != want {
		r.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

func (r *rig) says(err error, want string) {
	r.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		r.Fatalf("got error %v, want one with %q", err, want)
	}
}

func TestEverythingSurvivesReopening(t *testing.T) {
	r := newRig(t, 1000)
	r.fill(3)
	r.guess("unlocked", 3)
	r.guess("forgiven", 2)
	r.survivesReopening()
	r.must(r.unlock("unlocked"))
	r.try("forgiven", 2, limiter.Success)
	r.survivesReopening()

	same(r, "the lock has its label", strings.Contains(fmt.Sprint(contents(t, r.Store)), "alice"), true)
	for name, left := range map[string]int{"alice": 0, "bob": 1, "unlocked": 3, "forgiven": 3} {
		same(r, "guesses at "+name, r.guess(name, 5), left)
	}
	same(r, "alice at home", r.try("alice", 1, limiter.Success), true)
	info, err := os.Stat(r.path)
	r.must(err)
	same(r, "access of others", info.Mode().Perm()&0o077, 0)

	r.clock.Add(time.Hour.Milliseconds())
	r.reopen()
	same(r, "lines once counts and trust have expired", len(contents(t, r.Store)), 4)
}

func TestSharedCountersSurviveReopening(t *testing.T) {
	r := newRig(t, 1)
	r.guess("alice", 3)
	r.guess("bob", 2)
	r.survivesReopening()
	same(r, "guesses", r.guess("bob", 5), 1)
}

func TestAKillLosesAtMostTheLastSecond(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 1000)
		r.guess("alice", 3)
		time.Sleep(time.Second)
		synctest.Wait()
		r.must(r.enrol("alice"))
		want, left := contents(t, r.Store), r.bytes()
		r.must(r.Close())
		r.must(os.WriteFile(r.path, left, 0o600))
		r.open()
		same(r, "all is there", slices.Equal(contents(t, r.Store), want), true)
		same(r, "guesses", r.guess("alice", 1), 0)
	})
}

func TestStaleCountsAreSweptUnprompted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 1_000_000)
		r.flood("junk", 5000)
		r.clock.Add(2 * time.Hour.Milliseconds())
		time.Sleep(time.Minute)
		keys, _ := r.Table().Stats()
		same(r, "keys", keys, 0)
	})
}

func TestFileStaysFlatUnderAFlood(t *testing.T) {
	const maxKeys = 16_384
	r := newRig(t, maxKeys)
	r.fill(1)
	var early int
	for round := range 160 {
		r.flood(fmt.Sprint("junk", round, "-"), maxKeys/8)
		r.must(r.flush())
		if round == 50 {
			early = len(r.bytes())
		}
		if round%37 == 0 { // also in the middle of a copy
			r.survivesReopening()
		}
	}
	if late := len(r.bytes()); late > early {
		t.Fatalf("the file grew from %d to %d bytes", early, late)
	}
	same(r, "guesses at the locked", r.guess("alice", 5), 0)
	same(r, "guesses at the nearly locked", r.guess("bob", 5), 1)
}

func TestWhatCouldNotBeReadBackIsNotWritten(t *testing.T) {
	r := newRig(t, 1000)
	r.fill(1)
	r.says(r.enrol(""), "could not be read back")
	r.says(r.enrol("not\xffUTF-8"), "could not be read back")
	key, _ := (&limiter.Attempt{Policy: r.policy, Name: limiter.NameOf("shop", "bob")}).Key(0, limiter.Strangers)
	r.says(r.LoadCounts(t.Context(), []limiter.Record{{Key: key, Tally: limiter.Tally{Run: 1, LockedUntil: limiter.Never}}}, nil), "out of range")
	r.says(r.LoadCounts(t.Context(), nil, []limiter.Trust{{Expires: limiter.Never, Seen: make([]limiter.Seen, 11)}}), "out of range")
	r.must(r.Health())
	r.survivesReopening()
}

func TestUseAfterClose(t *testing.T) {
	r := newRig(t, 1000)
	r.must(r.Close())
	r.must(r.Close())
	same(r, "guesses", r.guess("alice", 5), 3)
	r.says(r.enrol("alice"), "not open")
}
