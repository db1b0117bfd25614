package storetest

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

func TestMain(m *testing.M) {
	// Defaults, which the command line overrides.
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	os.Exit(m.Run())
}

// model follows the documented rules as plainly as it can: it keeps every failure for ever.
type model struct {
	rules     []limiter.Rule
	trust     int64
	counts    map[string]*history
	successes []success
}

type visit struct {
	name         string
	host, device int
	credential   uint32
}

type success struct {
	visit
	at int64
}

type failure struct {
	visit
	at    int64
	inRun bool
}

type history struct {
	failures []failure
	lockEnds int64
	inFlight int
}

// charge is one rule and the history that a visit falls under.
type charge struct {
	limiter.Rule
	*history
	forgivable bool
}

func (m *model) trusted(v visit, now int64) bool {
	var latest []int
	for _, s := range slices.Backward(m.successes) {
		if s.name == v.name && !slices.Contains(latest, s.host) && len(latest) < 10 {
			if s.host == v.host {
				return now < s.at+m.trust
			}
			latest = append(latest, s.host)
		}
	}
	return false
}

func (m *model) charges(v visit, now int64) (charges []charge) {
	user := strings.ToLower(v.name)
	for _, r := range m.rules {
		key, forgivable := r.Key, user != "" && r.Key != "ip"
		switch {
		case v.device != 0 && user != "" && m.trust > 0:
			key, forgivable = fmt.Sprint(key, " device ", v.device, " ", user), true
			r.LongestLock = 0
		case key == "ip":
			key += fmt.Sprint(" ", v.host)
		case key == "ip+user":
			key += fmt.Sprint(" ", v.host, " ", user)
		case user != "" && m.trusted(v, now):
			key += fmt.Sprint(" ", v.host, " ", user)
			r.LongestLock = 0
		case user == "":
			continue
		default:
			key += " " + user
		}
		if m.counts[key] == nil {
			m.counts[key] = new(history)
		}
		charges = append(charges, charge{r, m.counts[key], forgivable})
	}
	return charges
}

// run gives the length of the run and its latest failure, after ending one that is over.
func (c charge) run(now int64) (length int, latest int64) {
	for _, f := range c.failures {
		if f.inRun {
			length, latest = length+1, f.at
		}
	}
	unlocked := c.lockEnds != 0 && c.lockEnds <= now
	if unlocked {
		c.lockEnds = 0
	}
	if unlocked || now-latest >= c.Forget.Milliseconds() {
		for i := range c.failures {
			c.failures[i].inRun = false
		}
		return 0, 0
	}
	return length, latest
}

// verdict says until when the rule refuses, and whether the attempts in flight could make it refuse.
func (c charge) verdict(now int64) (until int64, busy bool) {
	if window := c.Window.Milliseconds(); window > 0 {
		within := func(end int64) (n int) {
			for _, f := range c.failures {
				if f.at > end-window {
					n++
				}
			}
			return n
		}
		for _, f := range slices.Backward(c.failures) {
			if within(now) >= c.Max && within(f.at+window) < c.Max {
				until = f.at + window
			}
		}
		busy = within(now)+c.inFlight >= c.Max
	}
	run, latest := c.run(now)
	if c.Longest > 0 && run >= c.After && c.lockEnds == 0 {
		wait := c.First
		for range run - c.After {
			wait = min(2*wait, c.Longest)
		}
		if end := latest + min(wait, c.Forget).Milliseconds(); end > now {
			until = max(until, end)
		}
	}
	worst := run + c.inFlight
	busy = busy || c.inFlight > 0 && (c.Longest > 0 && worst >= c.After || c.Lock > 0 && worst >= c.Failures)
	return max(until, c.lockEnds), busy
}

func (c charge) settle(v visit, outcome limiter.Outcome, now int64) (lockEnds int64) {
	run, _ := c.run(now)
	if outcome == limiter.Success && c.forgivable {
		c.failures = slices.DeleteFunc(c.failures, func(f failure) bool { return f.name == v.name })
	}
	repeated := v.credential != 0 && slices.ContainsFunc(c.failures, func(f failure) bool {
		counts := f.at > now-c.Window.Milliseconds() || f.inRun && (c.Longest > 0 || c.Lock > 0)
		return counts && f.credential == v.credential
	})
	if outcome != limiter.Failure || repeated {
		return 0
	}
	c.failures = append(c.failures, failure{v, now, true})
	if c.Lock > 0 && run+1 >= c.Failures && c.lockEnds == 0 {
		c.lockEnds = limiter.Until(now, c.lockLength())
		return c.lockEnds
	}
	return 0
}

// lockLength takes every failure as remembered, since a lock of up to a day remembers for longer than a test lasts.
func (c charge) lockLength() time.Duration {
	lock := c.Lock
	for n := 2; c.LongestLock > 0 && n <= len(c.failures)/c.Failures; n++ {
		lock = min(2*lock, c.LongestLock)
	}
	return lock
}

func drawRules(t *rapid.T) (rules []limiter.Rule) {
	span := rapid.SampledFrom([]time.Duration{time.Minute, 150500 * time.Millisecond, 10 * time.Minute, time.Hour})
	forget := span.Draw(t, "forget")
	for _, key := range rapid.SliceOfNDistinct(rapid.SampledFrom([]string{"user", "ip+user", "ip"}), 1, 3, rapid.ID).Draw(t, "keys") {
		r, parts := limiter.Rule{By: limiter.KindOf(key), Key: key, Forget: forget}, rapid.IntRange(1, 7).Draw(t, "parts")
		if parts&1 != 0 {
			r.Max, r.Window = rapid.IntRange(1, 8).Draw(t, "max"), span.Draw(t, "window")
		}
		if parts&2 != 0 {
			r.After, r.First = rapid.IntRange(1, 4).Draw(t, "after"), 20*time.Second
			r.Longest = span.Draw(t, "longest")
		}
		if parts&4 != 0 {
			r.Failures, r.Lock = rapid.IntRange(1, 7).Draw(t, "failures"), rapid.OneOf(span, span, rapid.Just(limiter.Forever)).Draw(t, "lock")
			if r.Lock != limiter.Forever && rapid.Bool().Draw(t, "grows") {
				r.LongestLock = day
			}
		}
		rules = append(rules, r)
	}
	return rules
}

// round reserves a few attempts at one instant, then settles them, in the store and in the model.
func (m *model) round(t *rapid.T, w *world, p *limiter.Policy) {
	now := w.Now()
	names := []string{"alice", "Alice", "bob", ""}
	var settles []func()
	for range rapid.IntRange(1, 4).Draw(t, "parallel") {
		who := rapid.IntRange(0, len(names)-1).Draw(t, "name")
		v := visit{name: names[who], host: rapid.IntRange(1, 3).Draw(t, "host"), device: rapid.SampledFrom([]int{0, 0, 0, 1, 2}).Draw(t, "device")}
		if password := rapid.SampledFrom([]int{0, 0, 0, 1, 2}).Draw(t, "password"); password != 0 {
			v.credential = uint32(10*who + password)
		}
		a := as(rapid.SampledFrom([]limiter.Mode{limiter.Hold, limiter.Hold, limiter.Spend, limiter.Probe}).Draw(t, "mode"), from(p, v.name, v.host))
		if a.Credential = v.credential; v.device != 0 {
			a = on(uint8(v.device), now, a)
		}

		charges, until, busy := m.charges(v, now), int64(0), false
		for _, c := range charges {
			u, b := c.verdict(now)
			until, busy = max(until, u), busy || b
		}
		d := w.Reserve(w.ctx, &a)
		if d.Until != until || (d.Reason == limiter.Busy) != (busy && until == 0) || (d.Reason == limiter.Admitted) != (!busy && until == 0) {
			t.Fatalf("at %d the store says %v until %d; the model says until %d, busy %v", now, d.Reason, d.Until, until, busy)
		}
		fly := func(by int) {
			for _, c := range charges {
				if a.Mode == limiter.Hold {
					c.inFlight += by
				}
			}
		}
		settle := func(outcome limiter.Outcome, got limiter.Lock) {
			var want int64
			for _, c := range charges {
				want = max(want, c.settle(v, outcome, now))
			}
			if got.Until != want {
				t.Fatalf("at %d the store locked until %d, the model until %d", now, got.Until, want)
			}
			if outcome == limiter.Success {
				m.successes = append(m.successes, success{v, now})
			}
		}
		switch {
		case d.Reason != limiter.Admitted:
		case a.Mode == limiter.Spend:
			settle(limiter.Failure, d.Lock)
		default:
			fly(1)
			settles = append(settles, func() {
				outcome := rapid.SampledFrom([]limiter.Outcome{limiter.Failure, limiter.Failure, limiter.Failure, limiter.Success, limiter.Ignored}).Draw(t, "outcome")
				fly(-1)
				settle(outcome, w.Settle(&a, outcome).Lock)
			})
		}
	}
	for _, settle := range settles {
		settle()
	}
}

func TestAgainstANaiveModel(t *testing.T) {
	contract(t, func(w *world) {
		realms := 0
		rapid.Check(w.T, func(t *rapid.T) {
			realms++
			trust := rapid.SampledFrom([]time.Duration{0, 10 * time.Minute, day}).Draw(t, "trust")
			m := &model{rules: drawRules(t), trust: trust.Milliseconds(), counts: map[string]*history{}}
			p := limiter.NewPolicy(limiter.Policy{Realm: fmt.Sprint("realm", realms), Action: "login", Rules: m.rules, Trust: trust})
			pause := rapid.SampledFrom([]time.Duration{0, time.Millisecond, 500 * time.Millisecond, 20 * time.Second, time.Minute - time.Millisecond, time.Minute, 10 * time.Minute})
			for range 30 {
				m.round(t, w, p)
				w.pass(pause.Draw(t, "pause"))
				for part := range w.Table().Parts() {
					w.Table().Sweep(part, w.Now())
				}
			}
		})
	})
}
