// Package xcaddy_test builds the plugin as its users do.
package xcaddy_test

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

const module = "github.com/caddyauthguard/caddy-authguard"

func TestMain(m *testing.M) { rig.Main(m) }

func TestXcaddyBuildsIt(t *testing.T) {
	if _, err := exec.LookPath("xcaddy"); err != nil {
		const advice = "xcaddy is missing; install it with: go install github.com/caddyserver/xcaddy/cmd/xcaddy@latest"
		if os.Getenv("CI") == "true" {
			t.Fatal(advice)
		}
		t.Skip(advice)
	}
	rig.Need(t, "git", "git")
	run := func(t *testing.T, dir string, env []string, program string, args ...string) string {
		t.Helper()
		cmd := rig.Command(program, args...)
		cmd.Dir, cmd.Env = dir, append(os.Environ(), env...)
		return strings.TrimSpace(rig.MustRun(t, cmd))
	}

	// A repository of its own, with what a clone would have and any change not yet committed.
	source, checkout := t.TempDir(), rig.Path(t, ".")
	git := func(args ...string) string {
		identity := []string{"-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"}
		return run(t, source, nil, "git", append(identity, args...)...)
	}
	git("init", "--initial-branch=main")
	git("--work-tree="+checkout, "add", "--all")
	git("commit", "--message=snapshot")
	git("checkout", ".")
	caddyVersion := run(t, checkout, nil, "go", "list", "-m", "-f", "{{.Version}}", "github.com/caddyserver/caddy/v2")

	env := []string{
		// Without -trimpath, Caddy's packages come from the build cache.
		"XCADDY_GO_BUILD_FLAGS=-ldflags=-s", "CGO_ENABLED=" + run(t, checkout, nil, "go", "env", "CGO_ENABLED"),
		"GONOSUMDB=" + module, "GONOPROXY=" + module,
		"GIT_CONFIG_COUNT=1", fmt.Sprintf("GIT_CONFIG_KEY_0=url.file://%s.insteadOf", source), "GIT_CONFIG_VALUE_0=https://" + module,
		"GIT_ALLOW_PROTOCOL=file",
	}
	for name, with := range map[string]string{"folder": module + "=" + source, "git URL": module + "@" + git("rev-parse", "HEAD")} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			run(t, dir, env, "xcaddy", "build", caddyVersion, "--with", with)
			caddy := rig.Start(t, `{$SITE} {
				auth_throttle
				basic_auth {
					alice `+rig.Hash("right")+`
				}
				mfa_gate
				respond "hello {http.authguard.user}"
			}`, rig.Binary(filepath.Join(dir, "caddy")))

			alice := caddy.Client().From("192.0.2.1").Basic("alice", "right")
			alice.Get("/").Want(http.StatusForbidden, "enroll_required")
			alice.Enrol("/")
			alice.Get("/").Want(http.StatusOK, "hello alice")

			guesser := caddy.Client().From("192.0.2.2").Basic("alice", "wrong")
			for range 5 {
				guesser.Get("/").Want(http.StatusUnauthorized)
			}
			guesser.Basic("alice", "right").Get("/").Want(http.StatusTooManyRequests)
		})
	}
}
