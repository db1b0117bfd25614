package authguard

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func eachPage(t *testing.T, check func(name, text string)) {
	pages, _ := filepath.Glob("docs/*.md")
	for _, name := range append(pages, "README.md") {
		text, err := os.ReadFile(name)
		if err != nil {
			t.Fatal(err)
		}
		check(name, string(text))
	}
}

func TestCaddyfilesInTheDocsAdapt(t *testing.T) {
	block, found := regexp.MustCompile("(?s)```caddyfile\n(.*?)```"), 0
	eachPage(t, func(name, text string) {
		for _, match := range block.FindAllStringSubmatch(text, -1) {
			if found++; strings.Contains(match[1], "<handler>") { // which other plugins supply
				continue
			}
			if _, err := adapt(strings.ReplaceAll(match[1], "<bcrypt hash>", "hash")); err != nil {
				t.Errorf("%s: %v in\n%s", name, err, match[1])
			}
		}
	})
	if found == 0 {
		t.Error("the docs have no Caddyfile")
	}
}

// anchors gives the anchors of a page's headings, as GitHub makes them.
func anchors(page string) (list []string) {
	for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(page, -1) {
		words := regexp.MustCompile(`[^\w -]`).ReplaceAllString(heading[1], "")
		list = append(list, strings.ToLower(strings.ReplaceAll(words, " ", "-")))
	}
	return list
}

func TestLinksInTheDocsLeadSomewhere(t *testing.T) {
	link := regexp.MustCompile(`(?:\]\(|src=")([^:#)"]*)(?:#([\w-]+))?[)"]`)
	eachPage(t, func(name, text string) {
		for _, match := range link.FindAllStringSubmatch(text, -1) {
			target := name
			if match[1] != "" {
				target = filepath.Join(filepath.Dir(name), match[1])
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", name, err)
			} else if match[2] != "" {
				page, _ := os.ReadFile(target)
				if !slices.Contains(anchors(string(page)), match[2]) {
					t.Errorf("%s: %s has no heading for #%s", name, target, match[2])
				}
			}
		}
	})
}
