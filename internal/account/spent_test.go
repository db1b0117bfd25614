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
	a := enrolled()
	a.Recovery, a.RecoveryAt, a.Passkeys[0].SignCount = []string{"n1"}, 200, 9
	a.Restore(enrolled())
	same(t, "recovery codes", strings.Join(a.Recovery, " "), "n1")
	same(t, "sign count", a.Passkeys[0].SignCount, 9)
}

func TestRestoreIntoANewStore(t *testing.T) {
	saved := enrolled()
	a := &Account{ID: saved.ID}
	a.Restore(saved)
	saved.Sessions, saved.MailCode, saved.Mailed, saved.Revision = nil, Code{}, nil, 2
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
