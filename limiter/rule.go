// Package limiter decides whether a login attempt may go ahead.
//
// An attempt reserves a place under every rule of its policy in one step, and
// settles once when its outcome is known, so parallel guesses cannot outrun
// the count. Every call takes the time as an argument, as Unix milliseconds.
package limiter

import (
	"math"
	"math/bits"
	"time"
)

// Forever is the length of a lock that only an operator can lift.
const Forever = time.Duration(math.MaxInt64)

// Never is the instant at which such a lock ends. A float64 holds it exactly,
// so it passes through JSON and Lua unchanged.
const Never = int64(1) << 52

// MaxRules is the most keys that one policy can count by.
const MaxRules = 8

// Kind says what a rule counts by.
type Kind uint8

// The values are stored; do not renumber them.
const (
	ByIP Kind = iota
	ByUser
	ByIPUser
	ByValue
	// ByPassword counts the names that one password has failed for. Passwords keeps that count, and no store does.
	ByPassword
)

// Rule is everything that restricts one key. A part whose last field is zero is off.
type Rule struct {
	By Kind
	// Key names the key as the operator wrote it: ip, user, ip+user, password or a placeholder.
	Key string

	// At most Max in any trailing Window.
	Max    int
	Window time.Duration

	// From failure After in a row, wait First, doubling up to Longest.
	After          int
	First, Longest time.Duration

	// Failures in a row lock the key for Lock.
	Failures int
	Lock     time.Duration

	// Forget drops a run of failures that has been idle this long.
	Forget time.Duration

	// LongestLock, unless zero, makes strangers' locks grow: Lock doubles with
	// each further Failures that the key still remembers, up to this.
	LongestLock time.Duration
}

// KindOf tells what the key of a rule counts by.
func KindOf(key string) Kind {
	switch key {
	case "ip":
		return ByIP
	case "user":
		return ByUser
	case "ip+user":
		return ByIPUser
	case "password":
		return ByPassword
	}
	return ByValue
}

// Personal reports whether a success may forgive failures under this rule.
func (r *Rule) Personal() bool { return r.By == ByUser || r.By == ByIPUser }

func (r *Rule) countsRuns() bool { return r.Longest > 0 || r.Lock > 0 }

func (r *Rule) grows() bool { return r.Lock > 0 && r.LongestLock > r.Lock }

// lockAfter is the length of a lock on a key that remembers this many failures.
func (r *Rule) lockAfter(failures int) time.Duration {
	lock := r.Lock
	for n := 2 * r.Failures; n <= failures && lock < r.LongestLock; n += r.Failures {
		lock += min(lock, r.LongestLock-lock)
	}
	return lock
}

// keep is how long an event can matter to the rule.
func (r *Rule) keep() int64 {
	if r.grows() {
		// Long enough that a guesser who comes back after each longest lock gets the longest again.
		doublings := bits.Len64(uint64((r.LongestLock - 1) / r.Lock))
		return max(max(r.Window, r.Forget).Milliseconds(), int64(doublings+2)*r.LongestLock.Milliseconds())
	}
	if r.countsRuns() {
		return max(r.Window, r.Forget).Milliseconds()
	}
	return r.Window.Milliseconds()
}

// maxDoublings takes any first delay past any longest one.
const maxDoublings = 44

// longestRun is the length past which a longer run changes nothing.
func (r *Rule) longestRun() int {
	if !r.countsRuns() {
		return 0
	}
	return max(r.Failures, r.After+maxDoublings)
}

// delay is the wait that follows a run of this length.
func (r *Rule) delay(run int) int64 {
	wait, longest := r.First.Milliseconds(), min(r.Longest, r.Forget).Milliseconds()
	for n := r.After; n < run && wait < longest; n++ {
		wait *= 2
	}
	return min(wait, longest)
}

// Until is the instant at which a wait that starts now ends.
func Until(now int64, wait time.Duration) int64 {
	if wait == Forever {
		return Never
	}
	return now + wait.Milliseconds()
}

// Wait is the time from now to an instant.
func Wait(now, until int64) time.Duration {
	if until >= Never {
		return Forever
	}
	return time.Duration(min(until-now, Forever.Milliseconds()-1)) * time.Millisecond
}
