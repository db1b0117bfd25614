package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"time"
)

var (
	wrkRequests = regexp.MustCompile(`(\d+) requests in`)
	wrkRate     = regexp.MustCompile(`Requests/sec:\s+([\d.]+)`)
	wrkRejected = regexp.MustCompile(`Non-2xx or 3xx responses: (\d+)`)
	threadNanos = regexp.MustCompile(`^(\d+)`)
	caddyAllocs = regexp.MustCompile(`(?m)^go_memstats_mallocs_total (\S+)`)
	caddyBytes  = regexp.MustCompile(`(?m)^go_memstats_alloc_bytes_total (\S+)`)
	perfCount   = regexp.MustCompile(`(?m)^([\d.]+),`)
	// Redis also counts the commands that scripts run, which are no round trips.
	redisScripts = regexp.MustCompile(`cmdstat_(?:eval|fcall)\w*:calls=(\d+)`)
)

// The figures of one run of wrk. All but the rate are Caddy's, for each request.
const (
	rate = iota
	cpuMicros
	allocations
	allocatedBytes
	instructions
	redisCalls
	figures
)

type measurement [figures]float64

// countsInstructions is false without perf, and on most virtual machines.
func countsInstructions(ctx context.Context) bool {
	report, err := exec.CommandContext(ctx, "perf", "stat", "-x,", "-e", "instructions", "true").CombinedOutput()
	return err == nil && sum(perfCount, report) > 0
}

func (srv *server) measure(ctx context.Context, s settings) (m measurement, err error) {
	before, err := srv.usage(ctx)
	if err != nil {
		return m, err
	}
	args := s.onCore("1", "wrk", "-t1", fmt.Sprint("-c", s.connections), fmt.Sprintf("-d%.0fs", s.span.Seconds()))
	for name := range srv.header {
		args = append(args, "-H", name+": "+srv.header.Get(name))
	}
	if s.perf {
		args = append([]string{"perf", "stat", "-x,", "-e", "instructions", "-p", srv.caddyPID(), "--"}, args...)
	}
	cpu := -srv.cpuMicros()
	report, err := exec.CommandContext(ctx, args[0], append(args[1:], srv.site)...).CombinedOutput()
	cpu += srv.cpuMicros()
	if err != nil {
		return m, fmt.Errorf("wrk: %w\n%s", err, report)
	}
	if m, err = srv.usage(ctx); err != nil {
		return m, err
	}

	requests, wantRejected := sum(wrkRequests, report), 0.0
	if srv.status != http.StatusOK {
		wantRejected = requests
	}
	status, _, err := srv.call(ctx, srv.site, nil)
	if err != nil || status != srv.status || requests == 0 || sum(wrkRejected, report) != wantRejected {
		return m, errors.Join(fmt.Errorf("not every request got %d, and the last got %d:\n%s", srv.status, status, report), err)
	}
	m[cpuMicros], m[instructions] = cpu, sum(perfCount, report)
	for figure := range m {
		m[figure] = (m[figure] - before[figure]) / requests
	}
	m[rate] = sum(wrkRate, report)
	return m, nil
}

// usage gives the totals so far.
func (srv *server) usage(ctx context.Context) (measurement, error) {
	_, metrics, err := srv.call(ctx, "http://"+srv.admin+"/metrics", nil)
	var stats []byte
	if err == nil && srv.redis {
		stats, err = exec.CommandContext(ctx, "redis-cli", "-p", srv.redisPort, "info", "commandstats").Output()
	}
	return measurement{allocations: sum(caddyAllocs, metrics), allocatedBytes: sum(caddyBytes, metrics), redisCalls: sum(redisScripts, stats)}, err
}

func (srv *server) caddyPID() string {
	return strconv.Itoa(srv.processes[len(srv.processes)-1].Process.Pid)
}

// cpuMicros asks Linux's scheduler. Caddy's own metric moves in steps of 10 ms, which is 2% of a round.
func (srv *server) cpuMicros() (total float64) {
	threads, _ := filepath.Glob("/proc/" + srv.caddyPID() + "/task/*/schedstat") // the pattern is sound
	for _, name := range threads {
		text, _ := os.ReadFile(name) // the thread may have ended
		total += sum(threadNanos, text) / 1e3
	}
	return total
}

// sum adds up the numbers that a pattern captures.
func sum(pattern *regexp.Regexp, text []byte) (total float64) {
	for _, match := range pattern.FindAllSubmatch(text, -1) {
		n, _ := strconv.ParseFloat(string(match[1]), 64) // the patterns capture numbers
		total += n
	}
	return total
}

func (srv *server) profile(ctx context.Context, s settings) error {
	s.span = 12 * time.Second
	loaded := make(chan error, 1)
	go func() {
		_, err := srv.measure(ctx, s)
		loaded <- err
	}()
	_, profile, err := srv.call(ctx, "http://"+srv.admin+"/debug/pprof/profile?seconds=10", nil)
	return errors.Join(err, <-loaded, os.WriteFile(s.profile, profile, 0o600))
}
