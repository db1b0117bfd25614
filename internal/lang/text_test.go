package lang

import (
	"encoding/json"
	"testing"
	"time"
)

func TestSpanRoundsUp(t *testing.T) {
	for wait, want := range map[time.Duration]string{
		0: "1 second", 1001 * time.Millisecond: "2 seconds", time.Minute: "1 minute", 61 * time.Second: "2 minutes",
		2 * time.Hour: "120 minutes", 121 * time.Minute: "3 hours", 49 * time.Hour: "3 days",
	} {
		if got := Span(wait).String(); got != want {
			t.Errorf("%s: got %q, want %q", wait, got, want)
		}
	}
}

func TestATextIsEnglishInJSONAndWithoutATranslation(t *testing.T) {
	text := Join(T("No catalogue has %s.", Or(Plain("100%"), Plain("%d"))), nil, N(1, "Nor %d of %s.", "Nor all %d of %s.", "these"))
	const want = "No catalogue has 100% or %d. Nor 1 of these."
	got, err := json.Marshal(struct {
		Some Text
		None Text `json:",omitempty"`
	}{Some: text})
	if err != nil || string(got) != `{"Some":"`+want+`"}` {
		t.Errorf("got %s, %v", got, err)
	}
	for _, l := range append([]*Language{nil}, All...) {
		if got := N(1, "Nor %d of %s.", "Nor all %d of %s.", "these").In(l); got != "Nor 1 of these." {
			t.Errorf("%s: got %q", l, got)
		}
	}
}
