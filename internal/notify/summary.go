package notify

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/caddyauthguard/caddy-authguard/internal/audit"
)

const (
	// maxText is Discord's bound on a message, which is the lowest of the three.
	maxText = 2000
	// maxExamples is the most events of one topic that a message describes.
	maxExamples = 3
	maxValue    = 48
)

// A topic is a kind of event. Each has its own place in a message, so that a flood of one hides no other.
type topic int

const (
	storeFault topic = iota
	reset
	enrolment
	lock
	hammered
	limited
	topics
)

var headings = [topics]string{
	storeFault: "The store failed; run caddy authguard status",
	reset:      "Second factors were reset",
	enrolment:  "A second factor was enrolled",
	lock:       "A lock began",
	hammered:   "An address keeps guessing while refused",
	limited:    "A limit started to refuse",
}

func topicOf(e *audit.Entry) (topic, bool) {
	switch e.Event {
	case audit.StoreFailed:
		return storeFault, true
	case audit.AccountChanged:
		return reset, e.Reason == "reset" || e.Reason == "replaced" || e.Reason == "started_afresh"
	case audit.Enrolled:
		return enrolment, true
	case audit.Locked:
		return lock, true
	case audit.LimitHammered:
		return hammered, true
	case audit.LimitReached:
		return limited, true
	default:
		return 0, false
	}
}

// A tally is how often something happened, and its first few cases.
type tally struct {
	count    int
	examples []audit.Entry
}

func (t *tally) add(e audit.Entry) {
	t.count += max(e.Count, 1)
	// Whoever met a store's fault is beside the point, and its text may hold a name or an address.
	if len(t.examples) < maxExamples && e.Event != audit.StoreFailed {
		t.examples = append(t.examples, e)
	}
}

type summary [topics]tally

// absorb moves later events into s.
func (s *summary) absorb(later *summary) {
	for i := range s {
		t := &s[i]
		t.count += later[i].count
		t.examples = append(t.examples, later[i].examples...)
		t.examples = t.examples[:min(len(t.examples), maxExamples)]
	}
	*later = summary{}
}

func (s *summary) events() (sum int) {
	for i := range s {
		sum += s[i].count
	}
	return sum
}

// text gives as many examples as fit.
func (s *summary) text() string {
	for examples := maxExamples; ; examples-- {
		if text := s.textWith(examples); len(text) <= maxText || examples == 0 {
			return text
		}
	}
}

func (s *summary) textWith(examples int) string {
	var lines []string
	for i, t := range s {
		switch {
		case t.count == 1:
			lines = append(lines, headings[i]+".")
		case t.count > 1:
			lines = append(lines, fmt.Sprintf("%s (%d times).", headings[i], t.count))
		}
		for _, e := range t.examples[:min(len(t.examples), examples)] {
			lines = append(lines, "- "+describe(&e))
		}
	}
	return "authguard: " + strings.Join(lines, "\n")
}

func describe(e *audit.Entry) string {
	var parts []string
	for _, field := range [...]struct{ label, value string }{
		{"user", e.User}, {"from", e.ClientIP}, {"at", e.Host}, {"realm", e.Realm}, {"rule", e.Rule}, {"factor", e.Factor}, {"reason", e.Reason},
	} {
		if field.value != "" {
			parts = append(parts, field.label+" `"+inert(field.value)+"`")
		}
	}
	if !e.Until.IsZero() {
		parts = append(parts, "until "+e.Until.UTC().Format("2006-01-02 15:04 UTC"))
	}
	if e.Observed {
		parts = append(parts, "only observed")
	}
	return strings.Join(parts, ", ")
}

// inert shortens a client's text and leaves nothing in it that a chat reads as a mention, markup or a new line.
func inert(value string) string {
	var b strings.Builder
	for _, r := range value {
		switch {
		case b.Len() >= maxValue:
			return b.String() + "…"
		case r == '@':
			b.WriteRune('＠')
		case unicode.IsLetter(r), unicode.IsNumber(r), unicode.IsMark(r), strings.ContainsRune(" .-_+:'", r):
			b.WriteRune(r)
		default:
			for _, c := range utf8.AppendRune(nil, r) {
				fmt.Fprintf(&b, "%%%02X", c)
			}
		}
	}
	return b.String()
}
