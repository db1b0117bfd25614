package operate

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

func TestLocksFollowTheClock(t *testing.T) {
	w := setup{}.open(t)
	w.try(w.login("default", "Alice", "192.0.2.1"), 2, limiter.Failure)
	w.wantLocks()
	w.try(w.login("default", "Alice", "192.0.2.1"), 1, limiter.Failure)
	w.wantLocks("default login lockout user alice 3600", "default login limit ip+user alice 192.0.2.1 600")
	w.pass(10 * time.Minute)
	w.wantLocks("default login lockout user alice 3000")
	w.pass(50 * time.Minute)
	w.wantLocks()
}

func TestListingLocksChangesNoCount(t *testing.T) {
	w := setup{}.open(t)
	w.wrongCodes("default", "alice", 5)
	w.pass(-time.Hour) // ageing now moves every event back
	must(w.Locks(t.Context(), everything))
	if at := w.account("default", "alice").Failures.Events[0].At; at != epoch {
		t.Errorf("the stored event moved to %d", at)
	}
}

func TestLocksFollowTheRules(t *testing.T) {
	w := setup{}.open(t)
	w.try(w.login("default", "alice", "192.0.2.1"), 2, limiter.Failure)
	w.site.ipMax = 2
	w.wantLocks("default login limit ip 192.0.2.1 1200")

	w.site.strict = "root"
	w.try(w.login("default", "ROOT", "192.0.2.2"), 1, limiter.Failure)
	w.wantLocks("default login limit ip 192.0.2.1 1200", "default login lockout user root 0")

	w.site.realms = []string{"other"}
	w.wantLocks()
}

func TestALockWithNoLabelTakesItsAccountsName(t *testing.T) {
	w := setup{}.open(t)
	var records []limiter.Record
	for _, name := range []string{"alice", "stranger"} {
		a := w.login("default", name, "192.0.2.1")
		key, _ := a.Key(2, limiter.Strangers)
		records = append(records, limiter.Record{Key: key, Tally: limiter.Tally{LockedAt: epoch, LockedUntil: epoch + 1000}})
	}
	w.ok(w.Store.LoadCounts(t.Context(), records, nil))
	w.edit("default", "alice", func(*account.Account) {})
	locks := must(w.Locks(t.Context(), everything)).Locks
	if len(locks) != 2 || !locks[0].Unnamed || locks[1].Unnamed || locks[1].User != "alice" {
		t.Errorf("got %+v", locks)
	}
}

func TestUnlockUserClearsEveryCopyAndTheGate(t *testing.T) {
	w := setup{}.open(t)
	home, device := w.login("default", "alice", "192.0.2.1"), w.login("default", "alice", "192.0.2.2")
	device.Device = limiter.Device{Slot: 3, Issued: epoch}
	w.try(home, 1, limiter.Success)
	attempts := []limiter.Attempt{home, device, w.login("default", "ALICE", "192.0.2.3")}
	for _, a := range attempts {
		w.try(a, 3, limiter.Failure)
	}
	w.wrongCodes("default", "alice", account.MaxStreak)
	w.try(w.login("default", "bob", "192.0.2.4"), 3, limiter.Failure)

	if done := must(w.UnlockUser(t.Context(), "", " Alice ")); done.Cleared != 8 || done.Suspended {
		t.Errorf("got %+v", done)
	}
	w.wantLocks("default login lockout user bob 3600", "default login limit ip+user bob 192.0.2.4 600")
	w.wantAudit("unlocked default alice operator")
	for i, a := range attempts {
		if got := w.try(a, 5, limiter.Failure); got != 3 {
			t.Errorf("attempt %d has an allowance of %d", i, got)
		}
	}
}

func TestUnlockOfANameThatIsNotLocked(t *testing.T) {
	w := setup{}.open(t)
	w.refused(errOf(w.UnlockUser(t.Context(), "", "alice")), Unknown, "unknown user")
	w.try(w.login("default", "Alice", "192.0.2.1"), 1, limiter.Success)
	if done := must(w.UnlockUser(t.Context(), "", "alice")); done.Cleared != 0 || w.account("default", "alice") != nil {
		t.Errorf("got %+v, or an account was made", done)
	}
	w.wantAudit()
}

func TestUnlockIP(t *testing.T) {
	for _, c := range []struct{ client, listed, typed string }{
		{"192.0.2.1", "192.0.2.1", "192.0.2.1"},
		{"192.0.2.1", "192.0.2.1", "::ffff:192.0.2.1"},
		{"2001:db8:0:7::1", "2001:db8:0:7::/64", "2001:db8:0:7::/64"},
		{"2001:db8:0:7::1", "2001:db8:0:7::/64", "[2001:DB8:0:7::99]"},
		{"::1", "::1", "::1"},
	} {
		w := setup{realms: []string{"*.example", "a"}}.open(t)
		for i := range 6 {
			w.try(w.login("a", fmt.Sprint("user", i), c.client), 1, limiter.Failure)
			w.try(w.login("b.example", fmt.Sprint("user", i), c.client), 1, limiter.Failure)
		}
		w.wantLocks("a login limit ip "+c.listed+" 1200", "b.example login limit ip "+c.listed+" 1200")
		must(w.UnlockIP(t.Context(), "a", c.typed))
		w.wantLocks("b.example login limit ip " + c.listed + " 1200")
		must(w.UnlockIP(t.Context(), "", c.typed))
		w.wantLocks()
		w.refused(errOf(w.UnlockIP(t.Context(), "", c.typed)), Unknown, "nothing is counted")
	}
	w := setup{}.open(t)
	for _, bad := range []string{"alice", "192.0.2.0/24", "192.0.2.1:80"} {
		w.refused(errOf(w.UnlockIP(t.Context(), "", bad)), Invalid, "not one IP address")
	}
}

func TestUnlockKey(t *testing.T) {
	w := setup{realms: []string{"a", "b"}}.open(t)
	for _, tenant := range []string{"Acme", "a-long-token-no-1", "a-long-token-no-2", "another-long-token"} {
		w.try(w.call("a", tenant), 1, limiter.Failure)
	}
	w.try(w.call("b", "Acme"), 1, limiter.Failure)

	w.refused(errOf(w.UnlockKey(t.Context(), "", "acme")), Unknown, "nothing is counted")
	w.refused(errOf(w.UnlockKey(t.Context(), "", "Acme")), Invalid, "several realms (a, b)")
	w.refused(errOf(w.UnlockKey(t.Context(), "", "a-long-token-no-…")), Invalid, "whole value")
	must(w.UnlockKey(t.Context(), "b", "Acme"))
	must(w.UnlockKey(t.Context(), "", "a-long-token-no-1"))
	must(w.UnlockKey(t.Context(), "", "another-long-tok…"))
	w.wantLocks("a api delay {tenant} Acme 60", "a api delay {tenant} a-long-token-no-… 60")
	w.wantAudit("unlocked b operator", "unlocked a operator", "unlocked a operator")
}

func TestSharedCountersAreListedAndUnlocked(t *testing.T) {
	w := setup{maxKeys: 4}.open(t)
	for i := range 8 {
		w.try(w.call("default", fmt.Sprint("tenant", i)), 1, limiter.Failure)
	}
	locks := must(w.Locks(t.Context(), everything)).Locks
	if !slices.ContainsFunc(locks, func(l Lock) bool { return l.Counter == SharedCounter && l.Rule == "delay {tenant}" && !l.Unnamed }) {
		t.Errorf("no shared counter in %+v", locks)
	}
	must(w.UnlockKey(t.Context(), "", "tenant7"))
	if w.try(w.call("default", "tenant7"), 1, limiter.Ignored) != 1 {
		t.Error("the key is still refused")
	}
}
