package lang

import (
	"strings"
	"testing"
	"time"
)

func TestMatch(t *testing.T) {
	for accept, want := range map[string]string{
		"": "en", "*": "en", "nl": "en", "no such; thing": "en", "en-GB,de;q=0.9": "en", "de;q=0": "en",
		"de-AT": "de", "nl, de;q=0.8, en;q=0.5": "de", "en;q=0.1, fr-CA": "fr", "es-419": "es", "pt": "pt-BR", "pt-PT": "pt-BR",
		"ja-JP": "ja", "zh-CN,zh;q=0.9": "zh-Hans", "zh": "zh-Hans", "de," + strings.Repeat("xx-YY;q=0.1,", 5000): "de",
	} {
		for range 2 { // the second is from the cache
			if got := Match(accept).String(); got != want {
				t.Errorf("%.40q gives %s, want %s", accept, got, want)
			}
		}
	}
	for _, l := range All {
		if Match(l.String()) != l {
			t.Errorf("%s does not come back from its tag", l)
		}
	}
	if n := testing.AllocsPerRun(10, func() { Match("de-DE,de;q=0.9") }); n != 0 {
		t.Errorf("a header that has been seen costs %v allocations", n)
	}
}

func TestPluralsOrderAndDates(t *testing.T) {
	tries := func(n int) Text { return N(n, "You have %d try left.", "You have %d tries left.") }
	day := time.Date(2027, time.March, 4, 5, 6, 0, 0, time.UTC)
	for _, c := range []struct {
		language string
		text     Text
		want     string
	}{
		{"en", tries(0), "You have 0 tries left."},
		{"fr", tries(0), "Il vous reste 0 essai."},
		{"de", Join(T("That code is not right."), tries(2)), "Dieser Code stimmt nicht. Sie haben noch 2 Versuche."},
		{"ja", Join(T("That code is not right."), tries(1)), "コードが正しくありません。あと1回試せます。"},
		{"de", T("Please try again in %s.", Span(72*time.Hour)), "Bitte versuchen Sie es in 3 Tagen erneut."},
		{"zh", T("%s on %s", "Firefox", "Linux"), "Linux 上的 Firefox"},
		{"de", Time(day), "04.03.2027, 05:06 UTC"},
		{"ja", Date(day), "2027年3月4日"},
	} {
		if got := c.text.In(Match(c.language)); got != c.want {
			t.Errorf("%s: got %q, want %q", c.language, got, c.want)
		}
	}
}
