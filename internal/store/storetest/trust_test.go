package storetest

import (
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const stranger = 200

func on(slot uint8, issued int64, a limiter.Attempt) limiter.Attempt {
	a.Device = limiter.Device{Slot: slot, Issued: issued}
	return a
}

func TestTrustedAddressHasItsOwnUserRules(t *testing.T) {
	contract(t, func(w *world) {
		p := trusting(day, lockout("user", 3, limiter.Forever), limit("ip", 6, time.Hour))
		home, work := from(p, "alice", 1), from(p, "alice", 2)
		w.succeed(home)
		w.succeed(work)
		w.fail(2, home)
		w.fail(3, from(p, "alice", stranger))
		w.succeed(home)
		w.refused(from(p, "alice", stranger), limiter.Locked, limiter.Forever)
		w.refused(from(p, "Alice", 1), limiter.Locked, limiter.Forever)
		w.fail(3, home)
		w.refused(home, limiter.Locked, limiter.Forever)
		w.left(from(p, "bob", 1), 1)

		w.pass(day - time.Millisecond)
		w.left(work, 3)
		w.pass(time.Millisecond)
		w.refused(work, limiter.Locked, limiter.Forever)
	})
}

func TestLatestTenAddressesAreTrusted(t *testing.T) {
	contract(t, func(w *world) {
		p := trusting(day, lockout("user", 1, time.Hour))
		for _, host := range []int{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 1, 1, 11} {
			w.succeed(from(p, "alice", host))
			w.pass(2 * time.Minute)
		}
		w.fail(1, from(p, "alice", stranger))
		w.refused(from(p, "alice", 2), limiter.Locked, time.Hour)
		for _, host := range []int{1, 3, 10, 11} {
			w.left(from(p, "alice", host), 1)
		}
	})
}

func TestOnlyASuccessFromAnAddressEarnsTrust(t *testing.T) {
	contract(t, func(w *world) {
		rule := lockout("user", 2, time.Hour)
		p := trusting(day, rule)
		w.succeed(from(p, "alice", 0))
		w.succeed(from(policy(rule), "alice", 1))
		w.succeed(from(p, "bob", 2))
		w.try(from(p, "alice", 3), limiter.Ignored)
		w.fail(2, from(p, "alice", 4))
		for host := range 5 {
			w.refused(from(p, "alice", host), limiter.Locked, time.Hour)
		}
	})
}

func TestDeviceHasItsOwnCopyOfAllRules(t *testing.T) {
	contract(t, func(w *world) {
		p := trusting(day, lockout("user", 3, limiter.Forever), limit("ip", 3, time.Hour))
		issued := w.Now()
		w.fail(3, from(p, "alice", stranger))
		w.fail(2, on(1, issued, from(p, "alice", stranger)))
		w.succeed(on(1, issued, from(p, "alice", 1)))
		w.fail(3, on(1, issued, from(p, "alice", 2)))
		w.left(from(p, "bob", 2), 3)
		w.refused(on(1, issued, from(p, "alice", 3)), limiter.Locked, limiter.Forever)
		w.refused(on(1+limiter.DeviceSlots, issued, from(p, "alice", 3)), limiter.Locked, limiter.Forever)
		w.left(on(2, issued, from(p, "alice", 3)), 3)
		w.pass(day)
		w.refused(on(2, issued, from(p, "alice", 3)), limiter.Locked, limiter.Forever)
	})
}

func TestTrustAfterRevokes(t *testing.T) {
	contract(t, func(w *world) {
		p := trusting(day, lockout("user", 1, time.Hour))
		home, phone := from(p, "alice", 1), on(1, w.Now(), from(p, "alice", 2))
		w.succeed(home)
		w.fail(1, from(p, "alice", stranger))
		w.edit("alice", func(a *account.Account) { a.Reset(w.Now()) })
		w.refused(home, limiter.Locked, time.Hour)
		w.refused(phone, limiter.Locked, time.Hour)

		w.pass(time.Hour)
		w.succeed(home)
		w.fail(1, from(p, "alice", stranger))
		w.left(home, 1)
	})
}

func TestResetAfterAStepBackRevokes(t *testing.T) {
	contract(t, func(w *world) {
		p := trusting(day, lockout("user", 1, time.Hour))
		home, phone := from(p, "alice", 1), on(1, w.Now(), from(p, "alice", 2))
		w.succeed(home)
		w.pass(-time.Hour)
		w.fail(1, from(p, "alice", stranger))
		w.edit("alice", func(a *account.Account) { a.Reset(w.Now()) })
		w.refused(home, limiter.Locked, time.Hour)
		w.refused(phone, limiter.Locked, time.Hour)
	})
}

func TestSuspensionRefusesEveryone(t *testing.T) {
	contract(t, func(w *world) {
		p := trusting(day, lockout("user", 1, 3*time.Hour))
		home := from(p, "alice", 1)
		w.succeed(home)
		w.fail(1, from(p, "alice", stranger))
		w.edit("alice", func(a *account.Account) { a.SuspendedUntil = w.in(time.Hour) })
		same(w, "rule", w.refused(home, limiter.Suspended, time.Hour).Rule, -1)
		w.refused(on(1, w.Now(), home), limiter.Suspended, time.Hour)
		w.refused(from(p, "ALICE", 2), limiter.Suspended, 3*time.Hour)
		w.refused(from(policy(), "alice", 2), limiter.Suspended, time.Hour)
		w.pass(time.Hour)
		w.left(home, 1)
		w.edit("alice", func(a *account.Account) { a.SuspendedUntil = limiter.Never })
		w.refused(home, limiter.Suspended, limiter.Forever)
		w.edit("alice", func(a *account.Account) { a.SuspendedUntil = 0 })
		w.left(home, 1)
	})
}

func TestSharedLock(t *testing.T) {
	contract(t, func(w *world) {
		alone := from(policy(limit("user", 5, time.Hour)), "alice", 1)
		sharing := alone
		sharing.SharesLock = true
		w.edit("alice", func(a *account.Account) { a.Failures.LockedAt, a.Failures.LockedUntil = w.Now(), w.in(time.Hour) })
		w.left(alone, 5)
		same(w, "rule", w.refused(sharing, limiter.Locked, time.Hour).Rule, -1)
		w.pass(time.Hour)
		w.left(sharing, 5)
		w.edit("alice", func(a *account.Account) { a.Streak = account.MaxStreak })
		w.refused(sharing, limiter.Locked, limiter.Forever)
		w.edit("alice", (*account.Account).Unlock)
		w.left(sharing, 5)
	})
}
