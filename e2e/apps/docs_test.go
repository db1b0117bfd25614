package apps

import (
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func TestTheDocsAndExamplesAgreeWithTheProfiles(t *testing.T) {
	page := strings.ReplaceAll(rig.ReadFile(t, rig.Path(t, "docs/apps.md")), `\<`, "<")
	files, _ := filepath.Glob(rig.Path(t, "internal/profile/apps/*.caddyfile")) // the pattern is well formed
	if len(files) == 0 {
		t.Fatal("there is no profile")
	}
	for _, file := range files {
		name, text := strings.TrimSuffix(filepath.Base(file), ".caddyfile"), rig.ReadFile(t, file)
		for _, line := range regexp.MustCompile(`(?m)^\t(?:open|no_gate|tested) "?(.*?)"?$`).FindAllStringSubmatch(text, -1) {
			if !strings.Contains(page, line[1]) {
				t.Errorf("%s: docs/apps.md lacks %q", name, line[1])
			}
		}
		if gateLine.MatchString(app{profile: name}.example(t)) == strings.Contains(text, "\tno_gate ") {
			t.Errorf("%s: the example must have a gate if the profile can, and only then", name)
		}
	}
}
