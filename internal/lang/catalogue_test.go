package lang

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

var verbPattern = regexp.MustCompile(`%(?:\[(\d)\])?(.?)`)

// shape is what every wording of a text must share: its verbs by argument, and its marked parts.
func shape(wording string) string {
	verbs, next := map[int]string{}, 1
	for _, verb := range verbPattern.FindAllStringSubmatch(wording, -1) {
		if verb[1] != "" {
			next, _ = strconv.Atoi(verb[1]) // one digit
		}
		verbs[next] += verb[2]
		next++
	}
	return fmt.Sprint(verbs, strings.Count(wording, "<"), strings.Count(wording, ">"))
}

func TestEveryCatalogueHasTheSameKeysAndArguments(t *testing.T) {
	english := read("en")
	for _, l := range All {
		translated, needed := read(l.name), map[string]bool{"other": true}
		for count := range 200 {
			needed[l.category(count)] = true
		}
		for key, source := range english {
			want := []string{"other"}
			if source["one"] != "" {
				want = slices.Sorted(maps.Keys(needed))
			}
			if got := slices.Sorted(maps.Keys(translated[key])); !slices.Equal(got, want) {
				t.Errorf("%s: %q has the forms %q, and needs %q", l, key, got, want)
			}
			for _, wording := range translated[key] {
				if wording == "" || shape(wording) != shape(key) {
					t.Errorf("%s: %q does not have the arguments of %q", l, wording, key)
				}
			}
		}
		for key := range translated {
			if english[key] == nil {
				t.Errorf("%s: %q is no longer in use", l, key)
			}
		}
	}
}
