package main

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

func address(i int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, byte(i >> 16), byte(i >> 8), byte(i)})
}

// shuffled gives the same n addresses in an order that depends on the seed.
func shuffled(n int, seed uint64) []string {
	keys := make([]string, n)
	for i, k := range rand.New(rand.NewPCG(seed, 0)).Perm(n) {
		keys[i] = address(k).String()
	}
	return keys
}

// traffic has two orders, or a limiter that allocates for each key would find them in sequence in memory.
type traffic struct{ first, later []string }

func trafficOf(n int) traffic { return traffic{shuffled(n, 1), shuffled(n, 2)} }

// The columns of a result.
const (
	newKey = iota
	admit
	refuse
	allocs
	bytes
	admitted
	columns
)

type result [columns]float64

func memory() (m runtime.MemStats) {
	runtime.GC()
	runtime.ReadMemStats(&m)
	return m
}

// drive has parallel callers go through the keys, and gives the wall time for each decision, in nanoseconds.
func drive(d decide, keys []string, passes int, passed *atomic.Int64) float64 {
	var wg sync.WaitGroup
	start, callers := time.Now(), runtime.GOMAXPROCS(0)
	for share := range slices.Chunk(keys, (len(keys)+callers-1)/callers) {
		wg.Go(func() {
			var n int64
			for range passes {
				for _, key := range share {
					if d(key) {
						n++
					}
				}
			}
			passed.Add(n)
		})
	}
	wg.Wait()
	return float64(time.Since(start)) / float64(passes*len(keys))
}

// round takes a new limiter through each key's first attempt, the rest of its limit, and as many refusals.
func round(c contender, t traffic) (r result) {
	var passed atomic.Int64
	n, empty := float64(len(t.first)), memory()
	d := c.start()
	// The text is new, as a request's is, so a limiter that keeps it pays for it.
	r[newKey] = drive(func(key string) bool { return d(strings.Clone(key)) }, t.first, 1, &passed)
	known := memory()
	r[admit] = drive(d, t.later, most-1, &passed)
	r[refuse] = drive(d, t.later, most-1, &passed)
	full := memory()
	runtime.KeepAlive(d)
	runtime.KeepAlive(t)
	r[allocs] = float64(full.Mallocs-known.Mallocs) / (2 * (most - 1) * n)
	r[bytes] = (float64(full.HeapAlloc) - float64(empty.HeapAlloc)) / n
	r[admitted] = float64(passed.Load()) / n
	return r
}

func median(results []result) (m result) {
	for column := range m {
		values := make([]float64, len(results))
		for i, r := range results {
			values[i] = r[column]
		}
		slices.Sort(values)
		m[column] = values[len(values)/2]
	}
	return m
}

// table interleaves the rounds of its rows, so that a busy machine slows all alike, and prints their medians.
func table(names []string, rounds int, measure func(row int) result) {
	results := make([][]result, len(names))
	for range rounds {
		for row := range names {
			results[row] = append(results[row], measure(row))
		}
	}
	fmt.Printf("%-16s %7s %9s %10s %14s %10s %6s %13s\n", "", "new ns", "admit ns", "refuse ns", "against first", "allocs/op", "B/key", "admitted/key")
	first := median(results[0])
	for row, name := range names {
		m := median(results[row])
		ratio := (m[admit] + m[refuse]) / (first[admit] + first[refuse])
		fmt.Printf("%-16s %7.0f %9.0f %10.0f %13.2fx %10.2f %6.0f %13.2f\n", name, m[newKey], m[admit], m[refuse], ratio, m[allocs], m[bytes], m[admitted])
	}
}

func compare(field []contender, rounds int) {
	var names []string
	for _, c := range field {
		names = append(names, c.name)
	}
	t := trafficOf(100_000)
	table(names, rounds, func(row int) result { return round(field[row], t) })
}

func scale(rounds int) {
	var names []string
	var loads []traffic
	for _, n := range []int{10_000, 100_000, 1_000_000} {
		names, loads = append(names, fmt.Sprint(n, " keys")), append(loads, trafficOf(n))
	}
	table(names, rounds, func(row int) result { return round(contender{start: authguard}, loads[row]) })
}
