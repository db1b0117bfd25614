package redis

import (
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// expired takes places whose lease has already run out.
func (in *instance) expired(places int, a limiter.Attempt) (held []*limiter.Attempt) {
	in.t.Helper()
	in.lease = 0
	for range places {
		held = append(held, in.admit(a))
	}
	in.lease = lease
	return held
}

func TestPlacesExpireIntoFailures(t *testing.T) {
	c := Config{URL: redistest.Start(t).URL()}
	slow, other := connect(t, c), connect(t, c)
	slow.lease = 50 * time.Millisecond
	a := from(policy(lockout(3, time.Hour)), "Alice", 1)
	places := []*limiter.Attempt{slow.admit(a), slow.admit(a), slow.admit(a)}
	eventually(t, "the places to count", func() bool { return other.look(a).Reason == limiter.Locked })

	same(t, "a late failure reports the lock", slow.Settle(places[0], limiter.Failure).Lock.Until > 0, true)
	counts, _ := other.dump()
	same(t, "failures", len(counts[0].Tally.Events), 3)
	slow.Settle(places[1], limiter.Ignored)
	same(t, "with one taken back", other.look(a).Reason, limiter.Admitted)
	same(t, "a late success forgives", slow.Settle(places[2], limiter.Success).Forgave, true)
	counts, _ = other.dump()
	same(t, "counts", len(counts), 0)
}

func TestASettlementSentTwiceCountsOnce(t *testing.T) {
	in, a := connect(t, Config{URL: redistest.Start(t).URL()}), from(policy(limit("user", 5)), "alice", 1)
	held := in.admit(a)
	in.Settle(held, limiter.Failure)
	_, delivered := in.deliver(unsettled{attempt: held, outcome: limiter.Failure, sent: true})
	same(t, "delivered", delivered, true)
	same(t, "remaining", in.look(a).Quota.Remaining, 3)
}

func TestSlowRightPasswordsLeaveNoLock(t *testing.T) {
	in, a := connect(t, Config{URL: redistest.Start(t).URL()}), from(policy(lockout(3, limiter.Forever)), "alice", 1)
	poll := in.admit(probe(a))
	in.expired(3, a)
	same(t, "while they count", in.look(a).Reason, limiter.Locked)
	in.Settle(poll, limiter.Success)
	same(t, "once a success has forgiven them", in.look(from(a.Policy, "alice", 2)).Reason, limiter.Admitted)
}

func TestALockFromExpiredPlacesIsReportedOnce(t *testing.T) {
	in, a := connect(t, Config{URL: redistest.Start(t).URL()}), from(policy(lockout(3, limiter.Forever)), "alice", 1)
	in.expired(3, a)
	same(t, "the first to find it", in.look(a).Lock.Until, limiter.Never)
	same(t, "the next", in.look(a).Lock.Until, 0)
}

func TestUnlockClearsExpiredPlacesAndLeavesLiveOnes(t *testing.T) {
	in, a := connect(t, Config{URL: redistest.Start(t).URL()}), from(policy(lockout(3, limiter.Forever)), "alice", 1)
	unlock := func() (cleared int) {
		cleared, err := in.Clear(t.Context(), limiter.Selector{Realm: realm, Who: a.Name.ID})
		must(t, err)
		return cleared
	}
	in.expired(1, a)
	same(t, "cleared with an expired place", unlock(), 1)
	same(t, "remaining", in.look(a).Quota.Remaining, 2)
	in.admit(a)
	same(t, "cleared with a live place", unlock(), 0)
	same(t, "remaining beside it", in.look(a).Quota.Remaining, 1)
}
