// Command bench measures what the guards cost over bare Caddy. It starts each
// configuration on loopback, drives it with wrk, and interleaves the rounds.
//
//	go run ./bench [-rounds 15] [-time 1s] [-only name] [-baseline caddy] [-profile file]
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"text/tabwriter"
	"time"
)

type settings struct {
	rounds, connections  int
	span                 time.Duration
	only, caddy, profile string
	// baseline is another build, to compare each guarded site with itself.
	baseline string
	// dir is for scratch files, and app the address behind the proxy.
	dir, app string
	// perf means that instructions can be counted.
	perf bool
	// pinned keeps Caddy on the first core, and wrk on the second.
	pinned bool
}

func (s settings) onCore(core string, command ...string) []string {
	if s.pinned {
		return append([]string{"taskset", "--cpu-list", core}, command...)
	}
	return command
}

func main() {
	var s settings
	flag.IntVar(&s.rounds, "rounds", 15, "how many interleaved rounds each median is taken from")
	flag.IntVar(&s.connections, "connections", 32, "how many connections wrk keeps open")
	flag.DurationVar(&s.span, "time", time.Second, "the length of one round, in whole seconds")
	flag.StringVar(&s.only, "only", "", "run just the comparison with this name")
	flag.StringVar(&s.caddy, "caddy", "", "a Caddy with the plugin, instead of building ./cmd/caddy")
	flag.StringVar(&s.baseline, "baseline", "", "compare each guarded site with the same site in this other build of Caddy")
	flag.StringVar(&s.profile, "profile", "", "with -only, also write a CPU profile of the guarded side to this file")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	if err := run(ctx, s); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, s settings) (err error) {
	chosen := slices.DeleteFunc(comparisons(), func(c comparison) bool { return s.only != "" && c.name != s.only })
	if len(chosen) == 0 || s.rounds < 1 || s.span < time.Second || s.profile != "" && s.only == "" {
		return errors.New("-rounds must be at least 1, -time at least 1s, and -only a name from the table's first column; -profile needs -only")
	}
	if _, err := exec.LookPath("wrk"); err != nil {
		return errors.New("wrk is missing; install Debian's package wrk")
	}
	if _, err := os.Stat("/proc/self/schedstat"); err != nil || runtime.NumCPU() < 2 {
		return errors.New("this needs Linux with /proc/self/schedstat, and two cores")
	}
	if s.dir, err = os.MkdirTemp("", "authguard-bench-"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(s.dir)) }()
	if s.caddy == "" {
		s.caddy = filepath.Join(s.dir, "caddy")
		build := exec.CommandContext(ctx, "go", "build", "-o", s.caddy, "github.com/caddyauthguard/caddy-authguard/cmd/caddy")
		if out, err := build.CombinedOutput(); err != nil {
			return fmt.Errorf("building Caddy: %w\n%s", err, out)
		}
	}
	upstream := httptest.NewServer(http.HandlerFunc(app))
	defer upstream.Close()
	s.app, s.perf = upstream.Listener.Addr().String(), countsInstructions(ctx)

	fmt.Printf("%s, %d cores, %d rounds of %s, %d connections; medians, for each request\n", runtime.Version(), runtime.NumCPU(), s.rounds, s.span, s.connections)
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(table, heading)
	for _, c := range chosen {
		if s.baseline != "" {
			c.against = c.guarded
			c.against.caddy = s.baseline
		}
		row, err := c.run(ctx, s)
		if err != nil {
			return fmt.Errorf("%s: %w", c.name, err)
		}
		_, _ = fmt.Fprintln(table, row) // Flush reports a failure
	}
	return table.Flush()
}

// run gives the comparison's row.
func (c comparison) run(ctx context.Context, s settings) (string, error) {
	inTurn, err := c.inTurn(ctx, s)
	if err != nil {
		return "", err
	}
	together, err := c.sideBySide(ctx, s)
	if err != nil {
		return "", err
	}
	return c.row(inTurn, together, s.perf), nil
}

// with starts both sides, warms them up, and stops them after use.
func (c comparison) with(ctx context.Context, s settings, use func([2]*server) error) error {
	var sides [2]*server
	for i, side := range []side{c.guarded, c.against} {
		server, err := start(ctx, s, side)
		defer server.stop()
		if err != nil {
			return err
		}
		sides[i] = server
	}
	if _, err := measureBoth(ctx, s, sides); err != nil {
		return err
	}
	return use(sides)
}

// inTurn gives each side the whole machine, in an order that alternates.
func (c comparison) inTurn(ctx context.Context, s settings) (rounds [][2]measurement, err error) {
	err = c.with(ctx, s, func(sides [2]*server) (err error) {
		rounds = make([][2]measurement, s.rounds)
		for round := range rounds {
			for _, i := range []int{round % 2, 1 - round%2} {
				if rounds[round][i], err = sides[i].measure(ctx, s); err != nil {
					return err
				}
			}
		}
		if s.profile != "" {
			return sides[0].profile(ctx, s)
		}
		return nil
	})
	return rounds, err
}

// sideBySide has both sides share one core at once, so that they meet the same noise and a small difference shows.
// Each round has new processes, since one can be a few percent faster than its twin for as long as it runs.
func (c comparison) sideBySide(ctx context.Context, s settings) (rounds [][2]measurement, err error) {
	s.pinned, rounds = true, make([][2]measurement, s.rounds)
	for round := 0; round < s.rounds && err == nil; round++ {
		first, order := round%2, [2]side{c.guarded, c.against} // whichever goes first gains a percent
		err = comparison{guarded: order[first], against: order[1-first]}.with(ctx, s, func(sides [2]*server) error {
			pair, err := measureBoth(ctx, s, sides)
			rounds[round][first], rounds[round][1-first] = pair[0], pair[1]
			return err
		})
	}
	return rounds, err
}

func measureBoth(ctx context.Context, s settings, sides [2]*server) (pair [2]measurement, err error) {
	var both sync.WaitGroup
	var errs [2]error
	for i := range sides {
		both.Go(func() { pair[i], errs[i] = sides[i].measure(ctx, s) })
	}
	both.Wait()
	return pair, errors.Join(errs[:]...)
}

const heading = "name\treq/s\tratio\tmiddle half\tCPU µs\tCPU ratio\tmiddle half\tmore allocations\tmore bytes\tmore instructions\tRedis calls"

func (c comparison) row(inTurn, together [][2]measurement, perf bool) string {
	guarded := func(figure int) float64 {
		return quantile(inTurn, 0.5, func(p [2]measurement) float64 { return p[0][figure] })
	}
	more := func(figure int) float64 {
		return quantile(inTurn, 0.5, func(p [2]measurement) float64 { return p[0][figure] - p[1][figure] })
	}
	ratio := func(pairs [][2]measurement, figure int) string {
		of := func(p [2]measurement) float64 { return p[0][figure] / p[1][figure] }
		return fmt.Sprintf("%.3f\t%.3f-%.3f", quantile(pairs, 0.5, of), quantile(pairs, 0.25, of), quantile(pairs, 0.75, of))
	}
	counted := "not counted"
	if perf {
		counted = fmt.Sprintf("%.0f", more(instructions))
	}
	return fmt.Sprintf("%s\t%.0f\t%s\t%.1f\t%s\t%.1f\t%.0f\t%s\t%.2f", c.name, guarded(rate), ratio(inTurn, rate),
		guarded(cpuMicros), ratio(together, cpuMicros), more(allocations), more(allocatedBytes), counted, guarded(redisCalls))
}

func quantile(pairs [][2]measurement, q float64, of func([2]measurement) float64) float64 {
	var values []float64
	for _, pair := range pairs {
		values = append(values, of(pair))
	}
	slices.Sort(values)
	return values[int(q*float64(len(values)-1)+0.5)]
}
