// Package answer tests an app's answer to a login against configured conditions.
package answer

import (
	"fmt"
	"net/http"
	"slices"
	"time"
)

// Peek is the most raw bytes of a body that a caller should hold back.
const Peek = 32 << 10

// Answer is what the app sent.
type Answer struct {
	Status int
	Header http.Header
	Body   []byte    // a raw prefix, maybe compressed
	Now    time.Time // decides whether a cookie has expired
}

// Match is the verdict on an answer.
type Match int

// The verdicts.
const (
	None Match = iota // no condition holds
	Ignore
	Failure
	Success
	Undecodable // the verdict depends on a body that cannot be read
)

// Rules holds the conditions for each verdict. Those in one list are alternatives.
type Rules struct{ Ignore, Failure, Success []Condition }

// Check vets every condition.
func (r *Rules) Check() error {
	for i, list := range [][]Condition{r.Success, r.Failure, r.Ignore} {
		for _, c := range list {
			if err := c.Validate(); err != nil {
				return fmt.Errorf("%s: %w", []string{"success", "failure", "ignore"}[i], err)
			}
		}
	}
	return nil
}

// Verdict is Match for a reply. It is no Success if the unseen rest of the body could say otherwise.
func (r *Rules) Verdict(reply Reply) Match {
	m := r.Match(reply.Answer)
	if m == Success && reply.Partial && (MayMatch(r.Ignore, reply.Answer) || MayMatch(r.Failure, reply.Answer)) {
		return None
	}
	return m
}

// MayMatch reports whether some body would make one of the conditions hold.
func MayMatch(conditions []Condition, a Answer) bool {
	return (&Rules{Failure: conditions}).NeedsBody(a)
}

// ReadsBodies reports whether any condition looks at the body.
func (r *Rules) ReadsBodies() bool {
	return slices.ContainsFunc(r.Ignore, Condition.readsBody) ||
		slices.ContainsFunc(r.Failure, Condition.readsBody) ||
		slices.ContainsFunc(r.Success, Condition.readsBody)
}

// NeedsBody reports whether the body could still change the verdict, given a's
// status and headers.
func (r *Rules) NeedsBody(a Answer) bool {
	return mayHaveBody(a.Status) && r.match(a, content{partial: true}) == Undecodable
}

// Match returns the first of Ignore, Failure and Success that has a condition that holds.
func (r *Rules) Match(a Answer) Match {
	if m := r.match(a, content{partial: true}); m != Undecodable {
		return m
	}
	return r.match(a, decode(a))
}

func (r *Rules) match(a Answer, body content) Match {
	for _, list := range [...]struct {
		conditions []Condition
		verdict    Match
	}{{r.Ignore, Ignore}, {r.Failure, Failure}, {r.Success, Success}} {
		open := false
		for _, c := range list.conditions {
			if !c.headHolds(a) {
				continue
			}
			if c.bodyHolds(body.text) {
				return list.verdict
			}
			open = open || body.partial
		}
		if open {
			return Undecodable
		}
	}
	return None
}

func mayHaveBody(status int) bool {
	return status >= http.StatusOK && status != http.StatusNoContent && status != http.StatusNotModified
}
