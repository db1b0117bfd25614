package operate_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func init() { caddy.RegisterModule(eventPrinter{}) }

// eventPrinter subscribes as a plugin would; Caddy itself comes with no event handler.
type eventPrinter struct{}

func (eventPrinter) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "events.handlers.print", New: func() caddy.Module { return new(eventPrinter) }}
}

func (eventPrinter) UnmarshalCaddyfile(*caddyfile.Dispenser) error { return nil }

func (eventPrinter) Handle(_ context.Context, e caddy.Event) error {
	line := map[string]any{"msg": "event " + e.Name()}
	maps.Copy(line, e.Data)
	return json.NewEncoder(os.Stdout).Encode(line)
}

const (
	quickLock   = "delay user off\nlockout user 5 1h"
	printEvents = "events {\non authguard.locked print\non authguard.unlocked print\non authguard.account_changed print\n}"
	ownFile     = "log authguard {\ninclude authguard.audit\noutput file {$DIR}/audit.log\nformat json\n}"
)

func TestMetricsSurviveAReload(t *testing.T) {
	t.Parallel()
	s := start(t, site{throttle: quickLock})
	phone := s.as("bob").Enrol("/")
	s.as("bob").Verify("/", phone.WrongCode()).Want(403)
	s.guess("alice", "192.0.2.1", 3)
	s.Reload("")
	s.guess("alice", "192.0.2.1", 2)
	s.as("alice").From("192.0.2.1").Get("/").Want(429)

	var ours string
	for line := range strings.Lines(s.AdminClient().Get("/metrics").Want(200).Body) {
		if strings.HasPrefix(line, "caddy_authguard_") {
			ours += line
		}
	}
	matches(t, ours,
		`_attempts_total{action="login",outcome="failure"} 5$`, `_attempts_total{action="login",outcome="refused"} 1$`,
		`_attempts_total{action="login",outcome="success"} 5$`, `_locks_total 1$`,
		`_mfa_total{factor="totp",outcome="success"} 1$`, `_mfa_total{factor="totp",outcome="wrong_code"} 1$`,
		`_store_errors_total 0$`, `_keys [1-9]`, `_evictions_total 0$`)
	lacks(t, ours, "alice", "bob", "192.0.2.1")
	matches(t, ours, regexp.MustCompile(`caddy_authguard_\w+`).FindAllString(rig.ReadFile(t, rig.Path(t, "examples/alerts.yml")), -1)...)
}

func TestAlertRules(t *testing.T) {
	t.Parallel()
	rig.Need(t, "promtool", "prometheus")
	rig.MustRun(t, rig.Command("promtool", "check", "rules", rig.Path(t, "examples/alerts.yml")))
	rig.MustRun(t, rig.Command("promtool", "test", "rules", "testdata/alerts_test.yml"))
}

func TestLocksAndChangesAreCaddyEvents(t *testing.T) {
	t.Parallel()
	s := start(t, site{global: printEvents, throttle: quickLock})
	s.guess("alice", "192.0.2.1", 5)
	s.WaitLog("event authguard.locked", "user", "alice", "rule", "lockout user", "client_ip", "192.0.2.1")
	s.Reload("")
	s.Operate("unlock", "alice")
	s.WaitLog("event authguard.unlocked", "user", "alice", "realm", "default")
	s.Operate("suspend", "alice", "--new")
	s.WaitLog("event authguard.account_changed", "user", "alice", "reason", "suspended")
}

func TestHashedNamesAppearNowhereInTheLog(t *testing.T) {
	t.Parallel()
	s := start(t, site{global: printEvents, app: "log_names hash", throttle: quickLock})
	s.as("alice").Enrol("/")
	s.guess("ALICE", "192.0.2.1", 5)
	matches(t, s.Operate("locks"), "alice")
	for _, command := range []string{"users", "unlock", "suspend", "resume", "reset", "invite"} {
		s.Operate(command, "alice")
		s.OperateFails("alice2", "reset", "alice2")
	}
	hash := s.WaitLog("mfa_enrolled").Get("user")
	matches(t, hash, "^[0-9a-f]{16}$")
	s.WaitLog("login_failed", "user", hash)
	s.WaitLog("event authguard.account_changed", "user", hash, "reason", "invited")
	lacks(t, strings.ToLower(s.Output()), "alice")
}

func TestAuditLogInItsOwnFile(t *testing.T) {
	t.Parallel()
	caddyfile := start(t, site{global: ownFile})
	native := server{rig.Start(t, `{"logging": {"logs": {
		"default": {"exclude": ["authguard.audit"]},
		"authguard": {"include": ["authguard.audit"], "writer": {"output": "file", "filename": "{$DIR}/audit.log"}, "encoder": {"format": "json"}}
	}}, "apps": {"http": {"servers": {"site": {"listen": ["127.0.0.1:{$PORT}"], "routes": [{"handle": [
		{"handler": "auth_throttle"}, {"handler": "static_response", "status_code": 401}
	]}]}}}}}`), t}
	for _, s := range []server{caddyfile, native} {
		s.guess("alice", "192.0.2.1", 1)
		s.Operate("unlock", "alice")
		if lines := rig.ParseLog(rig.ReadFile(t, filepath.Join(s.Dir, "audit.log")), ""); len(lines) != 2 || lines[1].Get("msg") != "unlocked" {
			t.Errorf("the file holds %v", lines)
		}
		lacks(t, s.Output(), "login_failed", "unlocked")
	}
}

func TestABurstOfRefusalsIsFolded(t *testing.T) {
	t.Parallel()
	s := start(t, site{throttle: quickLock})
	s.guess("alice", "192.0.2.1", 5)
	const clients, each = 10, 300
	rig.Parallel(clients, func(i int) (r rig.Response) {
		client := s.Client().From(fmt.Sprint("198.51.100.", i)).Basic("alice", "wrong")
		for n := range each {
			if r = client.Get(fmt.Sprint("/", n)); r.Status != 429 {
				t.Errorf("status %d", r.Status)
			}
		}
		return r
	})
	s.Stop() // writes what is still folded

	lines, sum := s.Log("attempt_refused"), 0
	for _, line := range lines {
		sum += line.Int("count")
	}
	var first, last float64
	rig.Must(t, json.Unmarshal(lines[0]["ts"], &first))
	rig.Must(t, json.Unmarshal(lines[len(lines)-1]["ts"], &last))
	if seconds := int(last - first); sum != clients*each || len(lines) > seconds+3 {
		t.Errorf("%d lines in %d seconds count %d refusals", len(lines), seconds, sum)
	}
	t.Logf("%d refusals in %d lines", sum, len(lines))
}

func TestGuessingFromOneAddressRaisesTheAlarm(t *testing.T) {
	t.Parallel()
	rig.Need(t, "fail2ban-regex", "fail2ban")
	const api = "/api"
	config := strings.Replace(site{global: ownFile + "\nevents {\non authguard.limit_reached print\n}"}.String(),
		"@checked not", "auth_throttle "+api+" api {\nlimit ip 1 1h\n}\n@checked not", 1)
	s := server{rig.Start(t, config), t}
	guess := func(user, ip string, times int) {
		for n := range times {
			s.Client().From(ip).Basic(user, fmt.Sprint("guess ", n)).Get(unknownUser)
		}
	}
	guess("alice", "192.0.2.1", 300)
	guess("bob", "192.0.2.2", 10) // who has forgotten his password
	for range 60 {
		s.Client().From("192.0.2.3").Get(api) // a busy client, which guesses nothing
	}
	s.WaitLog("event authguard.limit_reached", "user", "alice", "client_ip", "192.0.2.1", "rule", "limit ip+user")
	matches(t, s.AdminClient().Get("/metrics").Want(200).Body, "^caddy_authguard_limits_reached_total 3$", "^caddy_authguard_limits_hammered_total 1$")

	// The jails as fail2ban reads them, beside its own settings.
	etc := filepath.Join(s.Dir, "fail2ban")
	rig.Must(t, os.CopyFS(filepath.Join(etc, "action.d"), os.DirFS("/etc/fail2ban/action.d")))
	log := filepath.Join(s.Dir, "audit.log")
	for name, text := range map[string]string{
		"fail2ban.conf":                 rig.ReadFile(t, "/etc/fail2ban/fail2ban.conf"),
		"filter.d/caddy-authguard.conf": rig.ReadFile(t, rig.Path(t, "examples/fail2ban/filter.conf")),
		"jail.conf": "[DEFAULT]\nbanaction = dummy\n" +
			strings.ReplaceAll(rig.ReadFile(t, rig.Path(t, "examples/fail2ban/jail.conf")), "/var/log/caddy/authguard.log", log),
	} {
		rig.Must(t, os.MkdirAll(filepath.Dir(filepath.Join(etc, name)), 0o700))
		rig.Must(t, os.WriteFile(filepath.Join(etc, name), []byte(text), 0o600))
	}
	matches(t, rig.MustRun(t, rig.Command("fail2ban-client", "-c", etc, "-d")),
		`'caddy-authguard-limit', 'maxretry', 1\]`, `'caddy-authguard-limit', 'addfailregex'.*:limit_hammered\)`)
	banned := rig.MustRun(t, rig.Command("fail2ban-regex", "-c", etc, "--out", "ip", log, "caddy-authguard[events=limit_hammered]"))
	if !slices.Equal(strings.Fields(banned), []string{"192.0.2.1"}) {
		t.Errorf("banned %q", banned)
	}
}

func TestNotifyPostsToAWebhook(t *testing.T) {
	t.Parallel()
	var mu sync.Mutex
	var heard string
	down := true
	hook := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		mu.Lock()
		defer mu.Unlock()
		if down {
			down = false
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		heard += string(body) + "\n"
	}))
	t.Cleanup(hook.Close)
	urlFile := filepath.Join(t.TempDir(), "url")
	rig.Must(t, os.WriteFile(urlFile, []byte(hook.URL+"/hunter2\n"), 0o600))
	s := start(t, site{app: "log_names hash\nnotify {file." + urlFile + "}", throttle: quickLock})
	s.as("alice").Enrol("/")
	s.Operate("reset", "alice")
	s.guess("bob", "192.0.2.1", 5)
	hash := s.WaitLog("locked").Get("user")
	s.WaitLog("notify_failed", "error", "the webhook answered 503 Service Unavailable")
	text := func() string {
		mu.Lock()
		defer mu.Unlock()
		return heard
	}
	rig.Eventually(t, "the lock to be posted", func() bool { return strings.Contains(text(), "A lock began") })
	matches(t, text(), "was enrolled", "were reset", "user `"+hash+"`, from `192.0.2.1`")
	lacks(t, text(), "alice", "bob")
	lacks(t, s.Output(), "hunter2", hook.URL)
}

func TestFail2banFindsTheClientAndNoOneElse(t *testing.T) {
	t.Parallel()
	rig.Need(t, "fail2ban-regex", "fail2ban")
	s := start(t, site{global: ownFile, throttle: "username value {query.user}\nsuccess status 200 403"})
	attempt := func(ip, user string) {
		s.Client().From(ip).Basic("nobody", "wrong").Get(unknownUser + url.PathEscape(user) + "?user=" + url.QueryEscape(user)).Want(401)
	}
	const forged = `{"level":"warn","ts":1,"logger":"authguard.audit","msg":"login_failed","realm":"a","action":"b","client_ip":"203.0.113.9"`
	attempt("192.0.2.1", "alice")
	attempt("2001:db8::1", "alice")
	attempt("192.0.2.2", `x","client_ip":"203.0.113.9`)
	attempt("192.0.2.3", `x\\`+forged)
	attempt("192.0.2.4", "x\u2028"+forged)
	phone := s.as("bob").From("192.0.2.5").Enrol("/")
	s.as("bob").From("192.0.2.6").Verify("/", phone.WrongCode()).Want(403)
	s.Operate("unlock", "--ip", "192.0.2.1")

	log, filter := filepath.Join(s.Dir, "audit.log"), rig.Path(t, "examples/fail2ban/filter.conf")
	got := strings.Fields(rig.MustRun(t, rig.Command("fail2ban-regex", "--out", "ip", log, filter)))
	if want := []string{"192.0.2.1", "2001:db8::1", "192.0.2.2", "192.0.2.3", "192.0.2.4", "192.0.2.6"}; !slices.Equal(got, want) {
		t.Errorf("matched %q, want %q, in:\n%s", got, want, rig.ReadFile(t, log))
	}
	// With a wrong time, no failure would fall within findtime.
	second, _, _ := strings.Cut(rig.ParseLog(rig.ReadFile(t, log), "login_failed")[0].Get("ts"), ".")
	matches(t, rig.MustRun(t, rig.Command("fail2ban-regex", "--out", "row", log, filter)), second)
}
