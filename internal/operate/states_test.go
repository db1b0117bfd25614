package operate

import (
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const aliceCSV = "user,secret\nalice,JBSWY3DPEHPK3PXP\n"

func signIn(a *account.Account) {
	a.Sessions = []account.Session{{Hash: "hash", User: a.Name, Factor: account.TOTP, Started: epoch, Seen: epoch}}
}

func TestChoiceOfRealm(t *testing.T) {
	w := setup{realms: []string{"*.example", "a", "b"}}.open(t)
	w.load("a", aliceCSV)
	w.try(w.login("b", "bob", "192.0.2.1"), 1, limiter.Success)
	w.try(w.login("x.example", "carol", "192.0.2.1"), 1, limiter.Failure)
	w.try(w.login("x.example", "Dave", "192.0.2.1"), 1, limiter.Success)
	w.edit("retired", "alice", signIn)
	for user, realm := range map[string]string{"ALICE": "a", "bob": "b", "carol": "x.example", "dave": "x.example"} {
		if got := must(w.User(t.Context(), "", user)).Realm; got != realm {
			t.Errorf("%s is in %s, want %s", user, got, realm)
		}
	}

	w.load("B", aliceCSV)
	w.refused(errOf(w.Reset(t.Context(), "", "alice")), Invalid, "several realms (a, b)")
	w.refused(errOf(w.Reset(t.Context(), "", "erin")), Unknown, "unknown user")
	w.refused(errOf(w.Reset(t.Context(), "a", "bob")), Unknown, "unknown user")
	w.refused(errOf(w.Reset(t.Context(), "c", "alice")), Unknown, "unknown realm")
	w.refused(errOf(w.Reset(t.Context(), "*.example", "carol")), Invalid, "pattern")
	w.refused(errOf(w.Reset(t.Context(), "a", " ")), Invalid, "empty")
	w.refused(errOf(w.Invite(t.Context(), "a", strings.Repeat("x", 257), day)), Invalid, "longer")
	w.refused(errOf(w.Invite(t.Context(), "", "erin", day)), Invalid, "--realm")
	w.refused(errOf(w.Import(t.Context(), "", []byte(aliceCSV), ImportOptions{})), Invalid, "--realm")
	w.refused(errOf(w.Users(t.Context(), Query{Realm: "c", Page: 1})), Unknown, "unknown realm")
}

func TestSuspendAndResume(t *testing.T) {
	w := setup{}.open(t)
	w.edit("default", "alice", signIn)
	alice := w.login("default", "alice", "192.0.2.1")

	must(w.Suspend(t.Context(), "", "Alice", 2*time.Hour, false))
	w.wantLocks("default suspended alice 7200")
	if w.try(alice, 1, limiter.Ignored) != 0 || w.account("default", "alice").Sessions != nil {
		t.Error("she is admitted, or still signed in")
	}
	w.pass(2 * time.Hour)
	w.wantLocks()

	if d := must(w.Suspend(t.Context(), "", "alice", limiter.Forever, false)); d.State != "suspended" || !d.SuspendedUntil.IsZero() {
		t.Errorf("got %+v", d)
	}
	if !must(w.UnlockUser(t.Context(), "", "alice")).Suspended {
		t.Error("unlock does not say that she is still suspended")
	}
	must(w.Resume(t.Context(), "", "alice"))
	must(w.Resume(t.Context(), "", "alice"))
	if w.try(alice, 1, limiter.Ignored) != 1 {
		t.Error("she is still refused")
	}
	w.wantAudit("account_changed default alice suspended 2026-09-21T16:13:20Z", "account_changed default alice suspended", "account_changed default alice resumed")

	w.refused(errOf(w.Suspend(t.Context(), "", "bob", day, false)), Unknown, "--new")
	must(w.Suspend(t.Context(), "", "bob", day, true))
	w.wantLocks("default suspended bob 86400")
}

func TestResetRevokesTrust(t *testing.T) {
	w := setup{}.open(t)
	home := w.login("default", "alice", "192.0.2.1")
	w.try(home, 1, limiter.Success)
	w.try(w.login("default", "alice", "192.0.2.2"), 3, limiter.Failure)
	if w.try(home, 1, limiter.Ignored) != 1 {
		t.Fatal("her own address is not trusted")
	}
	if d := must(w.Reset(t.Context(), "", "alice")); len(d.Locks) != 2 {
		t.Errorf("the locks that remain are given as %+v", d.Locks)
	}
	if w.try(home, 1, limiter.Ignored) != 0 {
		t.Error("her address is still trusted")
	}
	w.wantAudit("account_changed default alice reset")
}

func TestInvite(t *testing.T) {
	w := setup{}.open(t)
	first, second := must(w.Invite(t.Context(), "", "Bob", day)), must(w.Invite(t.Context(), "", "bob", time.Hour))
	bob := w.account("default", "bob")
	if first.Code == second.Code || bob.Invite.Hash != bob.InviteHash(second.Code) || bob.Revision != 2 || bob.State(epoch) != "pending" {
		t.Errorf("got %+v", bob)
	}
	w.wantAudit("account_changed default bob invited 2026-09-22T14:13:20Z", "account_changed default bob invited 2026-09-21T15:13:20Z")
	w.load("", aliceCSV)
	w.refused(errOf(w.Invite(t.Context(), "", "alice", day)), Conflict, "already enrolled")
}

func TestUsersArePaged(t *testing.T) {
	w := setup{realms: []string{"a", "b"}}.open(t)
	for i := range 5 {
		w.edit("a", fmt.Sprint("user", i), signIn)
	}
	must(w.Invite(t.Context(), "b", "bob", day))
	for q, want := range map[Query]string{
		{Page: 1, Limit: 2}:                     "{6 1 3} user0 user1",
		{Page: 3, Limit: 2}:                     "{6 3 3} user4 bob",
		{Page: 4, Limit: 2}:                     "{6 4 3}",
		{Page: 2, Limit: 4, Realm: "a"}:         "{5 2 2} user4",
		{Page: 1, State: "pending"}:             "{1 1 1} bob",
		{Page: 1, State: "suspended"}:           "{0 1 1}",
		{Page: math.MaxInt, Limit: math.MaxInt}: fmt.Sprintf("{6 %d 1}", math.MaxInt),
	} {
		list := must(w.Users(t.Context(), q))
		got := fmt.Sprint(list.Paging)
		for _, u := range list.Users {
			got += " " + u.User
		}
		if got != want {
			t.Errorf("%+v gives %s, want %s", q, got, want)
		}
	}
	w.refused(errOf(w.Users(t.Context(), Query{})), Invalid, "page")
	w.refused(errOf(w.Users(t.Context(), Query{Page: 1, State: "asleep"})), Invalid, "unknown state")
}

func TestStatusTellsWhenAnOlderSecretMayGo(t *testing.T) {
	w := setup{}.open(t)
	was := store.Secrets{Current: w.Ring.Current()}
	for _, next := range []store.Secrets{{Current: "older"}, {Current: was.Current, Older: []string{"older"}}, was} {
		w.ok(w.Store.SwapSecrets(t.Context(), must(w.Store.Secrets(t.Context())), next))
		if s := w.Status(t.Context()); !s.Healthy || s.OlderSecretNeeded == next.Equal(was) {
			t.Errorf("with %+v the status is %+v", next, s)
		}
	}
	w.refused(errOf(w.StartAfresh(t.Context(), "")), Conflict, "has not lost")
	w.Ring.SealWith("")
	if w.Status(t.Context()).Healthy {
		t.Error("healthy with no secret that fits the store")
	}
}
