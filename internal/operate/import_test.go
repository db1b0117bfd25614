package operate

import (
	"encoding/base32"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
)

func (w *world) loadWith(file string, options ImportOptions) *Imported {
	return must(w.Import(w.t.Context(), "", []byte(file), options))
}

func outcome(done *Imported) string {
	return fmt.Sprint(done.Added, done.Replaced, done.Skipped, done.Unenrolled, done.Notes)
}

func (w *world) wantImport(file string, options ImportOptions, want string) {
	w.t.Helper()
	if got := outcome(w.loadWith(file, options)); !strings.HasPrefix(got, want) {
		w.t.Errorf("%q with %+v gave %s, want %s", file, options, got, want)
	}
}

func TestImportNeverOpensAnAccountToAPassword(t *testing.T) {
	w := setup{}.open(t)
	w.site.noMail = true
	w.load("", aliceCSV)
	must(w.Invite(t.Context(), "", "bob", day))
	const head = "user,secret,email,revoked\n"
	replace := ImportOptions{Replace: true}
	w.wantImport(head+"alice,,alice@example.com\nbob,,bob@example.com\n", replace, "0 0 [alice] [bob] [{2 alice an address alone")
	w.wantImport(head+"alice,GEZDGNBVGY3TQOJQ,,yes\nbob,GEZDGNBVGY3TQOJQ,,yes\ncarol,GEZDGNBVGY3TQOJQ,,yes\n", replace,
		"0 0 [alice] [bob carol] [{2 alice the token was left out")
	alice, bob := w.account("default", "alice"), w.account("default", "bob")
	if alice.Revision != 1 || alice.TOTP == nil || bob.State(epoch) != "pending" || bob.Email != "bob@example.com" || w.account("default", "carol") != nil {
		t.Errorf("got %+v and %+v", alice, bob)
	}
	w.site.noMail = false
	w.wantImport(head+"alice,,alice@example.com\n", replace, "0 1 [] [] []")
}

func TestARemovedTokenComesBackOnlyWhenAsked(t *testing.T) {
	w := setup{}.open(t)
	w.load("", aliceCSV)
	must(w.Reset(t.Context(), "", "alice"))
	w.wantImport(aliceCSV, ImportOptions{}, "0 0 [] [alice] [{2 alice the token was left out: it was removed")
	w.load("", "user,secret\nalice,MZXW6YTBOJRGC6TROV2XQ33SMU\n")
	w.wantImport(aliceCSV, ImportOptions{Replace: true}, "0 0 [alice] [] [{2 alice the token was left out: it was removed")
	w.wantImport(aliceCSV, ImportOptions{Replace: true, Revive: true}, "0 1 [] [] []")
	w.wantImport(aliceCSV, ImportOptions{Replace: true}, "0 1 [] [] []")
}

func TestARemovedTokenIsKnownUnderAnotherPeriodTypeOrRealm(t *testing.T) {
	w := setup{}.open(t)
	const head, leftOut = "user,secret,period,type\nalice,GEZDGNBVGY3TQOJQ,", "0 0 [] [alice] [{2 alice the token was left out: it was removed"
	w.load("", head+"30\n")
	for range 2 { // correcting the period, even twice, removes nothing
		w.wantImport(head+"60\n", ImportOptions{Replace: true}, "0 1 [] [] []")
	}
	must(w.Reset(t.Context(), "", "alice"))
	w.wantImport(head+"45\n", ImportOptions{}, leftOut)
	w.wantImport(head+",hotp\n", ImportOptions{}, leftOut)

	rename := func(to string) {
		from := w.site.realms[0]
		w.site.realms = []string{to}
		must(w.RenameRealm(t.Context(), from, to))
	}
	rename("shop")
	w.wantImport(head+"60\n", ImportOptions{}, leftOut)
	w.load("", aliceCSV)
	must(w.Reset(t.Context(), "", "alice"))
	rename("store")
	w.wantImport(aliceCSV, ImportOptions{}, leftOut)
	w.wantImport(aliceCSV, ImportOptions{Revive: true}, "1 0 [] [] []")
}

func TestADryRunSaysTheSameAndChangesNothing(t *testing.T) {
	w := setup{}.open(t)
	w.load("", aliceCSV)
	w.audit.TakeAll()
	const file, want = "user,secret,desk\nalice,GEZDGNBVGY3TQOJQ,1\nbob,GEZDGNBVGY3TQOJQ,2\n", `1 1 [] [] [{2  the column "desk" was not used}]`
	w.wantImport(file, ImportOptions{Replace: true, DryRun: true}, want)
	if w.account("default", "alice").Revision != 1 || w.account("default", "bob") != nil {
		t.Error("the dry run changed an account")
	}
	w.wantAudit()
	w.wantImport(file, ImportOptions{Replace: true}, want)
}

func TestImportAddsSkipsAndReplaces(t *testing.T) {
	w := setup{}.open(t)
	w.load("", aliceCSV)
	w.edit("default", "alice", func(a *account.Account) {
		signIn(a)
		a.TOTP.Next, a.Recovery, a.Passkeys = 77, []string{"hash"}, []account.Key{{ID: []byte{1}}}
	})
	w.wrongCodes("default", "alice", 5)
	must(w.Invite(t.Context(), "", "bob", day))
	w.audit.TakeAll()

	const file = "user,secret,type,counter,email\nAlice,JBSWY3DPEHPK3PXP,,,\nBob,GEZDGNBVGY3TQOJQ,hotp,42,\nBOB,JBSWY3DPEHPK3PXP,,,bob@example.com\n"
	if got := outcome(w.load("", file)); got != "1 0 [alice] [] []" {
		t.Errorf("got %s", got)
	}
	bob := w.account("default", "bob")
	if string(must(bob.HOTP.Secret(w.Ring, bob.ID))) != "1234567890" || bob.HOTP.Next != 42 || bob.HOTP.Period != 0 ||
		bob.TOTP.Period != 30 || bob.Email != "bob@example.com" || bob.State(epoch) != "active" || bob.Revision != 2 {
		t.Errorf("got %+v", bob)
	}
	if len(w.account("default", "alice").Sessions) != 1 {
		t.Error("a skipped user was signed out")
	}

	if got := outcome(w.loadWith(file, ImportOptions{Replace: true})); got != "0 2 [] [] []" {
		t.Errorf("got %s", got)
	}
	if a := w.account("default", "alice"); len(a.Sessions)+len(a.Recovery)+len(a.Passkeys) > 0 || a.TOTP.Next != 77 {
		t.Errorf("the old factors stay, or spent codes are back: %+v", a)
	}
	w.wantLocks("default mfa lockout user alice 900")
	w.wantAudit("account_changed default imported 1", "account_changed default replaced 2")
}

func TestBadImportChangesNothing(t *testing.T) {
	w := setup{}.open(t)
	for _, last := range []string{"bob,not base32!", strings.Repeat("ﷺ", 20) + ",JBSWY3DPEHPK3PXP"} {
		w.refused(errOf(w.Import(t.Context(), "", []byte(aliceCSV+last), ImportOptions{})), Invalid, "line 3")
	}
	if w.account("default", "alice") != nil {
		t.Error("the good line was imported")
	}
	w.wantAudit()
}

type awayStore struct{ store.Store }

func (awayStore) Health() error { return store.ErrUnavailable }

func TestImportNamesTheFaultOfTheStore(t *testing.T) {
	w := setup{}.open(t)
	w.Store = awayStore{w.Store}
	w.Ring.SealWith("")
	if _, err := w.Import(t.Context(), "", []byte(aliceCSV), ImportOptions{}); !errors.Is(err, store.ErrUnavailable) {
		t.Errorf("got %v", err)
	}
}

func BenchmarkImport(b *testing.B) {
	for _, accounts := range []int{10_000, 100_000} {
		random, file := rand.NewChaCha8([32]byte{}), []byte("user,secret\n")
		for range accounts {
			var secret [20]byte
			must(random.Read(secret[:]))
			file = fmt.Appendf(file, "%x@example.com,%s\n", random.Uint64(), base32.StdEncoding.EncodeToString(secret[:]))
		}
		b.Run(fmt.Sprint(accounts), func(b *testing.B) {
			for b.Loop() {
				b.StopTimer()
				w := setup{file: filepath.Join(b.TempDir(), "state.db")}.open(b)
				b.StartTimer()
				if added := must(w.Import(b.Context(), "", file, ImportOptions{})).Added; added != accounts {
					b.Fatalf("added %d", added)
				}
			}
		})
	}
}
