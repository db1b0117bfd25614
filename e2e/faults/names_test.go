package faults

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
)

func TestFloodOfNames(t *testing.T) {
	t.Parallel()
	const victims = 10
	maxKeys := size(200, 5000)
	s := start(t, config{global: unaudited, app: fmt.Sprint("max_keys ", maxKeys)})
	for i := range victims {
		s.guess(fmt.Sprint("locked", i), allowed)
		s.guess(fmt.Sprint("nearly", i), allowed-1)
	}
	padding, sent := strings.Repeat("x", 1000), 0 // a name that was kept would show in the heap
	junk := func(times int) (heap, file int) {
		flood(times*maxKeys, func(i int) {
			if s.guess(fmt.Sprint(sent+i, padding), 1) != 1 {
				t.Errorf("newcomer %d was refused", sent+i)
			}
		})
		sent += times * maxKeys
		s.awaitFlush()
		atMost(t, "keys", s.metric("keys"), maxKeys)
		heap, file = s.heap(), len(s.stored())
		t.Logf("after %d names: heap %d KiB, file %d KiB", sent, heap>>10, file>>10)
		return heap, file
	}
	early, _ := junk(4)
	junk(8)
	late, file := junk(8)
	atMost(t, "growth of the heap", late-early, 1<<20+50*maxKeys)
	atMost(t, "the file", file, 1<<20+800*maxKeys)

	s.Restart()
	for i := range victims {
		same(t, "guesses at a locked name", s.guess(fmt.Sprint("locked", i), allowed), 0)
		same(t, "guesses at a nearly locked name", s.guess(fmt.Sprint("nearly", i), allowed), 1)
	}
	s.as("newcomer").With("Password", "right").Get("/login").Want(http.StatusOK)
	same(t, "guesses at a newcomer", s.guess("another", 2*allowed), allowed)
}

func TestAlternatingWithJunkWinsNoGuess(t *testing.T) {
	t.Parallel()
	maxKeys := size(64, 1000)
	s := start(t, config{global: unaudited, app: fmt.Sprint("max_keys ", maxKeys)})
	// Each junk name has more failures than the victim at first, so only its youth keeps the victim in the table.
	sent := 0
	junk := func(names int) {
		flood(names, func(i int) { s.guess(fmt.Sprint("junk", sent+i), allowed-1) })
		sent += names
	}
	junk(2 * maxKeys)
	won := 0
	for range 4 * allowed {
		won += s.guess("victim", 1)
		junk(maxKeys / 8)
	}
	same(t, "guesses at the victim", won, allowed)
	atMost(t, "junk that was not evicted", sent-s.metric("evictions_total"), maxKeys)
}
