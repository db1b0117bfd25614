// Package browser drives Chromium for end-to-end tests, by what a user sees on the page.
//
// It reaches only loopback: localhost, its subdomains, and 127.0.0.1.
package browser

import (
	"context"
	"encoding/base64"
	"os"
	"path/filepath"
	"regexp"
	"slices"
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

// Browser is a Chromium that fails the test on a script error, a breach of the CSP or a request to elsewhere.
type Browser struct {
	T   *testing.T
	ctx context.Context

	mu                sync.Mutex
	faults, tolerated []string
}

// New starts a Chromium that ends with the test.
func New(t *testing.T, more ...chromedp.ExecAllocatorOption) *Browser {
	t.Helper()
	rig.Need(t, "chromium", "chromium")
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath("chromium"), chromedp.StartTimeout(2*time.Minute), chromedp.DisableGPU, chromedp.NoFirstRun,
		chromedp.Flag("no-sandbox", os.Getuid() == 0),
		chromedp.Flag("disable-background-networking", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("disable-sync", true), chromedp.Flag("disable-quic", true), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP *.localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1"),
	)
	ctx, giveUp := context.WithTimeout(context.Background(), 8*time.Minute)
	ctx, free := chromedp.NewExecAllocator(ctx, append(options, more...)...)
	t.Cleanup(func() {
		free()
		giveUp()
	})
	return newTab(ctx, t)
}

// NewTab opens a tab that shares the cookies. SendBasic, AnswerPrompts and PlugInAuthenticator hold for one tab.
func (b *Browser) NewTab() *Browser {
	b.T.Helper()
	return newTab(b.ctx, b.T)
}

// Hide puts the tab out of view, as when its user turns to another.
func (b *Browser) Hide() {
	b.T.Helper()
	Call(b, emulation.SetFocusEmulationEnabled, emulation.SetFocusEmulationEnabledParams{Enabled: false})
	window := Call(b, cdpbrowser.GetWindowForTarget, cdpbrowser.GetWindowForTargetParams{})
	Call(b, cdpbrowser.SetWindowBounds, cdpbrowser.SetWindowBoundsParams{WindowID: window.WindowID, Bounds: &cdpbrowser.Bounds{WindowState: "minimized"}})
}

// Tolerate keeps faults that contain one of these texts from failing the test; "" stands for all. A real app has its own.
func (b *Browser) Tolerate(texts ...string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.tolerated = append(b.tolerated, texts...)
}

func newTab(ctx context.Context, t *testing.T) *Browser {
	t.Helper()
	ctx, quit := chromedp.NewContext(ctx)
	b := &Browser{T: t, ctx: ctx}
	t.Cleanup(func() {
		quit()
		b.mu.Lock()
		defer b.mu.Unlock()
		for _, fault := range b.faults {
			if !slices.ContainsFunc(b.tolerated, func(text string) bool { return strings.Contains(fault, text) }) {
				t.Error(fault)
			}
		}
	})
	b.Do()
	must(t, chromedp.Listen(ctx, b.watch))
	Call(b, emulation.SetFocusEmulationEnabled, emulation.SetFocusEmulationEnabledParams{Enabled: true})
	return b
}

var local = regexp.MustCompile(`^(data:|blob:|https?://(([\w-]+\.)*localhost|127\.0\.0\.1):)`)

func (b *Browser) watch(event any) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch e := event.(type) {
	case *network.EventRequestWillBeSent:
		if !local.MatchString(e.Request.URL) {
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

func (b *Browser) Do(steps ...chromedp.Action[chromedp.Void]) {
	b.T.Helper()
	must(b.T, chromedp.Do(b.ctx, steps...))
}

func Run[T any](b *Browser, action chromedp.Action[T]) T {
	b.T.Helper()
	result, err := chromedp.Run(b.ctx, action)
	must(b.T, err)
	return result
}

func Call[P, R any](b *Browser, command cdp.Command[P, R], params P) R {
	b.T.Helper()
	result, err := chromedp.Call(b.ctx, command, params)
	must(b.T, err)
	return result
}

// Eval gives the text that a script yields.
func (b *Browser) Eval(script string) string {
	b.T.Helper()
	return Run(b, chromedp.Evaluate[string](script))
}

// AnswerPrompts types a name and password into the browser's own prompt, whenever it comes.
func (b *Browser) AnswerPrompts(user, password string) {
	b.T.Helper()
	b.onPrompt(&fetch.AuthChallengeResponse{Response: "ProvideCredentials", Username: user, Password: password})
}

func (b *Browser) CancelPrompts() {
	b.T.Helper()
	b.onPrompt(&fetch.AuthChallengeResponse{Response: "CancelAuth"})
}

func (b *Browser) onPrompt(answer *fetch.AuthChallengeResponse) {
	b.T.Helper()
	// An error here shows as a page that does not load.
	must(b.T, chromedp.Listen(b.ctx, func(event any) {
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
	Call(b, fetch.Enable, fetch.EnableParams{HandleAuthRequests: new(true)})
}

// Become drops all cookies and sends these credentials from now on, which a prompt would let us choose just once.
func (b *Browser) Become(user, password string) {
	b.T.Helper()
	Call(b, network.ClearBrowserCookies, cdp.Empty{})
	b.SendBasic(user, password)
}

// SendBasic sends these credentials from now on.
func (b *Browser) SendBasic(user, password string) {
	b.T.Helper()
	credentials := "Basic " + base64.StdEncoding.EncodeToString([]byte(user+":"+password))
	Call(b, network.SetExtraHTTPHeaders, network.SetExtraHTTPHeadersParams{Headers: network.Headers{"Authorization": credentials}})
}

func (b *Browser) PlugInAuthenticator() webauthn.AuthenticatorID {
	b.T.Helper()
	Call(b, webauthn.Enable, webauthn.EnableParams{})
	return Call(b, webauthn.AddVirtualAuthenticator, webauthn.AddVirtualAuthenticatorParams{Options: &webauthn.VirtualAuthenticatorOptions{
		Protocol: webauthn.AuthenticatorProtocolCtap2, Transport: webauthn.AuthenticatorTransportInternal,
		HasResidentKey: true, HasUserVerification: true, IsUserVerified: true, AutomaticPresenceSimulation: true,
	}}).AuthenticatorID
}

// Load does something that leads to another page, and wants a text on that page.
func (b *Browser) Load(want string, step chromedp.Action[chromedp.Void]) {
	b.T.Helper()
	b.Eval(`window.left = "yes"`)
	b.Do(step)
	rig.Eventually(b.T, "the page with "+want, func() bool {
		// This fails while one page gives way to the next.
		loaded, err := chromedp.Run(b.ctx, chromedp.Evaluate[bool](`!window.left && document.readyState == "complete"`))
		return err == nil && loaded
	})
	b.Shows(want)
}

func (b *Browser) Shows(want string) {
	b.T.Helper()
	if text := b.Eval(`document.body.innerText`); !strings.Contains(text, want) {
		b.T.Fatalf("the page lacks %q:\n%s", want, text)
	}
}

func (b *Browser) Open(url, want string) {
	b.T.Helper()
	b.Load(want, chromedp.Navigate(url))
}

// Focus goes to the visible control with this text or label, as its user would find it.
func (b *Browser) Focus(label string) {
	b.T.Helper()
	if missing := b.Eval(`(label => {
		const named = e => (e.ariaLabel ?? e.labels?.[0]?.innerText ?? e.innerText).includes(label);
		const control = [...document.querySelectorAll("a, button, input, summary")].find(e => e.checkVisibility() && named(e));
		control?.focus();
		return control ? "" : document.body.innerText;
	})(` + strconv.Quote(label) + `)`); missing != "" {
		b.T.Fatalf("the page has no control %q:\n%s", label, missing)
	}
}

// Press works a button or link by keyboard.
func (b *Browser) Press(label, want string) {
	b.T.Helper()
	b.Focus(label)
	b.Load(want, chromedp.KeyEvent(kb.Enter))
}

// Activate is press for a control that stays on the page.
func (b *Browser) Activate(label string) {
	b.T.Helper()
	b.Focus(label)
	b.Do(chromedp.KeyEvent(kb.Enter))
}

func (b *Browser) Fill(label, text string) {
	b.T.Helper()
	b.Focus(label)
	Call(b, input.InsertText, input.InsertTextParams{Text: text})
}

// Submit fills in a field and presses Enter there.
func (b *Browser) Submit(label, text, want string) {
	b.T.Helper()
	b.Fill(label, text)
	b.Load(want, chromedp.KeyEvent(kb.Enter))
}

// Authenticator reads the link that the enrolment page has for an app on the same phone.
func (b *Browser) Authenticator() *rig.Authenticator {
	b.T.Helper()
	return rig.NewAuthenticator(b.T, b.Eval(`document.querySelector("a[href^=otpauth]").href`))
}

// Scan reads the QR code off the screen, and on a dark page, where it needs a border of its own.
func (b *Browser) Scan() string {
	b.T.Helper()
	b.Wear(Look{Width: 360, Dark: true})
	b.Do(chromedp.EmulateViewport(360, 640, chromedp.EmulateScale(2)))
	screen := filepath.Join(b.T.TempDir(), "screen.png")
	must(b.T, os.WriteFile(screen, Run(b, chromedp.FullScreenshot(100)), 0o600))
	return strings.TrimSpace(rig.MustRun(b.T, rig.Command("zbarimg", "--quiet", "--raw", "--nodbus", "-Sdisable", "-Sqrcode.enable", screen)))
}

// Download follows a link that saves a file of this name, and gives the file's text.
func (b *Browser) Download(label, name string) string {
	b.T.Helper()
	dir := b.T.TempDir()
	Call(b, cdpbrowser.SetDownloadBehavior, cdpbrowser.SetDownloadBehaviorParams{Behavior: "allow", DownloadPath: dir})
	b.Activate(label)
	var text []byte
	rig.Eventually(b.T, "the file "+name, func() bool {
		text, _ = os.ReadFile(filepath.Join(dir, name)) // it is not there at first
		return len(text) > 0
	})
	return string(text)
}

func (b *Browser) RecoveryCodes() []string {
	b.T.Helper()
	return strings.Fields(b.Eval(`document.querySelector(".codes").innerText`))
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Holds reports whether a script yields true. It is false while one page gives way to the next.
func (b *Browser) Holds(script string) bool {
	holds, err := chromedp.Run(b.ctx, chromedp.Evaluate[bool](script))
	return err == nil && holds
}
