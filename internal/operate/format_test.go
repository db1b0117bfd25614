package operate

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// The files of format 1 were written once, at epoch and under testSecret, from the same store.
// They stand for what operators have on disk, so they must never be written again.
const (
	format1Store  = "../../testdata/format-1.db"
	format1Backup = "../../testdata/format-1.backup"
)

var format1Realms = []string{"default", "shop"}

func TestStoreOfFormat1(t *testing.T) {
	file := filepath.Join(t.TempDir(), "state.db")
	if err := os.WriteFile(file, must(os.ReadFile(format1Store)), 0o600); err != nil {
		t.Fatal(err)
	}
	w := setup{file: file, realms: format1Realms}.open(t)

	// Every field of every record is in a backup, but for those below.
	records := func(backup []byte) []string {
		lines := strings.Split(string(backup), "\n")
		return slices.Sorted(slices.Values(lines[1 : len(lines)-2]))
	}
	w.same("records", records(w.backup()), records(must(os.ReadFile(format1Backup)))...)
	alice := w.account("default", "alice")
	w.same("what a backup leaves out", []string{string(must(json.Marshal(alice.Sessions))), fmt.Sprint(alice.MailCode.Expires - epoch)},
		`[{"hash":"ungWv48Bz-pBQUDeXa4iI7ADYaOWF3qctBD_YfIAFa0","user":"Alice","factor":"totp","started":1790000000000,"seen":1790000000000,"earlier":{"passkey":1789999999000}}]`, "600000")
	if w.Status(t.Context()).OlderSecretNeeded {
		t.Error("the store does not know its own secret")
	}
	w.wantFormat1()
}

func TestBackupOfFormat1(t *testing.T) {
	w := setup{realms: format1Realms}.open(t)
	w.ok(w.restore(must(os.ReadFile(format1Backup))))
	w.wantFormat1()
}

func TestARenameRaisesTheFormatOfStoresAndBackups(t *testing.T) {
	formats := func(w *world) []string {
		return []string{fmt.Sprint(w.Status(t.Context()).Format), fmt.Sprint(must(w.Backup(t.Context())).Format)}
	}
	w := setup{}.open(t)
	w.load("", aliceCSV)
	w.same("formats before", formats(w), "1", "1")
	w.site.realms = []string{"shop"}
	must(w.RenameRealm(t.Context(), "default", "shop"))
	w.same("formats after", formats(w), "2", "2")

	other := setup{realms: []string{"shop"}}.open(t)
	other.ok(other.restore(w.backup()))
	other.same("formats where it is restored", formats(other), "2", "2")
}

// wantFormat1 checks that the records still mean what they did.
func (w *world) wantFormat1() {
	w.site.strict = "root"
	w.wantLocks(
		"api delay {tenant} shared 60",
		"default login limit ip 2001:db8::/64 1200",
		"default suspended away 86400",
		"default login limit ip+user trusted_device bob 600",
		"default login lockout user trusted_device bob 3600",
		"default login limit ip+user bob 192.0.2.1 600",
		"default login lockout user trusted_address bob 192.0.2.1 3600",
		"default login lockout user carol 3600",
		"default login limit ip+user carol 2001:db8::/64 600",
		"default mfa lockout user josé 900",
		"default mfa lockout user locked 0",
		"shop api delay {tenant} Acme 60",
		"shop suspended alice 0",
		"shop login lockout user root 0",
	)

	var users []string
	for _, u := range must(w.Users(w.t.Context(), everything)).Users {
		line, a := fmt.Sprint(u.Realm, " ", u.User, " ", u.State, " ", u.Factors), w.account(u.Realm, u.User)
		for _, t := range a.Tokens() {
			line += fmt.Sprintf(" %.5s/%d/%s/%d/%d", must(t.Secret(w.Ring, a.ID)), t.Digits, t.Algorithm, t.Period, t.Next)
		}
		users = append(users, line)
	}
	w.same("users", users,
		`default alice active [passkey totp hotp email] 12345/6/SHA1/30/59666666 Hello/6/SHA1/0/42`,
		`default away suspended []`,
		`default invited pending []`,
		`default josé active [totp] 12345/8/SHA256/60/0`,
		`default locked active [totp] 12345/6/SHA1/30/0`,
		`default reset active []`,
		`shop alice suspended [totp] Hello/6/SHA1/30/0`,
	)

	alice, invited := w.account("default", "alice"), w.account("default", "invited")
	if !slices.Equal(alice.Recovery, []string{alice.Hash("recovery", account.Normalize("aaaa-bbbb-cccc-dddd-eeee-ffff"))}) ||
		invited.Invite.Hash != invited.InviteHash("gggg-hhhh-jjjj-kkkk-mmmm-nnnn") {
		w.t.Error("the recovery code or the invitation no longer matches")
	}
	w.load("default", "user,secret,type\nreset,GEZDGNBVGY3TQOJQ,hotp\n")
	if w.account("default", "reset").HOTP.Next != 7 {
		w.t.Error("the spent codes of a removed token are back")
	}

	home := w.login("default", "Bob", "192.0.2.1")
	w.Store.Reserve(w.t.Context(), &home)
	if home.Place.Copy != limiter.TrustedAddress {
		w.t.Error("the trusted address is forgotten")
	}
	for _, c := range []struct {
		attempt limiter.Attempt
		left    int
	}{{w.login("default", "frank", "192.0.2.9"), 1}, {w.login("default", "carol", "192.0.2.9"), 0}, {w.call("shop", "Acme"), 0}, {w.call("shop", "newcomer"), 0}} {
		if got := w.try(c.attempt, 3, limiter.Failure); got != c.left {
			w.t.Errorf("%q %q has %d tries left, want %d", c.attempt.Name.Folded, c.attempt.Values, got, c.left)
		}
	}
}
