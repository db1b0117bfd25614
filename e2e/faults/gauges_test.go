package faults

import (
	"encoding/binary"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// admin gives a client that leaves no connection open, since a reload replaces the admin server.
func (s *site) admin() *rig.Client {
	c := rig.NewClient(s.t, "http://"+s.Admin)
	c.HTTP.Transport.(*http.Transport).DisableKeepAlives = true
	return c
}

// figure gives the number that follows a label at the start of a line.
func (s *site) figure(path, label string) int {
	s.t.Helper()
	found := regexp.MustCompile(`(?m)^` + label + ` (\S+)$`).FindStringSubmatch(s.admin().Get(path).Want(http.StatusOK).Body)
	if found == nil {
		s.t.Fatalf("%s has no %s", path, label)
	}
	n, err := strconv.ParseFloat(found[1], 64)
	rig.Must(s.t, err)
	return int(n)
}

func (s *site) metric(name string) int { return s.figure("/metrics", "caddy_authguard_"+name) }

// heap is the bytes in use. It takes two collections to empty a sync.Pool.
func (s *site) heap() int {
	s.admin().Get("/debug/pprof/heap?gc=1")
	return s.figure("/debug/pprof/heap?gc=1&debug=1", "# HeapAlloc =")
}

// goroutines counts those whose stack matches a pattern.
func (s *site) goroutines(pattern string) (n int) {
	wanted := regexp.MustCompile(pattern)
	_, stacks, _ := strings.Cut(s.admin().Get("/debug/pprof/goroutine?debug=1").Want(http.StatusOK).Body, "\n")
	for stack := range strings.SplitSeq(stacks, "\n\n") {
		if alike, _, found := strings.Cut(stack, " @"); found && wanted.MatchString(stack) {
			more, err := strconv.Atoi(alike)
			rig.Must(s.t, err)
			n += more
		}
	}
	return n
}

// parked counts the goroutines whose innermost call matches a pattern.
func (s *site) parked(function string) int {
	return s.goroutines(`\A.*\n(# labels.*\n)?#\t\S+\t\S+` + function + `\+`)
}

func (s *site) stored() []byte {
	s.t.Helper()
	data, err := os.ReadFile(s.file())
	rig.Must(s.t, err)
	return data
}

// writes is the number of the file's last transaction, which is in one of bolt's two meta pages.
func (s *site) writes() uint64 {
	const offset = 64
	data := s.stored()
	return max(binary.NativeEndian.Uint64(data[offset:]), binary.NativeEndian.Uint64(data[os.Getpagesize()+offset:]))
}

// awaitFlush waits until the counts so far are in the file, while nothing but counts is written.
// The first write may have been under way, but the second began later.
func (s *site) awaitFlush() {
	s.t.Helper()
	before := s.writes()
	rig.Eventually(s.t, "two writes of the counts", func() bool {
		s.anyone.From("192.0.2.200").Get("/count")
		return s.writes() >= before+2
	})
}

// total adds up the counts of audit lines.
func total(lines []rig.Fields) (sum int) {
	for _, line := range lines {
		sum += max(line.Int("count"), 1)
	}
	return sum
}

// folded checks that the audit log has every one of so many events, in few lines a second.
func (s *site) folded(event string, events, linesASecond int, since time.Time) {
	s.t.Helper()
	rig.Eventually(s.t, "the audit log to catch up", func() bool { return total(s.Log(event)) >= events })
	lines, took := s.Log(event), time.Since(since)
	s.t.Logf("%d of %s took %d lines in %v", events, event, len(lines), took.Round(time.Millisecond))
	same(s.t, "the sum of "+event, total(lines), events)
	atMost(s.t, "lines of "+event, len(lines), linesASecond*(int(took.Seconds())+3))
}
