package seen

import (
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

const noon = int64(1_800_000_000_000)

func TestStamp(t *testing.T) {
	var s Stamp
	if s.Within(time.Hour, 1) || s.Clear() {
		t.Error("the zero stamp is set")
	}
	if !s.Renew(time.Second, noon) {
		t.Fatal("the zero stamp is not renewed")
	}
	for offset, want := range map[int64]bool{0: true, 999: true, 1000: false, -999: true, -1000: false} {
		if got := s.Within(time.Second, noon+offset); got != want {
			t.Errorf("Within is %v after %d ms", got, offset)
		}
	}
	if s.Renew(time.Second, noon+999) || !s.Renew(time.Second, noon+1000) {
		t.Error("Renew does not wait for exactly the span")
	}
	if !s.Clear() || s.Within(time.Second, noon+1000) {
		t.Error("Clear leaves the stamp set")
	}
}

func TestOneOfManyCallersWins(t *testing.T) {
	logins, key := New(), Key{Credential: "c"}
	for step, act := range []func(*Stamp) bool{
		func(s *Stamp) bool { return s.Renew(time.Second, noon) },
		(*Stamp).Clear,
	} {
		var wins atomic.Int32
		var all sync.WaitGroup
		for range 50 {
			all.Go(func() {
				if act(&logins.Note(key).Passed) {
					wins.Add(1)
				}
			})
		}
		all.Wait()
		if wins.Load() != 1 {
			t.Errorf("step %d has %d winners", step, wins.Load())
		}
	}
}

func TestEveryPartOfAKeyCounts(t *testing.T) {
	logins, key := New(), Key{"h", "r", "a", "c"}
	if logins.Find(key) != nil {
		t.Error("an empty memory has a key")
	}
	if noted := logins.Note(key); logins.Find(key) != noted {
		t.Error("Find does not give what Note made")
	}
	for _, other := range []Key{{"x", "r", "a", "c"}, {"h", "x", "a", "c"}, {"h", "r", "x", "c"}, {"h", "r", "a", "x"}, {"h", "r", "ac", ""}} {
		if logins.Find(other) != nil {
			t.Errorf("%v is taken for %v", other, key)
		}
	}
}

func TestAFloodDropsOnlyIdleKeys(t *testing.T) {
	logins, idle, busy := New(), Key{Realm: "idle"}, Key{Realm: "busy"}
	logins.Note(idle)
	kept := logins.Note(busy)
	for round := range 3 {
		for i := range generation - 1 {
			logins.Note(Key{Address: strconv.Itoa(round), Credential: strconv.Itoa(i)})
		}
		if logins.Find(busy) != kept {
			t.Fatalf("a key in use is lost in round %d", round)
		}
		if n := len(logins.young) + len(logins.old); n > 2*generation {
			t.Fatalf("%d keys are kept", n)
		}
	}
	if logins.Find(idle) != nil {
		t.Error("an idle key outlives the flood")
	}
}
