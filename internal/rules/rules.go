// Package rules turns limit, delay and lockout lines, and their overrides, into the limiter's policies.
package rules

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/option"
	"github.com/caddyauthguard/caddy-authguard/internal/placeholder"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const (
	// DefaultIPv6Prefix is how many leading bits make IPv6 addresses one client.
	DefaultIPv6Prefix = 64
	defaultForget     = 24 * time.Hour
)

// The kinds of line.
const (
	Limit   = "limit"
	Delay   = "delay"
	Lockout = "lockout"
)

// Line replaces the inherited rule of its kind and key, or removes it if it is Off.
type Line struct {
	Kind, Key string
	Off       bool
	// Numbers has the fields of this kind. Forever stands in for its Lock.
	Numbers limiter.Rule
	Forever bool
}

// Lines is the rules of one block.
type Lines []Line

// Check vets each line.
func (lines Lines) Check() error {
	for i, line := range lines {
		var err error
		switch {
		case limiter.KindOf(line.Key) == limiter.ByValue && !placeholder.In(line.Key):
			err = errors.New("the key must be ip, user, ip+user or a placeholder; a throttle's limit also takes password")
		case slices.ContainsFunc(lines[:i], func(other Line) bool { return other.Kind == line.Kind && other.Key == line.Key }):
			err = errors.New("this key has such a line already; for two, add a second handler with another name")
		case !line.Off:
			err = line.checkNumbers()
		case line.Numbers != limiter.Rule{} || line.Forever:
			err = errors.New("a rule that is off takes no numbers")
		}
		if err != nil {
			return fmt.Errorf("%s %s: %w", line.Kind, line.Key, err)
		}
	}
	return nil
}

func (l Line) checkNumbers() error {
	n := l.Numbers
	switch {
	case n.Max < 0:
		return errors.New("the maximum must not be negative")
	case limiter.KindOf(l.Key) == limiter.ByPassword && l.Kind != Limit:
		return errors.New("only a limit counts by password, as in: limit password 10 30d")
	case limiter.KindOf(l.Key) == limiter.ByPassword && (n.Max < 1 || n.Max > limiter.MaxPasswordNames):
		return fmt.Errorf("the number of names must be from 1 to %d", limiter.MaxPasswordNames)
	case l.Kind == Limit:
		return option.Span("the window", n.Window)
	case max(n.After, n.Failures) < 1:
		return errors.New("the number of failures must be at least 1")
	case n.Longest < n.First:
		return errors.New("the longest wait must not be shorter than the first")
	case l.Kind == Delay:
		return cmp.Or(option.Span("the first wait", n.First), option.Span("the longest wait", n.Longest))
	case l.Forever && (n.Lock != 0 || n.LongestLock != 0):
		return errors.New("give a duration or forever, not both")
	case l.Forever:
		return nil
	case n.LongestLock != 0 && n.LongestLock < n.Lock:
		return errors.New("the longest lock must not be shorter than the first")
	}
	return cmp.Or(option.Span("the duration", n.Lock), option.OptionalSpan("the longest lock", n.LongestLock))
}

// CheckForGate refuses the lines that only a throttle can follow.
func (lines Lines) CheckForGate() error {
	for _, line := range lines {
		if limiter.KindOf(line.Key) == limiter.ByPassword || line.Numbers.LongestLock != 0 {
			return fmt.Errorf("%s %s: only auth_throttle counts by password, or lets a lock grow", line.Kind, line.Key)
		}
	}
	return nil
}

// Over lays the lines over a copy of rules.
func (lines Lines) Over(rules []limiter.Rule) []limiter.Rule {
	rules = slices.Clone(rules)
	for _, line := range lines {
		i := slices.IndexFunc(rules, func(r limiter.Rule) bool { return r.Key == line.Key })
		if i < 0 {
			i, rules = len(rules), append(rules, limiter.Rule{By: limiter.KindOf(line.Key), Key: line.Key})
		}
		r, n := &rules[i], line.Numbers
		if line.Forever {
			n.Lock = limiter.Forever
		}
		switch line.Kind {
		case Limit:
			r.Max, r.Window = n.Max, n.Window
		case Delay:
			r.After, r.First, r.Longest = n.After, n.First, n.Longest
		case Lockout:
			r.Failures, r.Lock, r.LongestLock = n.Failures, n.Lock, n.LongestLock
		}
	}
	return rules
}

// Finish gives the rules that restrict something, completed with how long they remember.
func Finish(rules []limiter.Rule, forget time.Duration) (finished []limiter.Rule) {
	for _, r := range rules {
		if r.Window != 0 || r.Longest != 0 || r.Lock != 0 {
			r.Forget = cmp.Or(forget, defaultForget)
			finished = append(finished, r)
		}
	}
	return finished
}

// CheckKeys takes the rules with every override applied, which has no fewer keys than any request meets.
func CheckKeys(rules []limiter.Rule) error {
	if len(rules) > limiter.MaxRules {
		return fmt.Errorf("the rules have %d different keys, and one handler takes %d; move some to a second one", len(rules), limiter.MaxRules)
	}
	return nil
}

// Policy is a limiter's policy with the placeholders of its keys.
type Policy struct {
	*limiter.Policy
	// Keys has an element for each rule, or is nil if none counts by a placeholder.
	Keys []placeholder.Text
}

// NewPolicy readies p for use.
func NewPolicy(p limiter.Policy) Policy {
	made := Policy{Policy: limiter.NewPolicy(p)}
	if slices.ContainsFunc(p.Rules, func(r limiter.Rule) bool { return r.By == limiter.ByValue }) {
		for _, r := range p.Rules {
			made.Keys = append(made.Keys, placeholder.New(r.Key))
		}
	}
	return made
}

// ValuesOf gives a request's values of the keys.
func (p *Policy) ValuesOf(request placeholder.Values) []string {
	if p.Keys == nil {
		return nil
	}
	values := make([]string, len(p.Keys))
	for i := range p.Keys {
		values[i], _ = p.Keys[i].Value(request) // the limiter counts a missing value by address
	}
	return values
}
