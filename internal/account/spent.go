package account

import (
	"bytes"
	"slices"
)

// How much of the past an account keeps.
const (
	spentTokens     = 16
	spentRecovery   = 100
	spentChallenges = 32
)

// Spent is what must never pass again, kept apart from the factors so that it outlives them.
type Spent struct {
	Tokens   []Mark   `json:"tokens,omitempty"`
	Recovery []string `json:"recovery,omitempty"`
	// Challenges holds the latest passkey challenges answered, of Answered in all.
	Challenges []string `json:"challenges,omitempty"`
	Answered   uint64   `json:"answered,omitempty"`
}

// Mark is how far a token had got when it was removed.
type Mark struct {
	Fingerprint string `json:"fingerprint"`
	Next        uint64 `json:"next"`
}

func appendLatest[T any](list []T, item T, most int) []T {
	list = append(list, item)
	return list[max(len(list)-most, 0):]
}

func (s *Spent) next(fingerprint string) uint64 {
	for _, m := range s.Tokens {
		if m.Fingerprint == fingerprint {
			return m.Next
		}
	}
	return 0
}

func (s *Spent) mark(fingerprint string, next uint64) {
	next = max(next, s.next(fingerprint))
	s.Tokens = slices.DeleteFunc(s.Tokens, func(m Mark) bool { return m.Fingerprint == fingerprint })
	if next > 0 {
		s.Tokens = appendLatest(s.Tokens, Mark{fingerprint, next}, spentTokens)
	}
}

// SpendRecovery moves a recovery code from the unused to the spent.
func (a *Account) SpendRecovery(hash string) {
	a.Recovery = slices.DeleteFunc(a.Recovery, func(h string) bool { return h == hash })
	if !slices.Contains(a.Spent.Recovery, hash) {
		a.Spent.Recovery = appendLatest(a.Spent.Recovery, hash, spentRecovery)
	}
}

// SpendChallenge reports whether a passkey challenge is unused, and uses it.
// Answered is the count of that name when the challenge was issued: one so old
// that it could have left the list is taken as used.
func (s *Spent) SpendChallenge(id string, answered uint64) bool {
	if s.Answered-answered >= spentChallenges || slices.Contains(s.Challenges, id) {
		return false
	}
	s.Challenges = appendLatest(s.Challenges, id, spentChallenges)
	s.Answered++
	return true
}

// Restore replaces the account with a saved one, reviving nothing that it knows as spent or revoked.
func (a *Account) Restore(saved *Account) {
	was := a.Clone()
	*a = *saved.Clone()
	a.Sessions, a.MailCode, a.Mailed = nil, Code{}, was.Mailed
	a.Revision = max(a.Revision, was.Revision) + 1
	a.TrustAfter = max(a.TrustAfter, was.TrustAfter)
	if was.Revision > saved.Revision {
		a.Invite = was.Invite
	}

	for _, m := range was.Spent.Tokens {
		a.Spent.mark(m.Fingerprint, m.Next)
	}
	for _, t := range was.Tokens() {
		a.Spent.mark(t.Fingerprint, t.Next)
	}
	for _, t := range a.Tokens() {
		t.Next, t.Resync = max(t.Next, a.Spent.next(t.Fingerprint)), 0
	}

	if was.RecoveryAt > a.RecoveryAt { // renewing voided the saved codes
		a.Recovery, a.RecoveryAt = was.Recovery, was.RecoveryAt
	}
	for _, hash := range was.Spent.Recovery {
		a.SpendRecovery(hash)
	}

	if was.Spent.Answered > a.Spent.Answered {
		a.Spent.Challenges, a.Spent.Answered = was.Spent.Challenges, was.Spent.Answered
	}
	for i, key := range a.Passkeys {
		for _, known := range was.Passkeys {
			if bytes.Equal(known.ID, key.ID) {
				a.Passkeys[i].SignCount = max(key.SignCount, known.SignCount)
			}
		}
	}
}
