package gate_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"
	"time"

	cdpbrowser "github.com/chromedp/cdproto/browser"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/browser"
	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
	"github.com/caddyauthguard/caddy-authguard/internal/mailer/mailtest"
)

// Each habit has a user of its own, and all share one Caddy and one Chromium.
func TestWhatPeopleDoInABrowser(t *testing.T) {
	t.Parallel()
	b, mail := browser.New(t), mailtest.Start(t, mailtest.Options{})
	w := start(t, "smtp "+mail.URL()+" gate@example.com", `http://localhost:{$PORT}, http://wiki.example.localhost:{$PORT}, http://photos.example.localhost:{$PORT} {
		import password
		@guarded not {
			method POST
			path /saml/acs
		}
		mfa_gate @guarded {
			remember 30d
			totp {
				skew 5
			}
		}
		redir /saml/acs /page.html 303
		respond /save "saved"
		file_server
	}
	http://127.0.0.1:{$PORT} {
		file_server
	}`,
		rig.File("page.html", "<p>The guarded page"),
		rig.File("form.html", `<p>The form<form method="post" action="/save"><button>Save</button></form>`),
		rig.File("offline/index.html", `<p>The offline app<script>navigator.serviceWorker.register("worker.js")</script>`),
		rig.File("offline/worker.js", cacheFirstWorker))
	h := &habits{b, w, w.Expand("http://localhost:{$PORT}")}
	h.reloadAndCopy("alice")
	h.tabsAndDoubleClick("bob")
	h.loseTheSession("carol")
	h.serviceWorker("dave")
	h.rememberAndNotices("erin", mail)
	h.passkeyOnTwoHosts(arabicName)
	same(t, "failures", len(w.Log("mfa_failed")), 0)
}

const cacheFirstWorker = `
addEventListener("install", (e) => e.waitUntil(caches.open("app").then((c) => c.add("./")).then(skipWaiting)));
addEventListener("activate", (e) => e.waitUntil(clients.claim()));
addEventListener("fetch", (e) => e.respondWith(caches.match(e.request).then((hit) => hit ?? fetch(e.request))));`

type habits struct {
	*browser.Browser
	w    *world
	site string
}

// arrive becomes a user who has enrolled elsewhere.
func (h *habits) arrive(user string) *rig.Authenticator {
	h.Become(user, password)
	return enrolAndLeave(h.w.user(user), h.site+"/")
}

func (h *habits) signOut() {
	h.Open(h.site+"/page.html?authguard=logout", "Sign out?")
	h.Press("Sign out", "You are signed out")
}

func (h *habits) await(what, script string) {
	h.T.Helper()
	rig.Eventually(h.T, what, func() bool { return h.Holds(script) })
}

func (h *habits) clipboard() string {
	return browser.Call(h.Browser, runtime.Evaluate, runtime.EvaluateParams{
		Expression: "navigator.clipboard.readText()", AwaitPromise: new(true), ReturnByValue: new(true),
	}).Result.Value.String()
}

func (h *habits) reloadAndCopy(user string) {
	h.Become(user, password)
	browser.Call(h.Browser, cdpbrowser.SetPermission, cdpbrowser.SetPermissionParams{
		Permission: &cdpbrowser.PermissionDescriptor{Name: "clipboard-read"}, Setting: "granted",
	})
	h.Open(h.site+"/page.html?x=1#/reports/7", "Set up two-step sign-in")
	h.Press("Use an authenticator app", "Scan this")
	app := h.Authenticator()
	h.Load("Scan this", chromedp.Reload())
	h.Activate("Copy the key")
	h.Shows("Copied")
	same(h.T, "the copied key", h.clipboard(), fmt.Sprintf("%q", app.Secret))
	h.Submit("6-digit code", app.Code(0), "Save your recovery codes")
	codes := strings.Join(h.RecoveryCodes(), "\n") + "\n"
	h.Load("Save your recovery codes", chromedp.Reload())
	h.Activate("Copy them")
	same(h.T, "the codes, reloaded and copied", h.clipboard(), fmt.Sprintf("%q", codes))
	h.Press("I have saved them", "The guarded page")
	same(h.T, "the address", h.Eval("location.href"), h.site+"/page.html?x=1#/reports/7")
}

// slowLink holds every answer to a POST back for 300 ms.
func (h *habits) slowLink() string {
	target, err := url.Parse(h.w.URL)
	must(h.T, err)
	proxy := httputil.NewSingleHostReverseProxy(target)
	proxy.ModifyResponse = func(r *http.Response) error {
		if r.Request.Method == http.MethodPost {
			time.Sleep(300 * time.Millisecond)
		}
		return nil
	}
	proxy.ErrorHandler = func(http.ResponseWriter, *http.Request, error) {} // the browser gives its first request up
	link := httptest.NewServer(proxy)
	h.T.Cleanup(link.Close)
	return strings.Replace(link.URL, "127.0.0.1", "localhost", 1)
}

func (h *habits) doubleClick(selector, want string) {
	h.T.Helper()
	h.Load(want, chromedp.Evaluate[chromedp.Void](fmt.Sprintf(`{
		const button = document.querySelector(%q);
		button.click();
		setTimeout(() => button.click(), 120);
	}`, selector)))
}

func (h *habits) tabsAndDoubleClick(user string) {
	app, slow := h.arrive(user), h.slowLink()
	tab := h.NewTab()
	tab.SendBasic(user, password)
	tab.Open(h.site+"/page.html", "Confirm it’s you")
	h.Open(slow+"/page.html?x=1#/reports/7", "Confirm it’s you")
	code := app.Code(1)
	h.Fill("Code from", code)
	h.doubleClick("button.main", "The guarded page")
	same(h.T, "the address", h.Eval("location.href"), slow+"/page.html?x=1#/reports/7")
	tab.Submit("Code from", code, "The guarded page")
}

func (h *habits) loseTheSession(user string) {
	app := h.arrive(user)
	h.Open(h.site+"/page.html", "Confirm it’s you")
	h.Submit("Code from", app.Code(1), "The guarded page")

	h.T.Log("an identity provider posts to the path that is left out")
	h.w.WriteFile("provider.html", `<p>The provider<form method="post" action="`+h.site+`/saml/acs"><button>Return</button></form>
		<form method="post" action="`+h.site+`/save"><button>Post elsewhere</button></form>`)
	h.Open(h.w.URL+"/provider.html", "The provider")
	h.Press("Return", "The guarded page")
	h.Open(h.w.URL+"/provider.html", "The provider")
	h.Press("Post elsewhere", "Your form was not sent")
	same(h.T, "warnings", len(h.w.warnings("a form from another site")), 1)

	h.T.Log("neither a link nor the Back button shows the page after signing out")
	h.Open(h.site+"/page.html", "The guarded page")
	h.signOut()
	h.Press("Sign in again", "Confirm it’s you")
	h.Load("Confirm it’s you", chromedp.Evaluate[chromedp.Void]("history.go(-3)"))
	h.Submit("Code from", app.Code(2), "The guarded page")

	h.Open(h.site+"/form.html?draft=1", "The form")
	h.w.operate("suspend", user)
	h.w.operate("resume", user)
	h.Press("Save", "Your form was not sent")
	h.Inspect("form-not-sent")
	h.Submit("Code from", app.Code(3), "The form")
	same(h.T, "the address", h.Eval("location.search"), "?draft=1")
	h.Press("Save", "saved")
}

func (h *habits) serviceWorker(user string) {
	// A worker's requests lack a tab's extra headers, so this browser gives its password at the prompt.
	app, tab := enrolAndLeave(h.w.user(user), h.site+"/"), &habits{browser.New(h.T), h.w, h.site}
	tab.AnswerPrompts(user, password)
	tab.Open(h.site+"/offline/", "Confirm it’s you")
	tab.Submit("Code from", app.Code(1), "The offline app")
	tab.await("the worker", "navigator.serviceWorker.controller != null")
	tab.Eval(`localStorage.draft = window.unsaved = "kept"`)
	behind := tab
	tab = &habits{behind.NewTab(), h.w, h.site}
	tab.AnswerPrompts(user, password)
	tab.Open(h.site+"/offline/", "The offline app")
	behind.Hide()
	behind.await("the first tab to be hidden", "document.hidden")
	h.w.operate("suspend", user)
	h.w.operate("resume", user)
	tab.Eval(`location.reload(), ""`)
	tab.await("the code page", `document.readyState == "complete" && document.querySelector("#code") != null`)
	tab.Submit("Code from", app.Code(2), "The offline app")
	same(h.T, "the app's data", tab.Eval("localStorage.draft"), "kept")
	same(h.T, "unsaved work in the other tab", behind.Eval("String(window.unsaved)"), "kept")
}

func (h *habits) rememberAndNotices(user string, mail *mailtest.Server) {
	app := h.arrive(user)
	h.w.user(user).With("User-Agent", "Mozilla/5.0 (iPhone) Safari/605").Verify(h.site+"/", app.Code(1)).Want(200)
	h.Open(h.site+"/page.html?authguard=account", "Confirm it’s you")
	h.Focus("Do not ask again on this browser")
	h.Do(chromedp.KeyEvent(" "))
	h.Inspect("verify-remember")
	h.Submit("Code from", app.Code(2), "Remembered until")
	h.Submit("Email address", "erin@example.com", "Before we send notices to erin@example.com")
	h.Submit("Code from", app.Code(3), "Confirm your email address")
	h.Inspect("confirm-address")
	h.Submit("Code from the email", strings.Fields(mail.Wait(1)[0].Body)[3], "We write to erin@example.com")
	h.Inspect("account-browsers")
	h.Press("Sign out Safari on iPhone", "That browser has been signed out")

	h.signOut()
	h.Inspect("signed-out-remembered")
	h.Press("Sign in again", "The guarded page")
	h.signOut()
	h.Press("Forget this browser", "You are signed out")
	h.Press("Sign in again", "Confirm it’s you")
}

func (h *habits) passkeyOnTwoHosts(user string) {
	h.Become(user, password)
	h.PlugInAuthenticator()
	h.Open(h.w.Expand("http://wiki.example.localhost:{$PORT}/page.html"), "Set up two-step sign-in")
	h.Press("Use a passkey", "Add a passkey")
	h.Submit("A name", "Laptop", "Save your recovery codes")
	h.Open(h.w.Expand("http://photos.example.localhost:{$PORT}/page.html#album"), "Confirm it’s you")
	h.Press("Use your passkey", "The guarded page")
	same(h.T, "the fragment", h.Eval("location.hash"), "#album")
	h.Open(h.site+"/page.html", "Your passkey was made for example.localhost, and cannot be used on localhost")
	h.Inspect("passkey-elsewhere")
}

func TestTryAgainLeavesALockedPageThatHasAFragment(t *testing.T) {
	t.Parallel()
	b := browser.New(t)
	w := start(t, "", `http://localhost:{$PORT} {
		import password
		mfa_gate {
			lockout user 1 15m
		}
		file_server
	}`, rig.File("page.html", "<p>The guarded page"))
	h := &habits{b, w, w.Expand("http://localhost:{$PORT}")}
	app, place := h.arrive("alice"), h.site+"/page.html?x=1#/reports/7"
	h.Open(place, "Confirm it’s you")
	h.Submit("Code from", "12345", "Your account is locked")
	w.operate("unlock", "alice")
	h.Press("Try again", "Code from")
	h.Submit("Code from", app.Code(1), "The guarded page")
	same(t, "the address", h.Eval("location.href"), place)
}
