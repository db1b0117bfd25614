package apps

import (
	"strconv"
	"strings"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/browser"
	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// pages describes an app as its user sees it. Elements are given by CSS selectors.
type pages struct {
	// start leads a signed-out browser to the login form.
	start string
	// name and password are the form's fields. A form may have no name.
	name, password string
	// inside is on the page that a signed-in user comes to.
	inside string
	// use does something in the app.
	use func(tab)
	// signOut is the app's own link or button for that.
	signOut string
}

// tab waits for things to turn up, since apps redirect and draw their pages by script.
type tab struct {
	*browser.Browser
	url string
}

func (t tab) visit(path string) {
	t.T.Helper()
	t.leave(`location = ` + strconv.Quote(t.url+path))
}

// leave runs a script that leads to another page.
func (t tab) leave(script string) {
	t.T.Helper()
	t.Eval(`window.left = true, setTimeout(() => ` + script + `), ""`)
	t.Await(`!window.left`)
}

func (t tab) find(selector string) string {
	return `document.querySelector(` + strconv.Quote(selector) + `)`
}

func (t tab) see(selector string) {
	t.T.Helper()
	t.Await(t.find(selector) + `?.checkVisibility()`)
}

func (t tab) read(text string) {
	t.T.Helper()
	t.Await(`document.body.innerText.includes(` + strconv.Quote(text) + `)`)
}

// click also works an item of a menu that is shut.
func (t tab) click(selector string) {
	t.T.Helper()
	t.Await(t.find(selector))
	t.Eval(`setTimeout(() => ` + t.find(selector) + `.click()), ""`)
}

// enter fills a field in one step, since a page may move the focus at any moment.
func (t tab) enter(selector, text string) {
	t.T.Helper()
	t.see(selector)
	t.Eval(`(field => {
		field.focus();
		field.value = ` + strconv.Quote(text) + `;
		field.dispatchEvent(new Event("input", {bubbles: true}));
		return "";
	})(` + t.find(selector) + `)`)
}

func (t tab) pressEnter() {
	t.T.Helper()
	t.Do(chromedp.KeyEvent(kb.Enter))
}

func (t tab) givePassword(p pages) {
	t.T.Helper()
	if p.name != "" {
		t.enter(p.name, "alice")
	}
	t.enter(p.password, right)
	t.pressEnter()
}

func (s *site) testInChromium() {
	// Passkeys are offered at localhost, so the pages are those that users get over HTTPS.
	t := tab{browser.New(s.T), strings.Replace(s.url, "127.0.0.1", "localhost", 1)}
	t.Tolerate("") // the apps' own scripts have faults
	t.AcceptDialogs()
	p := s.pages

	t.visit(p.start)
	t.givePassword(p)
	t.read("Set up two-step sign-in")
	t.Photograph(s.profile + "-enrol")
	t.Press("Use an authenticator app", "Set up your authenticator app")
	authenticator := t.Authenticator()
	t.Submit("6-digit code", authenticator.Code(0), "Save your recovery codes")
	s.codes["alice"] = t.RecoveryCodes()
	t.Activate("I have saved them")
	t.see(p.inside)
	p.use(t)
	t.Photograph(s.profile + "-inside")

	t.click(p.signOut)
	rig.Eventually(s.T, "the sign-in to end", func() bool { return len(s.caddy.Log("logout")) > 0 })
	t.Await(`!` + t.find(p.signOut))
	if t.Eval(`String(`+t.find(p.password)+`)`) == "null" {
		t.visit(p.start)
	}
	t.givePassword(p)
	t.read("Confirm it’s you")
	t.Photograph(s.profile + "-verify")
	t.Fill("Code from", authenticator.Code(1))
	t.pressEnter()
	t.see(p.inside)

	if failures := s.caddy.Log("login_failed"); len(failures) > 0 {
		s.Errorf("a right password was counted: %v", failures)
	}
}
