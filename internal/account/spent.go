package account

import (
	"cmp"
	"slices"
)

// How much of the past an account keeps.
const (
	spentTokens     = 16
	spentPasskeys   = 40
	spentRecovery   = 100
	spentChallenges = 32
)

// Spent is what must never pass again, kept apart from the factors so that it outlives them.
type Spent struct {
	Tokens   []Mark   `json:"tokens,omitempty"`
	Passkeys []Mark   `json:"passkeys,omitempty"`
	Recovery []string `json:"recovery,omitempty"`
	// Challenges holds the latest passkey challenges answered, of Answered in all.
	Challenges []string `json:"challenges,omitempty"`
	Answered   uint64   `json:"answered,omitempty"`
}

// IsZero leaves empty lists out of the record, like missing ones.
func (s Spent) IsZero() bool {
	return len(s.Tokens)+len(s.Recovery)+len(s.Challenges)+len(s.Passkeys) == 0 && s.Answered == 0
}

// Mark is how far a token, or a passkey's sign count, had got when it was removed.
type Mark struct {
	Fingerprint string `json:"fingerprint"`
	Next        uint64 `json:"next"`
}

func appendLatest[T any](list []T, item T, most int) []T {
	list = append(list, item)
	return list[max(len(list)-most, 0):]
}

// reached is how far the token or passkey with this fingerprint had got.
func reached(marks []Mark, fingerprint string) (next uint64) {
	for _, m := range marks {
		if m.Fingerprint == fingerprint {
			next = max(next, m.Next)
		}
	}
	return next
}

// marked adds marks, which may push out the oldest: read what is needed first.
func marked(marks []Mark, most int, more ...Mark) []Mark {
	for _, m := range more {
		m.Next = max(m.Next, reached(marks, m.Fingerprint))
		marks = slices.DeleteFunc(marks, func(old Mark) bool { return old.Fingerprint == m.Fingerprint })
		marks = appendLatest(marks, m, most)
	}
	return marks
}

// counting drops the marks of passkeys that keep no sign count. A token's mark
// matters even at zero, since it keeps an import from bringing the token back.
func counting(marks ...Mark) []Mark {
	return slices.DeleteFunc(marks, func(m Mark) bool { return m.Next == 0 })
}

func (a *Account) keyMark(k Key) Mark {
	return Mark{a.Hash("passkey", string(k.ID))[:16], uint64(k.SignCount)}
}

// RemovePasskeys removes the passkeys that doomed picks. One that comes back by a restore finds its sign count.
func (a *Account) RemovePasskeys(doomed func(Key) bool) {
	a.Passkeys = slices.DeleteFunc(a.Passkeys, func(k Key) bool {
		if !doomed(k) {
			return false
		}
		a.Spent.Passkeys = marked(a.Spent.Passkeys, spentPasskeys, counting(a.keyMark(k))...)
		a.ForgetBrowsersOf(Passkey)
		return true
	})
}

// SpendRecovery moves a recovery code from the unused to the spent.
func (a *Account) SpendRecovery(hash string) {
	a.Recovery = slices.DeleteFunc(a.Recovery, func(h string) bool { return h == hash })
	if !slices.Contains(a.Spent.Recovery, hash) {
		a.Spent.Recovery = appendLatest(a.Spent.Recovery, hash, spentRecovery)
	}
}

// SpendChallenge reports whether a challenge, to a passkey or a new address, is unused, and uses it.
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

// Restore replaces the account with a saved one. It revives nothing that the
// account knows as spent or revoked, and lifts no suspension or lock.
func (a *Account) Restore(saved *Account) {
	was := a.Clone()
	*a = *saved.Clone()
	a.SignOutEverywhere()
	a.MailCode, a.Mailed = Code{}, was.Mailed
	a.TrustCodes = was.TrustCodes // a saved one may have been used since
	a.Revision = max(a.Revision, was.Revision) + 1
	if was.Revision > saved.Revision {
		a.Invite = was.Invite
	}
	a.keepRestrictions(was)
	a.keepMarks(was)

	// Later codes stay only if the saved account's owner made them: anyone with the password may have enrolled since.
	switch {
	case was.RecoveryAt <= saved.RecoveryAt:
	case was.EnrolledAt == saved.EnrolledAt: // renewing voided the saved codes
		a.Recovery, a.RecoveryAt = was.Recovery, was.RecoveryAt
	case was.Revision > saved.Revision: // a renewal may have, before the account began anew
		a.Recovery, a.RecoveryAt = nil, was.RecoveryAt
	}
	for _, hash := range was.Spent.Recovery {
		a.SpendRecovery(hash)
	}
	if was.Spent.Answered > a.Spent.Answered {
		a.Spent.Challenges, a.Spent.Answered = was.Spent.Challenges, was.Spent.Answered
	}
}

func (a *Account) keepRestrictions(was *Account) {
	a.TrustAfter = max(a.TrustAfter, was.TrustAfter)
	a.SuspendedUntil = max(a.SuspendedUntil, was.SuspendedUntil)
	a.Streak = max(a.Streak, was.Streak)
	if cmp.Or(cmp.Compare(was.Failures.LockedUntil, a.Failures.LockedUntil), cmp.Compare(was.Failures.Run, a.Failures.Run)) > 0 {
		a.Failures = was.Failures
	}
}

func (a *Account) keepMarks(was *Account) {
	tokens, passkeys := slices.Concat(a.Spent.Tokens, was.Spent.Tokens), slices.Concat(a.Spent.Passkeys, was.Spent.Passkeys)
	for _, t := range was.Tokens() {
		tokens = append(tokens, Mark{t.Fingerprint, t.Next})
	}
	for _, k := range was.Passkeys {
		passkeys = append(passkeys, was.keyMark(k))
	}
	for _, t := range a.Tokens() {
		t.Next, t.Resync = max(t.Next, reached(tokens, t.Fingerprint)), 0
	}
	for i, k := range a.Passkeys {
		a.Passkeys[i].SignCount = max(k.SignCount, uint32(reached(passkeys, a.keyMark(k).Fingerprint)))
	}
	a.Spent.Tokens, a.Spent.Passkeys = marked(nil, spentTokens, highest(tokens)...), marked(nil, spentPasskeys, counting(highest(passkeys)...)...)
}

// highest raises each mark to the highest of its fingerprint, so that none is lowered when an earlier one is pushed out.
func highest(marks []Mark) []Mark {
	for i, m := range marks {
		marks[i].Next = reached(marks, m.Fingerprint)
	}
	return marks
}
