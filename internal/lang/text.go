package lang

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/text/feature/plural"
)

// Text is words whose language is chosen when they are shown. Nil is no text.
// Printed or marshalled, it is English, as logs and JSON answers must be.
type Text []sentence

type sentence struct {
	// key is the English wording; singular is set if that depends on args[0], which is count.
	key, singular string
	count         int
	args          []any
}

// T makes a text from an English literal with the verbs %s and %d. An argument may be a Text.
func T(english string, args ...any) Text { return Text{{key: english, args: args}} }

// N makes a text that depends on a count, which is the argument of its first verb.
func N(count int, singular, plural string, args ...any) Text {
	return Text{{key: plural, singular: singular, count: count, args: append([]any{count}, args...)}}
}

// Plain makes a text of words that no catalogue has, such as a name.
func Plain(words string) Text {
	if words == "" {
		return nil
	}
	return Text{{key: "%s", args: []any{words}}}
}

// Join puts sentences one after another.
func Join(texts ...Text) Text { return slices.Concat(texts...) }

// Or gives "a or b or c".
func Or(choices ...Text) Text {
	if len(choices) < 2 {
		return Join(choices...)
	}
	return T("%s or %s", choices[0], Or(choices[1:]...))
}

// Span says a wait, rounded up, in the form that follows "in".
func Span(wait time.Duration) Text {
	switch s := int(min(max((wait.Milliseconds()+999)/1000, 1), 1<<30)); {
	case s > 48*3600:
		return N((s+86399)/86400, "%d day", "%d days")
	case s > 2*3600:
		return N((s+3599)/3600, "%d hour", "%d hours")
	case s >= 60:
		return N((s+59)/60, "%d minute", "%d minutes")
	default:
		return N(s, "%d second", "%d seconds")
	}
}

// Date says a day, in UTC. A catalogue translates the layout.
func Date(t time.Time) Text { return Text{{key: "%s", args: []any{instant{t, T("2 Jan 2006")}}}} }

// Time says a day and a time, in UTC.
func Time(t time.Time) Text {
	return Text{{key: "%s", args: []any{instant{t, T("2 Jan 2006, 15:04 UTC")}}}}
}

type instant struct {
	time   time.Time
	layout Text
}

// In gives the text in a language.
func (t Text) In(l *Language) string {
	var out strings.Builder
	for _, s := range t {
		// Chinese and Japanese put no space after their own full stop.
		if out.Len() > 0 && !strings.HasSuffix(out.String(), "。") {
			out.WriteByte(' ')
		}
		out.WriteString(s.in(All[l.Index()]))
	}
	return out.String()
}

// String gives the text in English.
func (t Text) String() string { return t.In(English) }

// MarshalText gives the text in English.
func (t Text) MarshalText() ([]byte, error) { return []byte(t.String()), nil }

// UnmarshalText reads words as they are.
func (t *Text) UnmarshalText(words []byte) error {
	*t = Plain(string(words))
	return nil
}

func (s sentence) in(l *Language) string {
	if len(s.args) == 0 {
		return s.wording(l)
	}
	args := slices.Clone(s.args)
	for i, arg := range args {
		switch arg := arg.(type) {
		case Text:
			args[i] = arg.In(l)
		case instant:
			args[i] = arg.time.UTC().Format(arg.layout.In(l))
		}
	}
	return fmt.Sprintf(s.wording(l), args...)
}

func (s sentence) wording(l *Language) string {
	translations := l.catalogue[s.key]
	if s.singular != "" {
		if wording := translations[l.category(s.count)]; wording != "" {
			return wording
		}
	}
	switch {
	case translations["other"] != "":
		return translations["other"]
	case s.singular != "" && s.count == 1:
		return s.singular
	}
	return s.key
}

func (l *Language) category(count int) string {
	return categories[plural.Cardinal.MatchPlural(l.tag, max(count, 0), 0, 0, 0, 0)]
}
