package limiter

import (
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

func TestFold(t *testing.T) {
	for want, spellings := range map[string][]string{
		"alice":   {"ALICE", " Alice\t\r\n", "\x00alice\x1f", "ａｌｉｃｅ", "\u00a0alice\u3000", "\ufeffalice", "𝐀lice"},
		"zoë":     {"ZOË", "zoe\u0308"},
		"strasse": {"Straße", "STRAẞE", "ſtrasse"},
		"οδοσ":    {"ΟΔΟΣ", "οδος"},
		"kim":     {"\u212aim", "KİM", "kI\u0307m", "ki\u0307\u0307m"},
		"kır":     {"Kır"},
		"a b":     {"A\u00a0B"},
		"":        {" ", "\u2003\ufeff"},
	} {
		for _, spelling := range spellings {
			same(t, spelling, Fold(spelling), want)
		}
	}
}

func checkFold(t *testing.T, name string) {
	folded := Fold(name)
	if again := Fold(folded); again != folded || !utf8.ValidString(folded) {
		t.Errorf("%+q folds to %+q, and that to %+q", name, folded, again)
	}
}

func TestEveryLetterFoldsOnceAndForAll(t *testing.T) {
	for r := range rune(0x20000) {
		name := string(r)
		checkFold(t, name)
		for _, other := range []string{string(unicode.SimpleFold(r)), norm.NFD.String(name)} {
			if other != name && Fold(other) != Fold(name) {
				t.Errorf("%+q folds to %+q, but %+q to %+q", name, Fold(name), other, Fold(other))
			}
		}
	}
}

// An account is stored under its folded name, and an operator's command folds that name again.
func FuzzFold(f *testing.F) {
	for _, name := range []string{"Alice", "İı", "ǰ\u0323", "\xff ", "\xf4ǆ", "¨", "Ꭰꭰ", "ᾼ\u0301", "a" + strings.Repeat("\u0301", 40)} {
		f.Add(name)
	}
	f.Fuzz(checkFold)
}

func TestNameOf(t *testing.T) {
	plain, upper, spaced := NameOf("shop", "alice"), NameOf("shop", "ALICE"), NameOf("shop", "alice ")
	same(t, "one ID", plain.ID == upper.ID && plain.ID == spaced.ID, true)
	same(t, "three spellings", plain.Spelling == 0 && upper.Spelling != 0 && spaced.Spelling != 0 && upper.Spelling != spaced.Spelling, true)
	same(t, "a blank name", NameOf("shop", " "), Name{})

	long := strings.Repeat("a", 500)
	ids := map[uint64]bool{plain.ID: true, ValueID("shop", "alice"): true}
	for _, name := range [][2]string{{"blog", "alice"}, {"sho", "palice"}, {"shop", long + "1"}, {"shop", long + "2"}} {
		ids[NameOf(name[0], name[1]).ID] = true
	}
	same(t, "distinct IDs", len(ids), 6)
}
