// Command bench measures what the guards cost over bare Caddy. It starts each
// configuration on loopback, drives it with wrk, and interleaves the rounds.
//
//	go run ./bench [-rounds 41] [-time 1s] [-only name] [-profile file]
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"slices"
	"text/tabwriter"
	"time"
)

type settings struct {
	rounds, connections  int
	span                 time.Duration
	only, caddy, profile string
	dir                  string
}

func main() {
	var s settings
	flag.IntVar(&s.rounds, "rounds", 41, "how many interleaved rounds each median is taken from")
	flag.IntVar(&s.connections, "connections", 32, "how many connections wrk keeps open")
	flag.DurationVar(&s.span, "time", time.Second, "the length of one round, in whole seconds")
	flag.StringVar(&s.only, "only", "", "run just the comparison with this name")
	flag.StringVar(&s.caddy, "caddy", "", "a Caddy with the plugin, instead of building ./cmd/caddy")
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

	fmt.Printf("%s, %d cores, %d rounds of %s, %d connections; medians\n", runtime.Version(), runtime.NumCPU(), s.rounds, s.span, s.connections)
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(table, "name\treq/s\tagainst\tratio\tmiddle half\tgoal\tCPU µs/req\tagainst\tRedis calls/req")
	for _, c := range chosen {
		row, err := c.run(ctx, s)
		if err != nil {
			return fmt.Errorf("%s: %w", c.name, err)
		}
		_, _ = fmt.Fprintln(table, row) // Flush reports a failure
	}
	return table.Flush()
}

// run gives the comparison's row. Each ratio is of two neighbouring runs, whose order alternates.
func (c comparison) run(ctx context.Context, s settings) (string, error) {
	var sides [2]*server
	for i, side := range []side{c.guarded, c.against} {
		server, err := start(ctx, s, side)
		defer server.stop()
		if err != nil {
			return "", err
		}
		if _, err := server.measure(ctx, s); err != nil { // a warm-up
			return "", err
		}
		sides[i] = server
	}

	var rates, costs [2][]float64
	var ratios, calls []float64
	for round := range s.rounds {
		for _, i := range []int{round % 2, 1 - round%2} {
			m, err := sides[i].measure(ctx, s)
			if err != nil {
				return "", err
			}
			if rates[i], costs[i] = append(rates[i], m.rate), append(costs[i], m.cpu); i == 0 {
				calls = append(calls, m.redisCalls)
			}
		}
		ratios = append(ratios, rates[0][round]/rates[1][round])
	}
	if s.profile != "" {
		if err := sides[0].profile(ctx, s); err != nil {
			return "", err
		}
	}
	return fmt.Sprintf("%s\t%.0f\t%.0f\t%.3f\t%.2f-%.2f\t%s\t%.1f\t%.1f\t%.2f", c.name,
		quantile(rates[0], 0.5), quantile(rates[1], 0.5), quantile(ratios, 0.5), quantile(ratios, 0.25), quantile(ratios, 0.75), c.goal,
		quantile(costs[0], 0.5), quantile(costs[1], 0.5), quantile(calls, 0.5)), nil
}

func quantile(values []float64, q float64) float64 {
	return slices.Sorted(slices.Values(values))[int(q*float64(len(values)-1)+0.5)]
}
