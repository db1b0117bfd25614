package main

import (
	"context"
	"errors"
	"fmt"
	"math/bits"
	"os"
	"path/filepath"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/internal/store/local"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const storedKeys = 1_000_000

// stall times each decision of one caller on a million keys, with nothing else at work and
// then in a bolt store that flushes, copies and sweeps. Then it opens that store again.
func stall() (err error) {
	dir, err := os.MkdirTemp("", "limiter")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	path, opts := filepath.Join(dir, "state.db"), store.Options{MaxKeys: maxKeys}

	bare := limiter.NewTable(maxKeys, false)
	waits("table alone", func(a *limiter.Attempt) { bare.Reserve(a, limiter.Standing{}, time.Now().UnixMilli()) })
	s, err := local.Open(path, opts)
	if err != nil {
		return err
	}
	waits("bolt store", func(a *limiter.Attempt) { s.Reserve(context.Background(), a) })
	if err := errors.Join(s.Health(), s.Close()); err != nil {
		return err
	}
	holds(s.Table())

	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	start := time.Now()
	if s, err = local.Open(path, opts); err != nil {
		return err
	}
	took := time.Since(start)
	keys, _ := s.Table().Stats()
	fmt.Printf("reopened %d keys from %d MB in %v\n", keys, info.Size()>>20, took.Round(time.Millisecond))
	return s.Close()
}

// waits takes every key to its limit, at about 300,000 decisions a second.
func waits(name string, reserve func(*limiter.Attempt)) {
	var longest time.Duration
	var within [64]int // by the bit length of the wait in microseconds
	a, began := limiter.Attempt{Policy: policy("ip"), Mode: limiter.Spend}, time.Now()
	for i := range most * storedKeys {
		if i%3000 == 0 {
			time.Sleep(time.Until(began.Add(time.Duration(i/3000) * 10 * time.Millisecond)))
		}
		a.Addr = address(i % storedKeys)
		start := time.Now()
		reserve(&a)
		took := time.Since(start)
		longest = max(longest, took)
		within[bits.Len64(uint64(took.Microseconds()))]++
	}
	fmt.Printf("%-12s", name)
	for _, share := range []float64{99, 99.9, 99.99} {
		length := 0
		for seen := within[0]; float64(seen) < share/100*most*storedKeys; seen += within[length] {
			length++
		}
		fmt.Printf("  %v%% under %v", share, time.Microsecond<<length)
	}
	fmt.Printf("  longest %v\n", longest.Round(time.Microsecond))
}

// holds times how long a sweep and a copy keep one part locked, which is all that they can add to a decision.
func holds(t *limiter.Table) {
	var sweep, read time.Duration
	for part := range t.Parts() {
		start := time.Now()
		t.Sweep(part, start.UnixMilli())
		swept := time.Now()
		t.Each(part, limiter.Visitor{Count: func(limiter.Record) {}})
		sweep, read = sweep+swept.Sub(start), read+time.Since(swept)
	}
	parts := time.Duration(t.Parts())
	fmt.Printf("one of %d parts is held, on average, %v by a sweep and %v by a reading\n", t.Parts(), sweep/parts, read/parts)
}
