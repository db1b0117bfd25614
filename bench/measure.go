package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"time"
)

var (
	wrkRequests = regexp.MustCompile(`(\d+) requests in`)
	wrkRate     = regexp.MustCompile(`Requests/sec:\s+([\d.]+)`)
	wrkRejected = regexp.MustCompile(`Non-2xx or 3xx responses: (\d+)`)
	caddyCPU    = regexp.MustCompile(`(?m)^process_cpu_seconds_total (\S+)`)
	// Redis also counts the commands that scripts run, which are no round trips.
	redisScripts = regexp.MustCompile(`cmdstat_(?:eval|fcall)\w*:calls=(\d+)`)
)

// measurement is one run of wrk.
type measurement struct {
	rate float64
	// cpu is Caddy's microseconds for each request, and redisCalls its scripts.
	cpu, redisCalls float64
}

func (srv *server) measure(ctx context.Context, s settings) (m measurement, err error) {
	cpuBefore, callsBefore, err := srv.usage(ctx)
	if err != nil {
		return m, err
	}
	args := []string{"-t1", fmt.Sprint("-c", s.connections), fmt.Sprintf("-d%.0fs", s.span.Seconds())}
	for name := range srv.header {
		args = append(args, "-H", name+": "+srv.header.Get(name))
	}
	report, err := exec.CommandContext(ctx, "wrk", append(args, srv.site)...).CombinedOutput()
	if err != nil {
		return m, fmt.Errorf("wrk: %w\n%s", err, report)
	}
	cpu, calls, err := srv.usage(ctx)
	if err != nil {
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
	return measurement{sum(wrkRate, report), (cpu - cpuBefore) * 1e6 / requests, (calls - callsBefore) / requests}, nil
}

func (srv *server) usage(ctx context.Context) (cpuSeconds, redisCalls float64, err error) {
	_, metrics, err := srv.call(ctx, "http://"+srv.admin+"/metrics", nil)
	var stats []byte
	if err == nil && srv.redis {
		stats, err = exec.CommandContext(ctx, "redis-cli", "-p", srv.redisPort, "info", "commandstats").Output()
	}
	return sum(caddyCPU, metrics), sum(redisScripts, stats), err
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
