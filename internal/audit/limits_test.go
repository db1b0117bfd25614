package audit

import (
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

func (l *Log) pass(d time.Duration) {
	for range d / time.Second {
		l.tick()
	}
}

func TestALimitIsReportedOnceForEachSpell(t *testing.T) {
	l, lines := observed(t, Options{})
	refuse := func(when string, times int, wait time.Duration, reached, hammered int) {
		t.Helper()
		for range times {
			l.Limited(Entry{Event: AttemptRefused, RetryAfter: wait}, limiter.Key{Who: 1}, true)
		}
		if r, h := lines.FilterMessage(LimitReached).Len(), lines.FilterMessage(LimitHammered).Len(); r != reached || h != hammered {
			t.Fatalf("%s: reached %d and hammered %d times, want %d and %d", when, r, h, reached, hammered)
		}
	}
	refuse("a forgetful person", hammering-1, 15*time.Minute, 1, 0)
	l.pass(14 * time.Minute)
	refuse("within the wait", 300, time.Minute, 1, 1)
	l.pass(90 * time.Second)
	refuse("just after the window moved", 300, time.Second, 1, 1)
	l.pass(2 * time.Minute)
	refuse("after a pause", 1, 24*time.Hour, 2, 1)
	l.pass(59 * time.Minute)
	refuse("within the hour", 1, 23*time.Hour, 2, 1)
	l.pass(time.Minute)
	refuse("after an hour", 1, 23*time.Hour, 3, 1)
}

func TestOnlyAClientThatIsToBlameHammers(t *testing.T) {
	l, lines := observed(t, Options{})
	for range 2 * hammering {
		l.Limited(Entry{}, limiter.Key{Who: 1}, false)
		l.Limited(Entry{Observed: true}, limiter.Key{Who: 2}, true)
	}
	if lines.Len() != 2 || lines.FilterMessage(LimitReached).Len() != 2 {
		t.Errorf("logged %v", lines.All())
	}
}

func TestSpellsAreBoundedAndForgotten(t *testing.T) {
	l, lines := observed(t, Options{})
	for who := range uint64(maxSpells + 100) {
		l.Limited(Entry{}, limiter.Key{Who: who}, true)
	}
	if lines.Len() != maxSpells || len(l.spells.byKey) != maxSpells {
		t.Errorf("%d lines and %d spells", lines.Len(), len(l.spells.byKey))
	}
	l.pass(spellGap + sweepEvery)
	if len(l.spells.byKey) != 0 {
		t.Errorf("%d spells are left", len(l.spells.byKey))
	}
}

func BenchmarkLimited(b *testing.B) {
	l := New(Options{})
	defer l.Close()
	e := fullEntry()
	b.ReportAllocs()
	for b.Loop() {
		l.Limited(e, limiter.Key{Who: 1}, true)
	}
}
