package authguard

import (
	"os"
	"path/filepath"
	"regexp"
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
				heading := regexp.MustCompile("(?im)^#+ `?" + strings.ReplaceAll(match[2], "-", "[ -]") + "`?$")
				if !heading.Match(page) {
					t.Errorf("%s: %s has no heading for #%s", name, target, match[2])
				}
			}
		}
	})
}
