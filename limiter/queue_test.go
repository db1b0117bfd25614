package limiter

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// desk is a rig with a queue. Its tests run on synctest's clock, so no real time passes.
type desk struct {
	*rig
	Queue
	asked atomic.Int32
}

func atDesk(t *testing.T, r *rig, test func(*testing.T, *desk)) {
	synctest.Test(t, func(t *testing.T) {
		d := &desk{rig: r}
		test(t, d)
		synctest.Wait()
		same(t, "lines and waiters left", len(d.lines)+int(d.waiting.Load()), 0)
	})
}

func (d *desk) enter(ctx context.Context, a *Attempt) Reason {
	reserve := func() Decision {
		d.asked.Add(1)
		return d.reserve(a)
	}
	return d.Wait(ctx, a, reserve(), reserve).Reason
}

func (d *desk) finish(a *Attempt, outcome Outcome) {
	d.Settle(a, outcome, d.now)
	d.Wake(a)
}

func (d *desk) occupy(name string) *Attempt {
	a := d.attempt(name)
	d.reserve(a)
	return a
}

// crowd sends parallel attempts to an app that takes 100 ms, and counts their reasons.
func (d *desk) crowd(size int, name func(int) string, outcome Outcome) (reasons [Suspended + 1]int) {
	var wg sync.WaitGroup
	var mu sync.Mutex
	for i := range size {
		wg.Go(func() {
			a := d.attempt(name(i))
			reason := d.enter(context.Background(), a)
			time.Sleep(100 * time.Millisecond)
			d.finish(a, outcome)
			mu.Lock()
			defer mu.Unlock()
			reasons[reason]++
		})
	}
	wg.Wait()
	return reasons
}

func alice(int) string { return "alice" }

func loginRig() *rig {
	login, _ := PresetNamed("login")
	for i := range login.Rules {
		login.Rules[i].Forget = day
	}
	r := newRig(1000, login.Rules...)
	r.policy.Trust = day
	return r
}

func TestParallelSuccessesAllPass(t *testing.T) {
	atDesk(t, loginRig(), func(t *testing.T, d *desk) {
		d.guess("alice", 4)
		same(t, "one user", d.crowd(30, alice, Success)[Admitted], 30)
		same(t, "an office", d.crowd(400, func(i int) string { return fmt.Sprint("user", i%20) }, Success)[Admitted], 400)
	})
}

func TestParallelGuessesStopAtTheLimit(t *testing.T) {
	atDesk(t, loginRig(), func(t *testing.T, d *desk) {
		same(t, "reasons", d.crowd(200, alice, Failure), [Suspended + 1]int{Admitted: 5, Limited: 195})
	})
}

func TestWaitersGoInOrderAndOnlyTheFirstAsks(t *testing.T) {
	atDesk(t, newRig(100, limit("user", 1, time.Hour)), func(t *testing.T, d *desk) {
		holder, order := d.occupy("alice"), make(chan int, 50)
		for i := range cap(order) {
			go func() {
				a := d.attempt("alice")
				if d.enter(t.Context(), a) == Admitted {
					order <- i
					d.finish(a, Success)
				}
			}()
			synctest.Wait()
		}
		d.finish(holder, Ignored)
		for i := range cap(order) {
			same(t, "turn", <-order, i)
		}
		atMost(t, "questions to the store", int(d.asked.Load()), 4*cap(order))
	})
}

func TestCancelledWaitersLeaveTheirTurn(t *testing.T) {
	atDesk(t, newRig(100, limit("user", 1, time.Hour)), func(t *testing.T, d *desk) {
		holder, reasons := d.occupy("alice"), make(chan Reason)
		leaving, cancel := context.WithCancel(t.Context())
		for _, ctx := range []context.Context{leaving, t.Context(), leaving} {
			go func() { reasons <- d.enter(ctx, d.attempt("alice")) }()
			synctest.Wait()
		}
		start := time.Now()
		cancel()
		same(t, "cancelled", [2]Reason{<-reasons, <-reasons}, [2]Reason{Busy, Busy})
		d.finish(holder, Success)
		same(t, "the one who stayed", <-reasons, Admitted)
		same(t, "waited", time.Since(start), 0)
	})
}

func TestWaitingIsBounded(t *testing.T) {
	for _, c := range []struct{ names, each, waiting int }{{1, maxWaitersPerKey + 9, maxWaitersPerKey}, {20, 450, maxWaiters}} {
		atDesk(t, newRig(100, limit("user", 1, time.Hour)), func(t *testing.T, d *desk) {
			start, waits := time.Now(), make(chan time.Duration, c.names*c.each)
			for i := range cap(waits) {
				name := fmt.Sprint("user", i%c.names)
				d.occupy(name)
				go func() {
					if reason := d.enter(t.Context(), d.attempt(name)); reason != Busy {
						t.Errorf("a waiter was %v", reason)
					}
					waits <- time.Since(start)
				}()
			}
			got := map[time.Duration]int{}
			for range cap(waits) {
				got[<-waits]++
			}
			same(t, "waited in full", got[maxWait], c.waiting)
			same(t, "turned away at once", got[0], cap(waits)-c.waiting)
		})
	}
}

func TestPollFindsAPlaceFreedElsewhere(t *testing.T) {
	atDesk(t, newRig(100, limit("user", 1, time.Hour)), func(t *testing.T, d *desk) {
		d.Poll = time.Second
		holder, start := d.occupy("alice"), time.Now()
		time.AfterFunc(1500*time.Millisecond, func() { d.Settle(holder, Success, d.now) })
		same(t, "reason", d.enter(t.Context(), d.attempt("alice")), Admitted)
		same(t, "waited", time.Since(start), 2*time.Second)
	})
}

func TestWaitersOnASharedCounterAreWoken(t *testing.T) {
	atDesk(t, newRig(1, lockout("user", 1, Forever)), func(t *testing.T, d *desk) {
		d.flood(1, 1)
		names := neighbours(5)
		same(t, "admitted", d.crowd(30, func(i int) string { return names[i%5] }, Success)[Admitted], 30)
	})
}

// neighbours gives names that fall on one shared counter.
func neighbours(n int) []string {
	bySlot := map[uint64][]string{}
	for i := 0; ; i++ {
		name := fmt.Sprint("user", i)
		at := slot(NameOf("shop", name).ID, Where{})
		if bySlot[at] = append(bySlot[at], name); len(bySlot[at]) == n {
			return slices.Clone(bySlot[at])
		}
	}
}
