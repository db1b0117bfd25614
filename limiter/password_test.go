package limiter

import (
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// sprayed is a rig with a limit of three names for each password.
type sprayed struct {
	*rig
	passwords *Passwords
}

func newSprayed() sprayed {
	return sprayed{newRig(1000, limit("password", 3, day)), NewPasswords([32]byte{1})}
}

func (s sprayed) send(name, password string, outcome Outcome) Decision {
	a := s.attempt(name)
	d, _ := s.passwords.Reserve(a, password, s.now)
	s.passwords.Settle(a, outcome, s.now)
	return d
}

// spray fails with each password under a new name, and says how many were admitted.
func (s sprayed) spray(passwords ...string) (admitted int) {
	for _, password := range passwords {
		s.junk++
		if s.send(fmt.Sprint("user", s.junk), password, Failure).Reason == Admitted {
			admitted++
		}
	}
	return admitted
}

func TestAPasswordFailsForOnlySoManyNames(t *testing.T) {
	s := newSprayed()
	for range 5 {
		same(t, "one name again", s.send("alice", "123456", Failure), Decision{Quota: Quota{Remaining: -1}})
		s.send("bob", "123456", Success)
		s.send("carol", "123456", Ignored)
	}
	s.now += time.Hour.Milliseconds()
	same(t, "further names", s.spray("123456", "123456", "123456"), 2)
	same(t, "a refusal", s.send("alice", "123456", Success), Decision{Reason: Limited, Until: Until(s.now, day), Quota: Quota{Remaining: -1}})
	same(t, "another password", s.spray("1234567"), 1)

	s.now += (23*time.Hour + time.Second).Milliseconds()
	same(t, "after the first has expired", s.spray("123456", "123456"), 1)
	s.policy = NewPolicy(Policy{Realm: "blog", Action: "login", Rules: s.policy.Rules})
	same(t, "in another realm", s.spray("123456"), 1)
}

func TestSpellingsOfAPasswordShareItsCount(t *testing.T) {
	s := newSprayed()
	s.spray("secret", "secret", "secret")
	same(t, "admitted", s.spray("Secret", " secret\t", "ｓｅｃｒｅｔ", "secret\x00junk", "\x00secret \x00x"), 0)
}

func TestFillersAreNoPassword(t *testing.T) {
	s := newSprayed()
	for _, filler := range fillers {
		same(t, filler, s.spray(filler, filler, filler, filler), 4)
	}
}

func TestOnlyNamedStrangersMeetThePasswordRule(t *testing.T) {
	s := newSprayed()
	for _, password := range []string{"fresh", "barred"} {
		for i, c := range []Copy{TrustedAddress, TrustedDevice, TrustedAddress, TrustedDevice} {
			a := s.attempt(fmt.Sprint("owner", i))
			a.Place.Copy = c
			d, _ := s.passwords.Reserve(a, password, s.now)
			same(t, "trusted", d.Reason, Admitted)
			s.passwords.Settle(a, Failure, s.now)
		}
		same(t, "nameless", s.send("", password, Failure).Reason, Admitted)
		s.spray("barred", "barred", "barred")
	}
	same(t, "strangers' own tries", s.spray("fresh", "fresh", "fresh", "fresh"), 3)
}

func TestParallelTriesOfAPassword(t *testing.T) {
	for outcome, want := range map[Outcome]int32{Failure: 3, Success: 50} {
		s := newSprayed()
		var queue Queue
		var admitted atomic.Int32
		var asked, done sync.WaitGroup
		asked.Add(50)
		for i := range 50 {
			done.Go(func() {
				a := s.attempt(fmt.Sprint("user", i))
				reserve := func() Decision {
					d, _ := s.passwords.Reserve(a, "123456", s.now)
					return d
				}
				d := reserve()
				asked.Done()
				asked.Wait()
				if queue.Wait(t.Context(), a, d, reserve).Reason == Admitted {
					admitted.Add(1)
					s.passwords.Settle(a, outcome, s.now)
					queue.Wake(a)
				}
			})
		}
		done.Wait()
		same(t, "admitted", admitted.Load(), want)
	}
}

func TestAPasswordsRefusalEndsOnTimeAfterTheClockStepsBack(t *testing.T) {
	s := newSprayed()
	s.spray("123456", "123456", "123456")
	s.now -= (100 * day).Milliseconds()
	same(t, "at once", s.spray("123456"), 0)
	s.now += (day + time.Second).Milliseconds()
	same(t, "a window later", s.spray("123456"), 1)
}

// flood fills every place that is free in the buckets of some passwords.
func (s sprayed) flood(passwords ...string) {
	s.send("mallory", "anything", Ignored) // makes the buckets
	for _, password := range passwords {
		place := s.passwords.locate(s.attempt("mallory"), password)
		b := &s.passwords.buckets[place.bucket]
		for len(b.failed) < bucketDepth {
			b.failed = append(b.failed, failedPair{pair{place.password + 1, uint16(len(b.failed))}, seconds(Until(s.now, 30*day))})
		}
	}
}

func TestAFloodOfPasswordsKeepsNoHonestStrangerOut(t *testing.T) {
	s := newSprayed()
	s.flood("right", "typo")
	for range 20 {
		same(t, "a right password", s.send("alice", "right", Success).Reason, Admitted)
		same(t, "the same wrong one", s.send("alice", "typo", Failure).Reason, Admitted)
	}
}

func TestAFullMemoryRationsEachAddress(t *testing.T) {
	s := newSprayed()
	s.spray("123456", "123456", "123456")
	junk := make([]string, 4*dailyRation)
	for i := range junk {
		junk[i] = fmt.Sprint("junk", i)
	}
	s.flood(append(junk, "123456", "right")...)

	admitted := 0
	var inFlight []*Attempt
	for _, password := range junk {
		a := s.attempt("mallory")
		if d, full := s.passwords.Reserve(a, password, s.now); d.Reason == Admitted {
			admitted++
		} else if !full || d.Until <= s.now || d.Until > Until(s.now, day) {
			t.Fatalf("refused with %+v, full %v", d, full)
		}
		inFlight = append(inFlight, a)
	}
	same(t, "parallel junk", admitted, dailyRation)
	for _, a := range inFlight {
		s.passwords.Settle(a, Failure, s.now)
		same(t, "the bucket's size", len(s.passwords.buckets[a.password.bucket].failed), bucketDepth)
	}
	same(t, "more junk", s.spray(junk...), 0)

	owner := s.attempt("alice")
	owner.Addr = owner.Addr.Next()
	barred, _ := s.passwords.Reserve(owner, "123456", s.now)
	same(t, "the barred password", barred.Reason, Limited)
	right, _ := s.passwords.Reserve(owner, "right", s.now)
	same(t, "another address", right.Reason, Admitted)

	s.now = nextRation(s.now)
	same(t, "the next day", s.spray(junk...), dailyRation)
	s.now -= (100 * day).Milliseconds()
	same(t, "after the clock steps back", s.spray(junk[dailyRation:]...), dailyRation)
}

func TestAFullMemoryStillCountsAPassword(t *testing.T) {
	s := newSprayed()
	s.flood("123456")
	same(t, "admitted", s.spray("123456", "123456", "123456", "123456", "123456"), 3)
}
