package authguard

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const (
	defaultForget     = 24 * time.Hour
	defaultIPv6Prefix = 64
	longestSpan       = 3650 * 24 * time.Hour
)

// ruleLines replace the inherited rules of the same kind and key; the others stay.
type ruleLines struct {
	// Sliding windows. Memory follows the attempts made, not the limit.
	Limit []limitLine `json:"limit,omitempty"`

	// Waits that grow with a run of failures. No connection is held.
	Delay []delayLine `json:"delay,omitempty"`

	// Locks after a run of failures.
	Lockout []lockoutLine `json:"lockout,omitempty"`
}

type ruleKey struct {
	// What is counted: "ip", "user", "ip+user" or a placeholder.
	Key string `json:"key"`

	// Removes the inherited rule of this kind and key.
	Off bool `json:"off,omitempty"`
}

type limitLine struct {
	ruleKey

	// The most attempts in any trailing window. 0 refuses everything.
	Max    int            `json:"max,omitempty"`
	Window caddy.Duration `json:"window,omitempty"`
}

type delayLine struct {
	ruleKey

	// From this many failures in a row, the next try must wait first, doubling up to longest.
	After   int            `json:"after,omitempty"`
	First   caddy.Duration `json:"first,omitempty"`
	Longest caddy.Duration `json:"longest,omitempty"`
}

type lockoutLine struct {
	ruleKey

	// This many failures in a row lock the key for duration, or forever: until an operator lifts it.
	Failures int            `json:"failures,omitempty"`
	Duration caddy.Duration `json:"duration,omitempty"`
	Forever  bool           `json:"forever,omitempty"`
}

// ruleLine is any of the three kinds.
type ruleLine interface {
	comparable
	key() ruleKey
	check() error
	set(*limiter.Rule)
}

func (k ruleKey) key() ruleKey { return k }

func (l limitLine) check() error {
	if l.Max < 0 {
		return errors.New("the maximum must not be negative")
	}
	return checkSpan("the window", l.Window)
}

func (l delayLine) check() error {
	switch {
	case l.After < 1:
		return errors.New("the number of failures must be at least 1")
	case l.Longest < l.First:
		return errors.New("the longest wait must not be shorter than the first")
	}
	return cmp.Or(checkSpan("the first wait", l.First), checkSpan("the longest wait", l.Longest))
}

func (l lockoutLine) check() error {
	switch {
	case l.Failures < 1:
		return errors.New("the number of failures must be at least 1")
	case l.Forever && l.Duration != 0:
		return errors.New("give a duration or forever, not both")
	case l.Forever:
		return nil
	}
	return checkSpan("the duration", l.Duration)
}

func (l limitLine) set(r *limiter.Rule) { r.Max, r.Window = l.Max, time.Duration(l.Window) }

func (l delayLine) set(r *limiter.Rule) {
	r.After, r.First, r.Longest = l.After, time.Duration(l.First), time.Duration(l.Longest)
}

func (l lockoutLine) set(r *limiter.Rule) {
	if r.Failures, r.Lock = l.Failures, time.Duration(l.Duration); l.Forever {
		r.Lock = limiter.Forever
	}
}

func checkSpan(what string, d caddy.Duration) error {
	if time.Duration(d) < time.Millisecond || time.Duration(d) > longestSpan {
		return fmt.Errorf("%s must be from 1ms to 3650d", what)
	}
	return nil
}

// checkOptionalSpan takes zero for the default.
func checkOptionalSpan(what string, d caddy.Duration) error {
	if d == 0 {
		return nil
	}
	return checkSpan(what, d)
}

// checkChoice takes "" for the default.
func checkChoice(option, value string, allowed ...string) error {
	if value != "" && !slices.Contains(allowed, value) {
		return fmt.Errorf("%s must be one of %s, not %q", option, strings.Join(allowed, ", "), value)
	}
	return nil
}

func (l *ruleLines) check() error {
	return cmp.Or(checkLines("limit", l.Limit), checkLines("delay", l.Delay), checkLines("lockout", l.Lockout))
}

func checkLines[L ruleLine](kind string, lines []L) error {
	for i, line := range lines {
		var err error
		var numbers limiter.Rule
		line.set(&numbers)
		switch k := line.key(); {
		case limiter.KindOf(k.Key) == limiter.ByValue && !isPlaceholder(k.Key):
			err = errors.New("the key must be ip, user, ip+user or a placeholder")
		case slices.ContainsFunc(lines[:i], func(other L) bool { return other.key().Key == k.Key }):
			err = errors.New("this key has such a line already; for two, add a second handler with another name")
		case k.Off && numbers != limiter.Rule{}:
			err = errors.New("a rule that is off takes no numbers")
		case !k.Off:
			err = line.check()
		}
		if err != nil {
			return fmt.Errorf("%s %s: %w", kind, line.key().Key, err)
		}
	}
	return nil
}

// apply lays the lines over rules, which it may change.
func (l *ruleLines) apply(rules []limiter.Rule) []limiter.Rule {
	return applyLines(l.Lockout, applyLines(l.Delay, applyLines(l.Limit, rules)))
}

func applyLines[L ruleLine](lines []L, rules []limiter.Rule) []limiter.Rule {
	for _, line := range lines {
		key := line.key().Key
		i := slices.IndexFunc(rules, func(r limiter.Rule) bool { return r.Key == key })
		if i < 0 {
			i, rules = len(rules), append(rules, limiter.Rule{By: limiter.KindOf(key), Key: key})
		}
		line.set(&rules[i])
	}
	return rules
}

// finish drops the rules that restrict nothing, and completes the rest.
func finish(rules []limiter.Rule, forget caddy.Duration) []limiter.Rule {
	rules = slices.DeleteFunc(rules, func(r limiter.Rule) bool { return r.Window == 0 && r.Longest == 0 && r.Lock == 0 })
	for i := range rules {
		rules[i].Forget = cmp.Or(time.Duration(forget), defaultForget)
	}
	return rules
}

// checkKeys takes the rules with every override applied, which has no fewer keys than any request meets.
func checkKeys(rules []limiter.Rule) error {
	if len(rules) > limiter.MaxRules {
		return fmt.Errorf("the rules have %d different keys, and one handler takes %d; move some to a second one", len(rules), limiter.MaxRules)
	}
	return nil
}

// policy is a limiter's policy with the placeholders of its keys.
type policy struct {
	*limiter.Policy
	// values has an element for each rule, or is nil if none counts by a placeholder.
	values []placeholder
}

func newPolicy(p limiter.Policy) policy {
	made := policy{Policy: limiter.NewPolicy(p)}
	if slices.ContainsFunc(p.Rules, func(r limiter.Rule) bool { return r.By == limiter.ByValue }) {
		for _, r := range p.Rules {
			made.values = append(made.values, newPlaceholder(r.Key))
		}
	}
	return made
}

func (p *policy) valuesOf(repl *caddy.Replacer) []string {
	if p.values == nil {
		return nil
	}
	values := make([]string, len(p.values))
	for i := range p.values {
		values[i], _ = p.values[i].value(repl) // the limiter counts a missing value by address
	}
	return values
}
