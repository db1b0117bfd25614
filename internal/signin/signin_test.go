package signin

import (
	"bytes"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/keys"
	"github.com/caddyauthguard/caddy-authguard/internal/state"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/internal/store/local"
)

var alice = account.ID{Realm: "shop", Name: "alice é"}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type world struct {
	*Keeper
	t   *testing.T
	now int64
}

func newWorld(t *testing.T) *world {
	w := &world{t: t, now: 1_800_000_000_000}
	s, err := local.Open("", store.Options{MaxKeys: 100, Clock: func() int64 { return w.now }})
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	w.useSecrets(&state.Opened{Store: s}, "the first secret of the test")
	return w
}

func (w *world) useSecrets(opened *state.Opened, secrets ...string) {
	ring, err := keys.New(secrets...)
	must(w.t, err)
	ring.SealWith(ring.Current())
	w.Keeper = NewKeeper(&state.State{Opened: opened, Ring: ring})
}

func (w *world) open() (Found, string) {
	f, ticket, err := w.Open(w.t.Context(), alice, account.SignIn{User: alice.Name, App: "shop"}, time.Minute, nil)
	must(w.t, err)
	return f, ticket
}

func (w *world) find(ticket string) Found {
	f, err := w.Find(w.t.Context(), alice.Realm, "shop", ticket)
	must(w.t, err)
	return f
}

func (w *world) edit(change func(*account.Account)) {
	must(w.t, account.UpdateOne(w.t.Context(), w.state.Store, alice, func(a *account.Account) error {
		change(a)
		return nil
	}))
}

func (w *world) pass(f Found) {
	w.edit(func(a *account.Account) {
		a.Sessions = append(a.Sessions, account.Session{Hash: "session of " + f.Hash, SignIn: f.Hash})
		a.PassSignIn(a.SignIn(f.Hash, w.now))
	})
}

func TestASignInEndsWithItsTimeOrItsSession(t *testing.T) {
	w := newWorld(t)
	_, waiting := w.open()
	f, passed := w.open()
	w.pass(f)
	if other, _ := w.Find(t.Context(), alice.Realm, "wiki", waiting); other.SignIn != nil || w.find("X"+waiting[1:]+"x").SignIn != nil || w.find(waiting).SignIn == nil {
		t.Error("a ticket must name its own sign-in, at its own app, and no other")
	}
	w.now += 2 * time.Minute.Milliseconds()
	if w.find(waiting).SignIn != nil || w.find(passed).SignIn == nil {
		t.Error("only the sign-in that has passed outlasts its minute")
	}
	w.edit(func(a *account.Account) { a.Sessions = nil })
	if w.find(passed).SignIn != nil {
		t.Error("the sign-in outlives its session")
	}
}

func TestPasswordsAlonePushOutNoPassedSignIn(t *testing.T) {
	w := newWorld(t)
	f, passed := w.open()
	w.pass(f)
	for range 100 {
		f, _ = w.open()
	}
	if n := len(f.Account.SignIns); n != 33 || w.find(passed).SignIn == nil {
		t.Errorf("%d sign-ins are kept, and the passed one: %v", n, w.find(passed).SignIn)
	}
}

func TestTheKeyOutlivesAChangeOfSecret(t *testing.T) {
	w := newWorld(t)
	f, ticket := w.open()
	aead, err := w.Cipher(f)
	must(t, err)
	sealed := aead.Seal(nil, nil, []byte("cookie"), nil)

	w.useSecrets(w.state.Opened, "the second secret of the test", "the first secret of the test")
	w.edit(func(a *account.Account) {
		if len(a.OlderSignInSecrets(w.state.Ring)) != 1 {
			t.Error("the change of secret would pass this account by")
		}
		must(t, a.Reseal(w.state.Ring))
	})
	w.useSecrets(w.state.Opened, "the second secret of the test")
	aead, err = w.Cipher(w.find(ticket))
	must(t, err)
	if plain, err := aead.Open(nil, nil, sealed, nil); !bytes.Equal(plain, []byte("cookie")) {
		t.Errorf("opens as %q: %v", plain, err)
	}
}
