package operate

import (
	"bytes"
	"crypto/sha256"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/keys"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const otherSecret = "another secret for tests alone"

func smallBackup(t testing.TB) []byte {
	w := setup{}.open(t)
	w.load("", aliceCSV)
	w.edit("default", "alice", signIn)
	w.try(w.login("default", "alice", "192.0.2.1"), 1, limiter.Success)
	w.try(w.call("default", "acme"), 1, limiter.Failure)
	return w.backup()
}

func (w *world) restore(file []byte) error {
	return errOf(w.Restore(w.t.Context(), bytes.NewReader(file)))
}

func (w *world) wantUntouched() {
	w.t.Helper()
	if b := must(w.Backup(w.t.Context())); b.Accounts+b.Counts+b.Trust > 0 {
		w.t.Errorf("the store holds %+v", b.Header)
	}
	w.wantAudit()
}

func TestBackupHoldsNoSecretOrSession(t *testing.T) {
	file := string(smallBackup(t))
	for _, text := range []string{"JBSWY3DP", "Hello!", "SGVsbG8h", "sessions", testSecret} {
		if strings.Contains(file, text) {
			t.Errorf("%q is in the backup:\n%s", text, file)
		}
	}
}

func TestEveryCutAndEveryChangedByteIsRefused(t *testing.T) {
	file, w := smallBackup(t), setup{}.open(t)
	for i := range file {
		w.refused(w.restore(file[:i]), Invalid, map[bool]string{true: "not an authguard backup", false: "cut short"}[i < len(headerStart)])
		for _, bit := range []byte{0x01, 0x20} {
			altered := slices.Clone(file)
			altered[i] ^= bit
			w.refused(w.restore(altered), Invalid, "nothing was restored")
		}
	}
	w.refused(w.restore(append(slices.Clone(file), '\n')), Invalid, "altered")
	w.refused(w.restore(append(slices.Clone(file), 'x')), Invalid, "altered")
	w.refused(w.restore([]byte(`{"authguard_backup":3,"accounts":"many"}`+"\n")), Invalid, "newer release")
	w.wantUntouched()

	foreign := setup{secrets: []string{otherSecret}}.open(t)
	foreign.refused(foreign.restore(file), Invalid, "secret that this Caddy lacks")
	foreign.wantUntouched()
}

func TestRestoreMovesToTheCurrentSecret(t *testing.T) {
	w := setup{secrets: []string{otherSecret, testSecret}}.open(t)
	w.ok(w.restore(smallBackup(t)))
	a := w.account("default", "alice")
	if _, err := a.TOTP.Secret(must(keys.New(otherSecret)), a.ID); err != nil {
		t.Error(err)
	}
	w.wantAudit("account_changed default restored 1", "account_changed counts_restored 1")
}

func TestBackupDuringAChangeOfSecretNeedsOnlyTheNewOne(t *testing.T) {
	w := setup{}.open(t)
	w.load("", aliceCSV)
	w.Ring = must(keys.New(otherSecret, testSecret))
	w.Ring.SealWith(w.Ring.Current())
	target := setup{secrets: []string{otherSecret}}.open(t)
	target.ok(target.restore(w.backup()))
	if target.account("default", "alice").TOTP == nil {
		t.Error("the token is gone")
	}
}

func TestOneUnreadableTokenDoesNotSpoilABackup(t *testing.T) {
	w := setup{}.open(t)
	w.load("", aliceCSV+"bob,JBSWY3DPEHPK3PXP\n")
	w.edit("default", "bob", func(a *account.Account) { a.TOTP.Sealed = []byte("under a secret that is gone") })
	target := setup{}.open(t)
	done := must(target.Restore(t.Context(), bytes.NewReader(w.backup())))
	if len(done.Unreadable) != 1 || done.Unreadable[0].Name != "bob" || target.Status(t.Context()).Enrolled != 2 {
		t.Errorf("got %+v", done)
	}
}

func TestAnOldBackupOpensNothing(t *testing.T) {
	w := setup{}.open(t)
	w.load("", aliceCSV)
	must(w.Invite(t.Context(), "", "bob", day))
	w.try(w.login("default", "carol", "192.0.2.1"), 1, limiter.Failure)
	old := w.backup()

	w.pass(2 * day)
	w.edit("default", "alice", func(a *account.Account) { a.TOTP.Next = 99 })
	w.load("", "user,secret\nbob,JBSWY3DPEHPK3PXP\ndave,JBSWY3DPEHPK3PXP\n")
	w.try(w.login("default", "carol", "192.0.2.2"), 3, limiter.Failure)
	w.pass(10 * time.Minute)
	w.ok(w.restore(old))

	if w.account("default", "alice").TOTP.Next != 99 || w.account("default", "bob").TOTP == nil || w.account("default", "dave").TOTP == nil {
		t.Error("a spent code is back, or a later enrolment is gone")
	}
	w.wantLocks("default login lockout user carol 3000")
}

func TestAnAddressEnrolsOnlyWhereCodesAreMailed(t *testing.T) {
	for _, noMail := range []bool{false, true} {
		w := setup{}.open(t)
		w.site.noMail = noMail
		must(w.Invite(t.Context(), "", "alice", day))
		blank := w.backup()
		w.load("", "user,email\nalice,alice@example.com\n")
		addressOnly := w.backup()
		w.ok(w.restore(blank))

		if _, err := w.Invite(t.Context(), "", "alice", day); (err == nil) != noMail {
			t.Errorf("no mail: %v, and invite gave %v", noMail, err)
		}
		if done := w.load("", aliceCSV); (done.Added == 1) != noMail || w.account("default", "alice").Email != "alice@example.com" {
			t.Errorf("no mail: %v, and import gave %+v for %+v", noMail, done, w.account("default", "alice"))
		}
		must(w.Import(t.Context(), "", []byte(aliceCSV), ImportOptions{Replace: true}))
		w.ok(w.restore(addressOnly))
		if a := w.account("default", "alice"); (a.TOTP != nil) != noMail {
			t.Errorf("no mail: %v, and restore left %+v", noMail, a)
		}
	}
}

func FuzzReadBackup(f *testing.F) {
	ring, seed := must(keys.New(testSecret)), smallBackup(f)
	body := seed[:bytes.Index(seed, []byte(trailerStart))]
	f.Add(body)
	f.Add(bytes.Replace(body, []byte(`"accounts":1`), []byte(`"accounts":9000000000000`), 1))
	f.Fuzz(func(t *testing.T, body []byte) {
		// With a right MAC, so that what passes the reader also reaches a store.
		sum := sha256.Sum256(body)
		file := append(slices.Clone(body), trailer(ring.MAC(keys.Backup, string(sum[:])))...)
		b, err := readBackup(bytes.NewReader(file), ring)
		if err != nil {
			return
		}
		w := setup{}.open(t)
		w.ok(w.Store.LoadCounts(t.Context(), b.counts, b.trust))
		if w.restore(file) == nil {
			must(w.Locks(t.Context(), everything))
			must(readBackup(bytes.NewReader(w.backup()), ring))
		}
	})
}
