package authguard

import (
	"cmp"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddyauthguard/caddy-authguard/internal/rules"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// This file has the options that both handlers take.

type realmOption struct {
	// The set of accounts that this handler guards: a name, or a placeholder
	// with realm_values. Letter case does not matter. Default: "default".
	Realm string `json:"realm,omitempty"`

	// The values that a placeholder may take, so that no client can invent a
	// realm. A leading "*." stands for one label of a host name.
	RealmValues []string `json:"realm_values,omitempty"`
}

// target says whom an override is for. A user's falls back on the realm's, and that on the handler.
type target struct {
	// The realm that this is for, unless user is set.
	Realm string `json:"realm,omitempty"`

	// The user that this is for, in any of the handler's realms and any letter case.
	User string `json:"user,omitempty"`
}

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
	// What is counted: "ip", "user", "ip+user" or a placeholder. A throttle's limit
	// also takes "password", and then counts the names that one has failed for.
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

	// At a throttle, a stranger's lock that repeats doubles up to this. Default: it does not grow.
	Longest caddy.Duration `json:"longest,omitempty"`
}

func (l ruleLines) config() rules.Lines {
	return slices.Concat(
		each(l.Limit, func(l limitLine) rules.Line {
			return l.line(rules.Limit, limiter.Rule{Max: l.Max, Window: time.Duration(l.Window)})
		}),
		each(l.Delay, func(l delayLine) rules.Line {
			return l.line(rules.Delay, limiter.Rule{After: l.After, First: time.Duration(l.First), Longest: time.Duration(l.Longest)})
		}),
		each(l.Lockout, func(l lockoutLine) rules.Line {
			line := l.line(rules.Lockout, limiter.Rule{Failures: l.Failures, Lock: time.Duration(l.Duration), LongestLock: time.Duration(l.Longest)})
			line.Forever = l.Forever
			return line
		}),
	)
}

func (k ruleKey) line(kind string, numbers limiter.Rule) rules.Line {
	return rules.Line{Kind: kind, Key: k.Key, Off: k.Off, Numbers: numbers}
}

type opaqueOption struct {
	// The soonest that a rejection is sent. Set it above the slowest password check. Default: 1s.
	Floor caddy.Duration `json:"floor,omitempty"`
}

func (o *opaqueOption) floor() time.Duration {
	if o == nil {
		return 0
	}
	return cmp.Or(time.Duration(o.Floor), time.Second)
}
