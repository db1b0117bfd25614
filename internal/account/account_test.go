package account

import (
	"bytes"
	"encoding/json"
	"reflect"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

func same[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func encode(t testing.TB, a *Account) []byte {
	data, err := json.Marshal(a)
	must(t, err)
	return data
}

func token(fingerprint string, next uint64) *Token {
	return &Token{Fingerprint: fingerprint, Sealed: []byte("sealed"), Digits: 6, Algorithm: "SHA1", Period: 30, Next: next}
}

func enrolled() *Account {
	return &Account{
		ID: ID{"shop", "alice"}, Revision: 1, TOTP: token("t", 10), HOTP: token("h", 20), Email: "alice@example.com",
		Passkeys: []Key{{ID: []byte("k"), SignCount: 5}}, Recovery: []string{"r1", "r2", "r3"}, RecoveryAt: 100,
		Invite: Code{"invite", 900}, MailCode: Code{"mail", 900}, Mailed: []int64{100}, TrustCodes: []TrustCode{{Code: Code{"trust", 900}}},
		Failures: limiter.Tally{Events: []limiter.Event{{At: 100}}, Run: 1}, Streak: 1,
		Sessions: []Session{{Hash: "s1", Seen: 100}, {Hash: "s2", Seen: 100}},
		SignIns:  []SignIn{{Hash: "in"}}, Owner: Owner{User: "Alice", IDs: map[string]string{"shop": "7"}},
		Remembered: []Remembered{{Hash: "m1"}}, Receipts: []Receipt{{Form: "f1"}}, Notices: Notices{Mailed: []int64{100}},
		Spent: Spent{Tokens: []Mark{{"gone", 7}}, Passkeys: []Mark{{"lost", 3}}, Recovery: []string{"r0"}, Challenges: []string{"c0"}, Answered: 1},
	}
}

// It goes by reflection, so that a field added later cannot be forgotten.
func TestCloneSharesNoListOrPointer(t *testing.T) {
	a := enrolled()
	same(t, "equal", reflect.DeepEqual(a, a.Clone()), true)
	var compare func(path string, original, clone reflect.Value)
	compare = func(path string, original, clone reflect.Value) {
		switch original.Kind() {
		case reflect.Struct:
			for i := range original.NumField() {
				compare(path+"."+original.Type().Field(i).Name, original.Field(i), clone.Field(i))
			}
		case reflect.Pointer, reflect.Slice, reflect.Map:
			if original.Pointer() == clone.Pointer() {
				t.Errorf("%s is shared, or is not set by enrolled", path)
			}
		}
	}
	compare("Account", reflect.ValueOf(*a), reflect.ValueOf(*a.Clone()))
}

func TestResetKeepsOnlyWhatRestricts(t *testing.T) {
	a := enrolled()
	a.SuspendedUntil = 5000
	spent := a.Clone().Spent
	spent.Tokens = append(spent.Tokens, Mark{"t", 10}, Mark{"h", 20})
	spent.Passkeys = append(spent.Passkeys, a.keyMark(a.Passkeys[0]))
	a.Reset(1000)
	same(t, "account", string(encode(t, a)), string(encode(t, &Account{ID: a.ID, Revision: 2, SuspendedUntil: 5000, TrustAfter: 1000, RecoveryAt: 100, Spent: spent})))
	a.Reset(400)
	same(t, "trust after a reset by a clock that stepped back", a.TrustAfter, 1000)
}

func TestStateFactorsAndStanding(t *testing.T) {
	a := enrolled()
	a.SuspendedUntil, a.Failures.LockedAt, a.Failures.LockedUntil = 500, 100, 700
	same(t, "states", [3]string{a.State(499), a.State(500), a.State(900)}, [3]string{"suspended", "pending", "active"})
	same(t, "factors", strings.Join(a.Factors(), " "), "passkey totp hotp email")
	same(t, "locked", a.Standing(), limiter.Standing{SuspendedUntil: 500, LockedAt: 100, LockedUntil: 700})
	a.Streak = MaxStreak
	same(t, "after a long streak", a.Standing().LockedUntil, limiter.Never)
	a.Unlock()
	same(t, "unlocked", a.Standing(), limiter.Standing{SuspendedUntil: 500})
	same(t, "no account", (*Account)(nil).Standing(), limiter.Standing{})
}

func TestHashIsBoundToAccountAndPurpose(t *testing.T) {
	id := ID{"shop", "alice"}
	hashes := map[string]bool{}
	for _, hash := range []string{id.Hash("a", "bc"), id.Hash("b", "bc"), id.Hash("a", "b", "c"), ID{"shopa", "lice"}.Hash("a", "bc"), ID{"shop", "bob"}.Hash("a", "bc")} {
		hashes[hash] = true
	}
	same(t, "distinct hashes", len(hashes), 5)
}

func TestDecodeRefusesDamage(t *testing.T) {
	whole := string(encode(t, enrolled()))
	for _, change := range [][2]string{
		{whole, ""}, {whole, "null"}, {`"alice"`, `""`}, {`"digits":6`, `"digits":1`}, {`"SHA1"`, `"MD5"`},
		{`"period":30`, `"period":0`}, {`"sealed"`, `"seeled"`}, {`"run":1`, `"run":2`}, {`"at":100`, `"at":-1`},
	} {
		if _, err := Decode([]byte(strings.Replace(whole, change[0], change[1], 1))); err == nil || !strings.Contains(err.Error(), "damaged") {
			t.Errorf("with %s: %v", change[1], err)
		}
	}
	a, err := Decode([]byte(whole))
	must(t, err)
	same(t, "round trip", reflect.DeepEqual(a, enrolled()), true)
}

// Whatever decodes must be safe to use, and decode again afterwards.
func FuzzDecode(f *testing.F) {
	f.Add(encode(f, enrolled()))
	f.Add([]byte(`{"realm":"r","name":"n","failures":{"events":[]},"spent":{"tokens":[]}}`))
	f.Add([]byte(`{"realm":"r","name":"n","failures":{"events":[{"at":1},{"at":90000,"spelling":"1"}],"run":2,"locked_at":9,"locked_until":99}}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		a, err := Decode(data)
		if err != nil {
			return
		}
		again, err := Decode(encode(t, a))
		must(t, err)
		same(t, "round trip", bytes.Equal(encode(t, a), encode(t, again)), true)

		rule := &limiter.Rule{Failures: 2, Lock: limiter.Forever, Forget: 1e12}
		a.Failures.Age(rule, 5000)
		a.Failures.Charge(rule, limiter.Event{At: 5000})
		a.Failures.Forgive(0)
		again.Reset(5000)
		again.Restore(a)
		_, err = Decode(encode(t, again))
		must(t, err)
	})
}
