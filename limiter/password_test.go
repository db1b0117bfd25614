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

func TestAFloodOfPasswordsLiftsNoRefusal(t *testing.T) {
	s := newSprayed()
	s.spray("123456", "123456", "123456")
	a := s.attempt("mallory")
	home := s.passwords.locate(a, "123456").bucket
	// Filling the whole table would take four million tries, so this fills all of one bucket but a place.
	b := &s.passwords.buckets[home]
	for i := len(b.failed); i < bucketDepth-1; i++ {
		b.failed = append(b.failed, failedPair{pair{b.failed[0].password + 1, uint16(i)}, b.failed[0].expires})
	}
	var neighbours []string
	for i := 0; len(neighbours) < 2; i++ {
		if password := fmt.Sprint("junk", i); s.passwords.locate(a, password).bucket == home {
			neighbours = append(neighbours, password)
		}
	}
	same(t, "the last place", s.spray(neighbours[0]), 1)
	d, full := s.passwords.Reserve(a, neighbours[1], s.now)
	same(t, "refused for lack of room", d.Reason == Limited && full, true)
	same(t, "the barred password", s.spray("123456"), 0)
	same(t, "kept", len(b.failed), bucketDepth)

	s.now += (day + time.Second).Milliseconds()
	same(t, "after the window", s.spray(neighbours[1]), 1)
}

func TestAPasswordsRefusalEndsOnTimeAfterTheClockStepsBack(t *testing.T) {
	s := newSprayed()
	s.spray("123456", "123456", "123456")
	s.now -= (100 * day).Milliseconds()
	same(t, "at once", s.spray("123456"), 0)
	s.now += (day + time.Second).Milliseconds()
	same(t, "a window later", s.spray("123456"), 1)
}
