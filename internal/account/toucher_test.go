package account_test

import (
	"context"
	"errors"
	"reflect"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/internal/store/local"
)

type failing struct{ account.Store }

func (failing) Update(context.Context, []account.ID, func(int, *account.Account) error) error {
	return store.ErrUnavailable
}

func TestToucherOnlyMovesLiveSessionsForward(t *testing.T) {
	s, err := local.Open("", store.Options{MaxKeys: 1})
	if err != nil {
		t.Fatal(err)
	}
	ctx, alice, bob := t.Context(), account.ID{Realm: "shop", Name: "alice"}, account.ID{Realm: "shop", Name: "bob"}
	var toucher account.Toucher
	toucher.Touch(alice, "used", 200)
	toucher.Touch(alice, "used", 300)
	toucher.Touch(alice, "used elsewhere", 300)
	toucher.Touch(alice, "logged out", 300)
	toucher.Touch(bob, "idle", 300)
	err = errors.Join(account.UpdateOne(ctx, s, alice, func(a *account.Account) error {
		a.Sessions = []account.Session{{Hash: "used", Seen: 100}, {Hash: "used elsewhere", Seen: 400}, {Hash: "idle", Seen: 100}}
		return nil
	}), toucher.Flush(ctx, s), toucher.Flush(ctx, failing{}))
	a, aliceErr := s.Account(ctx, alice)
	b, bobErr := s.Account(ctx, bob)
	if err := errors.Join(err, aliceErr, bobErr, s.Close()); err != nil {
		t.Fatal(err)
	}
	want := []account.Session{{Hash: "used", Seen: 300, Pause: 200}, {Hash: "used elsewhere", Seen: 400}, {Hash: "idle", Seen: 100}}
	if !reflect.DeepEqual(a.Sessions, want) || b != nil {
		t.Errorf("alice has %v, and bob is %v", a.Sessions, b)
	}

	toucher.Touch(alice, "used", 500)
	if err := toucher.Flush(ctx, failing{}); !errors.Is(err, store.ErrUnavailable) {
		t.Errorf("a failed flush gave %v", err)
	}
}

func TestSteadyFollowsTheClockOnlyForwards(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var toucher account.Toucher
		first, ahead := toucher.Steady(5000), toucher.Steady(9000)
		time.Sleep(time.Second)
		if got := [3]int64{first, ahead, toucher.Steady(2000)}; got != [3]int64{5000, 9000, 10_000} {
			t.Errorf("at first, after a step forwards, a second after a step back: %d", got)
		}
	})
}
