package audit

import (
	"errors"
	"maps"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"go.uber.org/zap/zaptest/observer"
)

func total(lines *observer.ObservedLogs) int {
	sum := 0
	for _, line := range lines.All() {
		count, _ := line.ContextMap()["count"].(int64)
		sum += int(count)
	}
	return sum
}

func TestBurstFoldsIntoALineASecond(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		core, lines := observer.New(zapcore.InfoLevel)
		l := New(Options{Logger: zap.New(core)})
		defer l.Close()
		expect := func(when string, wantLines, wantTotal int) {
			synctest.Wait()
			if lines.Len() != wantLines || total(lines) != wantTotal {
				t.Fatalf("%s: %d lines count %d, want %d and %d", when, lines.Len(), total(lines), wantLines, wantTotal)
			}
		}
		for range 3000 {
			l.Fold(fullEntry())
		}
		expect("at once", 1, 1)
		time.Sleep(time.Second) // the test's own clock
		expect("after a second", 2, 3000)
		l.Fold(fullEntry())
		expect("while the key is busy", 2, 3000)
		time.Sleep(2 * time.Second)
		l.Fold(fullEntry())
		expect("after a quiet second", 4, 3002)
	})
}

func TestKeyFollowsTheRule(t *testing.T) {
	const byIP, byUser, byBoth = 2, 3, 6
	for _, c := range []struct {
		rule, reason string
		keys         int
	}{
		{"limit ip", "limited", byIP}, {"", "unreadable", byIP},
		{"lockout user", "locked", byUser}, {"", "suspended", byUser},
		{"limit ip+user", "limited", byBoth}, {"limit {header.X}", "limited", byBoth},
	} {
		l, lines := observed(t, Options{})
		for ip := range byIP {
			for user := range byUser {
				// Names that differ only past the cut are still different users.
				name := strings.Repeat("a", maxText) + strconv.Itoa(user)
				l.Fold(Entry{Event: AttemptRefused, Rule: c.rule, Reason: c.reason, ClientIP: strconv.Itoa(ip), User: name})
			}
		}
		if lines.Len() != c.keys {
			t.Errorf("%+v: %d first lines", c, lines.Len())
		}
	}
}

func TestFoldedLineKeepsOnlyWhatAllShare(t *testing.T) {
	for field, change := range map[string]func(*Entry){
		"":            func(e *Entry) { e.RetryAfter += time.Millisecond },
		"client_ip":   func(e *Entry) { e.ClientIP = "192.0.2.2" },
		"host":        func(e *Entry) { e.Host = "" },
		"path":        func(e *Entry) { e.Path = "/other" },
		"factor":      func(e *Entry) { e.Factor = "email" },
		"remaining":   func(e *Entry) { e.Remaining++ },
		"retry_after": func(e *Entry) { e.RetryAfter += time.Second },
		"until":       func(e *Entry) { e.Until = e.Until.Add(time.Second) },
		"error":       func(e *Entry) { e.Err = errors.New("other") },
	} {
		l, lines := observed(t, Options{})
		odd := fullEntry()
		change(&odd)
		for _, e := range []Entry{fullEntry(), fullEntry(), odd, fullEntry()} {
			l.Fold(e)
		}
		l.tick()
		want := lines.All()[0].ContextMap()
		want["count"] = int64(3)
		delete(want, field)
		if got := lines.All()[1].ContextMap(); !maps.Equal(got, want) {
			t.Errorf("changing %q: got %v, want %v", field, got, want)
		}
	}
}

func TestFloodOfKeysIsBounded(t *testing.T) {
	l, lines := observed(t, Options{})
	const seconds, users = 4, 2000
	for second := range seconds {
		before := lines.Len()
		l.tick()
		for i := range 2 * users {
			name := strconv.Itoa(second/2*users + i%users)
			l.Fold(Entry{Event: AttemptRefused, Reason: "limited", User: name, ClientIP: name})
		}
		if n := lines.Len() - before; n > maxKeys+1 || len(l.folder.keys) > maxKeys {
			t.Errorf("second %d: %d lines and %d keys", second, n, len(l.folder.keys))
		}
	}
	l.Close()
	if got := total(lines); got != seconds*2*users {
		t.Errorf("counts add up to %d", got)
	}
	want := map[string]any{"reason": "limited", "count": int64(2 * (users - maxKeys))}
	if got := lines.All()[lines.Len()-1].ContextMap(); !maps.Equal(got, want) {
		t.Errorf("the line for all keys is %v, want %v", got, want)
	}
}

func TestCountsAddUpUnderParallelTicksAndClose(t *testing.T) {
	l, lines := observed(t, Options{})
	const callers, each = 8, 2000
	var wg sync.WaitGroup
	for caller := range callers {
		wg.Go(func() {
			for i := range each {
				l.Fold(Entry{Event: AttemptRefused, User: strconv.Itoa(i % 150)})
				if i%400 == 0 {
					l.tick()
				}
				if caller%4 == 0 && i == each*3/4 {
					l.Close()
				}
			}
		})
	}
	wg.Wait()
	if got := total(lines); got != callers*each {
		t.Errorf("counts add up to %d, want %d", got, callers*each)
	}
}

func TestFoldDoesNotAllocate(t *testing.T) {
	l, _ := observed(t, Options{HashName: strings.ToUpper, Metrics: NewMetrics(nil, nil)})
	e := fullEntry()
	l.Fold(e)
	l.Fold(e)
	if n := testing.AllocsPerRun(100, func() { l.Fold(e) }); n != 0 {
		t.Errorf("%v allocations for a known key", n)
	}
}

func BenchmarkFold(b *testing.B) {
	l := New(Options{})
	defer l.Close()
	e := fullEntry()
	b.ReportAllocs()
	for b.Loop() {
		l.Fold(e)
	}
}

func TestEachCauseOfAStoreFailureIsLogged(t *testing.T) {
	l, lines := observed(t, Options{})
	for range 3 {
		for _, cause := range []string{"away", "lost"} {
			l.Fold(Entry{Event: StoreFailed, Err: errors.New(cause)})
		}
	}
	l.tick()
	for _, cause := range []string{"away", "lost"} {
		if n := lines.FilterField(zap.String("error", cause)).Len(); n != 2 {
			t.Errorf("%d lines say %q, want the first and one for the rest", n, cause)
		}
	}
}
