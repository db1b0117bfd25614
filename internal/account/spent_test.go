package account

import (
	"fmt"
	"strings"
	"testing"
)

func TestRestoreRevivesNothingSpent(t *testing.T) {
	for _, reset := range []bool{false, true} {
		saved, a := enrolled(), enrolled()
		before := string(encode(t, saved))
		a.TOTP.Next, a.HOTP.Next, a.TrustAfter = 11, 25, 300
		a.SpendRecovery("r2")
		a.Spent.SpendChallenge("c1", 1)
		a.Invite, a.Revision = Code{}, 2
		if reset {
			a.Reset(300)
		}
		for range 2 {
			revision := a.Revision
			a.Restore(saved)
			same(t, "next codes", [2]uint64{a.TOTP.Next, a.HOTP.Next}, [2]uint64{11, 25})
			same(t, "recovery codes", strings.Join(a.Recovery, " "), "r1 r3")
			same(t, "challenge passes", a.Clone().Spent.SpendChallenge("c1", 1), false)
			same(t, "codes", [2]Code{a.Invite, a.MailCode}, [2]Code{})
			same(t, "sessions", len(a.Sessions), 0)
			same(t, "trust", a.TrustAfter, 300)
			same(t, "step tokens are void", a.Revision > revision, true)
		}
		same(t, "the saved account", string(encode(t, saved)), before)
	}
}

func TestRestoreKeepsRenewedCodesAndSignCounts(t *testing.T) {
	for name, c := range map[string]struct {
		between func(*Account)
		codes   string
	}{
		"nothing":         {func(*Account) {}, "n1"},
		"a reset":         {func(a *Account) { a.Reset(300) }, ""},
		"a removal":       {func(a *Account) { a.RemovePasskeys(func(Key) bool { return true }) }, "n1"},
		"another restore": {func(a *Account) { a.Restore(&Account{ID: a.ID}) }, "n1"},
	} {
		a := enrolled()
		a.Recovery, a.RecoveryAt, a.Passkeys[0].SignCount = []string{"n1"}, 200, 9
		c.between(a)
		a.Restore(enrolled())
		same(t, "recovery codes after "+name, strings.Join(a.Recovery, " "), c.codes)
		same(t, "sign count after "+name, a.Passkeys[0].SignCount, 9)
	}
}

func TestTheOldestMarkIsReadBeforeItIsPushedOut(t *testing.T) {
	crowded := func() *Account {
		a := enrolled()
		a.TOTP, a.HOTP, a.Spent.Tokens = token("new t", 1), token("new h", 1), []Mark{{"t", 99}}
		for n := range spentTokens - 1 {
			a.Spent.Tokens = append(a.Spent.Tokens, Mark{fmt.Sprint(n), 1})
		}
		return a
	}
	a := crowded()
	a.Restore(enrolled())
	same(t, "restored", a.TOTP.Next, 99)
	same(t, "marks kept", len(a.Spent.Tokens), spentTokens)
	a = crowded()
	a.SetToken(TOTP, token("t", 0))
	same(t, "imported", a.TOTP.Next, 99)
}

func TestRestoreKeepsTheStricterStanding(t *testing.T) {
	for name, restrict := range map[string]func(*Account){
		"suspended":       func(a *Account) { a.SuspendedUntil = 5000 },
		"locked a while":  func(a *Account) { a.Failures.LockedAt, a.Failures.LockedUntil = 100, 5000 },
		"locked for good": func(a *Account) { a.Streak = MaxStreak },
	} {
		strict := enrolled()
		restrict(strict)
		for _, pair := range [][2]*Account{{strict.Clone(), enrolled()}, {enrolled(), strict}} {
			pair[0].Restore(pair[1])
			same(t, name, pair[0].Standing(), strict.Standing())
		}
	}
}

func TestRestoreIntoANewStore(t *testing.T) {
	saved := enrolled()
	a := &Account{ID: saved.ID}
	a.Restore(saved)
	saved.SignIns = nil
	saved.Sessions, saved.MailCode, saved.Mailed, saved.Revision = nil, Code{}, nil, 2
	saved.TrustCodes = nil
	saved.SignIns, saved.Remembered, saved.Receipts = nil, nil, nil
	same(t, "account", string(encode(t, a)), string(encode(t, saved)))
}

func TestAChallengePassesOnceHoweverManyFollow(t *testing.T) {
	var s Spent
	for n := range uint64(3 * spentChallenges) {
		same(t, "a new challenge passes", s.SpendChallenge(fmt.Sprint(n), n), true)
		for old := range n + 1 {
			same(t, "an old one passes", s.SpendChallenge(fmt.Sprint(old), old), false)
		}
	}
	same(t, "kept", len(s.Challenges), spentChallenges)
	same(t, "one from the future passes", s.SpendChallenge("x", s.Answered+1), false)
}
