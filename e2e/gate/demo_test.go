package gate_test

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/webauthn"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/browser"
	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func startDemo(t *testing.T) (*rig.Caddy, *browser.Browser, string) {
	t.Helper()
	b := browser.New(t)
	b.AnswerPrompts("alice", "demo-password")
	caddy := rig.StartExample(t, "basic", rig.Verbatim())
	return caddy, b, caddy.Expand("http://localhost:{$PORT}")
}

func TestDemoWithAnAuthenticatorApp(t *testing.T) {
	t.Parallel()
	rig.Need(t, "zbarimg", "zbar-tools")
	rig.Need(t, "oathtool", "oathtool")
	_, b, site := startDemo(t)

	b.Open(site+"/notes?page=2", "Set up two-step sign-in")
	b.Press("Use an authenticator app", "Set up your authenticator app")
	scanned := b.Scan()
	if !strings.HasPrefix(scanned, "otpauth://totp/localhost:alice?") {
		t.Fatalf("the QR code holds %q", scanned)
	}
	code := rig.MustRun(t, rig.Command("oathtool", "--totp", "--base32", rig.NewAuthenticator(t, scanned).Secret))
	b.Submit("6-digit code", strings.TrimSpace(code), "Save your recovery codes")
	codes := b.RecoveryCodes()
	same(t, "recovery codes", len(codes), 10)
	b.Press("I have saved them", "Hello, alice")
	b.Shows("pwd mfa otp")
	same(t, "the address after enrolling", b.Eval("location.href"), site+"/notes?page=2")
	same(t, "the cookies that a script can read", b.Eval("document.cookie"), "")

	b.Press("Sign out", "Sign out?")
	b.Press("Sign out", "You are signed out")
	b.Press("Sign in again", "Confirm it’s you")
	b.Activate("Use a recovery code")
	b.Submit("Recovery code", codes[0], "pwd mfa recovery")
	b.Press("Your account", "You have 9 left")
}

func TestDemoWithAPasskey(t *testing.T) {
	t.Parallel()
	caddy, b, site := startDemo(t)
	key := b.PlugInAuthenticator()

	b.Open(site, "Set up two-step sign-in")
	b.Press("Use a passkey", "Add a passkey")
	b.Submit("A name", "Work laptop", "Save your recovery codes")
	b.Press("I have saved them", "pwd mfa hwk")
	held := browser.Call(b, webauthn.GetCredentials, webauthn.GetCredentialsParams{AuthenticatorID: key}).Credentials
	if len(held) != 1 || held[0].RpID != "localhost" {
		t.Fatalf("the authenticator holds %+v, want one passkey for localhost", held)
	}

	b.Press("Your account", "Work laptop")
	b.Press("Sign out here", "You are signed out")
	b.Press("Sign in again", "Confirm it’s you")
	b.Press("Use your passkey", "pwd mfa hwk")

	b.Press("Your account", "Work laptop")
	b.Press("Remove Work laptop", "your recovery codes go with it")
	b.Press("Use your passkey", "It has been removed")
	b.Open(site, "Set up two-step sign-in")
	caddy.WaitLog("mfa_disabled", "user", "alice", "factor", "passkey")
}

// TestJSONFlowPage runs the sh blocks of docs/json-flow.md as one script. Each must print the block that follows it,
// in which … stands for any text.
func TestJSONFlowPage(t *testing.T) {
	t.Parallel()
	for _, program := range []string{"curl", "jq", "oathtool"} {
		rig.Need(t, program, program)
	}
	text, err := os.ReadFile(rig.Path(t, "docs/json-flow.md"))
	must(t, err)
	steps := regexp.MustCompile("(?s)```sh\n(.*?)```\n(?:\n```(?:json|text)\n(.*?)```)?").FindAllStringSubmatch(string(text), -1)
	if len(steps) < 5 {
		t.Fatalf("the page has only %d steps", len(steps))
	}

	const between = "-- next step --"
	caddy, script := rig.StartExample(t, "basic", rig.Verbatim()), ""
	for _, step := range steps {
		script += strings.ReplaceAll(step[1], "localhost:8080", "localhost:"+caddy.Var("PORT")) + "echo '" + between + "'\n"
	}
	shell := rig.Command("sh", "-euc", script)
	shell.Dir, shell.Env = t.TempDir(), []string{"PATH=" + os.Getenv("PATH"), "HOME=" + caddy.Dir}
	printed := strings.Split(rig.MustRun(t, shell), between)

	squeeze := func(text string) string { return strings.Join(strings.Fields(text), "") }
	for i, step := range steps {
		want := regexp.MustCompile("^" + strings.ReplaceAll(regexp.QuoteMeta(squeeze(step[2])), "…", ".*") + "$")
		if !want.MatchString(squeeze(printed[i])) {
			t.Errorf("%sprints\n%s\nbut the page says\n%s", step[1], printed[i], step[2])
		}
	}
}
