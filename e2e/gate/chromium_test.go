package gate_test

import (
	"context"
	"encoding/base64"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	cdpbrowser "github.com/chromedp/cdproto/browser"
	"github.com/chromedp/cdproto/cdp"
	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/fetch"
	"github.com/chromedp/cdproto/input"
	cdplog "github.com/chromedp/cdproto/log"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/cdproto/webauthn"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// browser is a Chromium that fails the test on a script error, a breach of the CSP or a request to elsewhere.
type browser struct {
	t   *testing.T
	ctx context.Context

	mu     sync.Mutex
	faults []string
}

func newBrowser(t *testing.T) *browser {
	t.Helper()
	rig.Need(t, "chromium", "chromium")
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath("chromium"), chromedp.StartTimeout(2*time.Minute), chromedp.DisableGPU, chromedp.NoFirstRun,
		chromedp.Flag("no-sandbox", os.Getuid() == 0),
		chromedp.Flag("disable-background-networking", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("disable-sync", true), chromedp.Flag("disable-quic", true), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE localhost"),
	)
	ctx, giveUp := context.WithTimeout(context.Background(), 8*time.Minute)
	ctx, free := chromedp.NewExecAllocator(ctx, options...)
	ctx, quit := chromedp.NewContext(ctx)
	b := &browser{t: t, ctx: ctx}
	t.Cleanup(func() {
		quit()
		free()
		giveUp()
		b.mu.Lock()
		defer b.mu.Unlock()
		for _, fault := range b.faults {
			t.Error(fault)
		}
	})
	b.do()
	must(t, chromedp.Listen(ctx, b.watch))
	call(b, emulation.SetFocusEmulationEnabled, emulation.SetFocusEmulationEnabledParams{Enabled: true})
	return b
}

func (b *browser) watch(event any) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch e := event.(type) {
	case *network.EventRequestWillBeSent:
		if !strings.HasPrefix(e.Request.URL, "http://localhost:") && !strings.HasPrefix(e.Request.URL, "data:") {
			b.faults = append(b.faults, "a request to "+e.Request.URL)
		}
	case *cdplog.EventEntryAdded:
		if e.Entry.Source == cdplog.EntrySourceSecurity {
			b.faults = append(b.faults, e.Entry.Text)
		}
	case *runtime.EventExceptionThrown:
		b.faults = append(b.faults, "a script failed: "+e.ExceptionDetails.Text)
	}
}

func (b *browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	must(b.t, chromedp.Do(b.ctx, steps...))
}

func run[T any](b *browser, action chromedp.Action[T]) T {
	b.t.Helper()
	result, err := chromedp.Run(b.ctx, action)
	must(b.t, err)
	return result
}

func call[P, R any](b *browser, command cdp.Command[P, R], params P) R {
	b.t.Helper()
	result, err := chromedp.Call(b.ctx, command, params)
	must(b.t, err)
	return result
}

// eval gives the text that a script yields.
func (b *browser) eval(script string) string {
	b.t.Helper()
	return run(b, chromedp.Evaluate[string](script))
}

// answerPrompts types a name and password into the browser's own prompt, whenever it comes.
func (b *browser) answerPrompts(user, password string) {
	b.t.Helper()
	b.onPrompt(&fetch.AuthChallengeResponse{Response: "ProvideCredentials", Username: user, Password: password})
}

func (b *browser) cancelPrompts() {
	b.t.Helper()
	b.onPrompt(&fetch.AuthChallengeResponse{Response: "CancelAuth"})
}

func (b *browser) onPrompt(answer *fetch.AuthChallengeResponse) {
	b.t.Helper()
	// An error here shows as a page that does not load.
	must(b.t, chromedp.Listen(b.ctx, func(event any) {
		switch e := event.(type) {
		case *fetch.EventRequestPaused:
			go func() {
				_, _ = chromedp.Call(b.ctx, fetch.ContinueRequest, fetch.ContinueRequestParams{RequestID: e.RequestID})
			}()
		case *fetch.EventAuthRequired:
			go func() {
				_, _ = chromedp.Call(b.ctx, fetch.ContinueWithAuth, fetch.ContinueWithAuthParams{RequestID: e.RequestID, AuthChallengeResponse: answer})
			}()
		}
	}))
	call(b, fetch.Enable, fetch.EnableParams{HandleAuthRequests: new(true)})
}

// become drops all cookies and sends these credentials from now on, which a prompt would let us choose just once.
func (b *browser) become(user, password string) {
	b.t.Helper()
	call(b, network.ClearBrowserCookies, cdp.Empty{})
	credentials := "Basic " + base64.StdEncoding.EncodeToString([]byte(user+":"+password))
	call(b, network.SetExtraHTTPHeaders, network.SetExtraHTTPHeadersParams{Headers: network.Headers{"Authorization": credentials}})
}

func (b *browser) plugInAuthenticator() webauthn.AuthenticatorID {
	b.t.Helper()
	call(b, webauthn.Enable, webauthn.EnableParams{})
	return call(b, webauthn.AddVirtualAuthenticator, webauthn.AddVirtualAuthenticatorParams{Options: &webauthn.VirtualAuthenticatorOptions{
		Protocol: webauthn.AuthenticatorProtocolCtap2, Transport: webauthn.AuthenticatorTransportInternal,
		HasResidentKey: true, HasUserVerification: true, IsUserVerified: true, AutomaticPresenceSimulation: true,
	}}).AuthenticatorID
}

// load does something that leads to another page, and wants a text on that page.
func (b *browser) load(want string, step chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	b.eval(`window.left = "yes"`)
	b.do(step)
	rig.Eventually(b.t, "the page with "+want, func() bool {
		// This fails while one page gives way to the next.
		loaded, err := chromedp.Run(b.ctx, chromedp.Evaluate[bool](`!window.left && document.readyState == "complete"`))
		return err == nil && loaded
	})
	b.shows(want)
}

func (b *browser) shows(want string) {
	b.t.Helper()
	if text := b.eval(`document.body.innerText`); !strings.Contains(text, want) {
		b.t.Fatalf("the page lacks %q:\n%s", want, text)
	}
}

func (b *browser) open(url, want string) {
	b.t.Helper()
	b.load(want, chromedp.Navigate(url))
}

// focus goes to the visible control with this text or label, as its user would find it.
func (b *browser) focus(label string) {
	b.t.Helper()
	if missing := b.eval(`(label => {
		const named = e => (e.ariaLabel ?? e.labels?.[0]?.innerText ?? e.innerText).includes(label);
		const control = [...document.querySelectorAll("a, button, input, summary")].find(e => e.checkVisibility() && named(e));
		control?.focus();
		return control ? "" : document.body.innerText;
	})(` + strconv.Quote(label) + `)`); missing != "" {
		b.t.Fatalf("the page has no control %q:\n%s", label, missing)
	}
}

// press works a button or link by keyboard.
func (b *browser) press(label, want string) {
	b.t.Helper()
	b.focus(label)
	b.load(want, chromedp.KeyEvent(kb.Enter))
}

// activate is press for a control that stays on the page.
func (b *browser) activate(label string) {
	b.t.Helper()
	b.focus(label)
	b.do(chromedp.KeyEvent(kb.Enter))
}

func (b *browser) fill(label, text string) {
	b.t.Helper()
	b.focus(label)
	call(b, input.InsertText, input.InsertTextParams{Text: text})
}

// submit fills in a field and presses Enter there.
func (b *browser) submit(label, text, want string) {
	b.t.Helper()
	b.fill(label, text)
	b.load(want, chromedp.KeyEvent(kb.Enter))
}

// authenticator reads the link that the enrolment page has for an app on the same phone.
func (b *browser) authenticator() *rig.Authenticator {
	b.t.Helper()
	return rig.NewAuthenticator(b.t, b.eval(`document.querySelector("a[href^=otpauth]").href`))
}

// scan reads the QR code off the screen, and on a dark page, where it needs a border of its own.
func (b *browser) scan() string {
	b.t.Helper()
	b.wear(look{width: 360, dark: true})
	b.do(chromedp.EmulateViewport(360, 640, chromedp.EmulateScale(2)))
	screen := filepath.Join(b.t.TempDir(), "screen.png")
	must(b.t, os.WriteFile(screen, run(b, chromedp.FullScreenshot(100)), 0o600))
	return strings.TrimSpace(rig.MustRun(b.t, rig.Command("zbarimg", "--quiet", "--raw", "--nodbus", "-Sdisable", "-Sqrcode.enable", screen)))
}

// download follows a link that saves a file of this name, and gives the file's text.
func (b *browser) download(label, name string) string {
	b.t.Helper()
	dir := b.t.TempDir()
	call(b, cdpbrowser.SetDownloadBehavior, cdpbrowser.SetDownloadBehaviorParams{Behavior: "allow", DownloadPath: dir})
	b.activate(label)
	var text []byte
	rig.Eventually(b.t, "the file "+name, func() bool {
		text, _ = os.ReadFile(filepath.Join(dir, name)) // it is not there at first
		return len(text) > 0
	})
	return string(text)
}

func (b *browser) recoveryCodes() []string {
	b.t.Helper()
	return strings.Fields(b.eval(`document.querySelector(".codes").innerText`))
}
