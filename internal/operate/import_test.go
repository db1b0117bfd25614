package operate

import (
	"encoding/base32"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
)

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
	if got := fmt.Sprint(*w.load("", file)); got != "{default 1 0 [alice]}" {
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

	if got := fmt.Sprint(*must(w.Import(t.Context(), "", []byte(file), true))); got != "{default 0 2 []}" {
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
		w.refused(errOf(w.Import(t.Context(), "", []byte(aliceCSV+last), false)), Invalid, "line 3")
	}
	if w.account("default", "alice") != nil {
		t.Error("the good line was imported")
	}
	w.wantAudit()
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
				if added := must(w.Import(b.Context(), "", file, false)).Added; added != accounts {
					b.Fatalf("added %d", added)
				}
			}
		})
	}
}
