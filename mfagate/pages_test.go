package mfagate

import (
	"crypto/sha256"
	"encoding/base64"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/net/html"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const hostile = `"'><script>alert(1)</script><x-evil onclick=x>`

var localLink = regexp.MustCompile(`^(/$|/[^/\\]|data:|otpauth:|$)`)

// tab is a page in a browser, checked for what every page must be.
type tab struct {
	*reply
	c    *client
	root *html.Node
}

func attr(n *html.Node, name string) string {
	if i := slices.IndexFunc(n.Attr, func(a html.Attribute) bool { return a.Key == name }); i >= 0 {
		return n.Attr[i].Val
	}
	return ""
}

func (c *client) open(action string) *tab {
	c.Helper()
	c.browser = true
	return c.show(c.get(action))
}

func (c *client) show(r *reply) *tab {
	c.Helper()
	root, err := html.Parse(strings.NewReader(r.text))
	must(c, err)
	if r.status == http.StatusSeeOther {
		return &tab{r, c, root}
	}
	same(c, "type", r.header.Get("Content-Type"), "text/html; charset=utf-8")
	same(c, "caching", r.header.Get("Cache-Control"), "no-store")
	same(c, "a template's mishap", slices.ContainsFunc([]string{"ZgotmplZ", "no value", "&lt;nil", "%!"}, func(s string) bool { return strings.Contains(r.text, s) }), false)
	ids, wanted := map[string]bool{}, []string{}
	for n := range root.Descendants() {
		if n.Type != html.ElementNode {
			continue
		}
		same(c, "injected", n.Data == "x-evil" || attr(n, "onclick") != "", false)
		if n.Data == "script" || n.Data == "style" {
			sum := sha256.Sum256([]byte(n.FirstChild.Data))
			same(c, "the policy allows the "+n.Data, strings.Contains(r.header.Get("Content-Security-Policy"), base64.StdEncoding.EncodeToString(sum[:])), true)
		}
		for _, name := range []string{"href", "src", "action", "formaction"} {
			same(c, name+" "+attr(n, name), localLink.MatchString(attr(n, name)), true)
		}
		if id := attr(n, "id"); id != "" {
			same(c, "id "+id+" twice", ids[id], false)
			ids[id] = true
		}
		wanted = append(wanted, strings.Fields(attr(n, "for")+" "+attr(n, "aria-describedby"))...)
	}
	for _, id := range wanted {
		same(c, "has "+id, ids[id], true)
	}
	return &tab{r, c, root}
}

func (p *tab) titled(status int, title string, texts ...string) *tab {
	p.c.Helper()
	p.is(status, "").says(texts...)
	same(p.c, "heading", p.find(`<h1>(.*)</h1>`), title)
	return p
}

// press submits the form of the button whose id, class or text holds which.
func (p *tab) press(which string, typed fields) *tab {
	p.c.Helper()
	for button := range p.root.Descendants() {
		if button.Data != "button" || !strings.Contains(attr(button, "id")+attr(button, "class")+button.FirstChild.Data, which) {
			continue
		}
		form := button
		for form.Data != "form" {
			form = form.Parent
		}
		values := url.Values{attr(button, "name"): {attr(button, "value")}}
		for input := range form.Descendants() {
			if input.Data == "input" {
				values.Set(attr(input, "name"), attr(input, "value"))
			}
		}
		for name, value := range typed {
			same(p.c, "the form has "+name, values.Has(name), true)
			values.Set(name, value)
		}
		target := attr(button, "formaction")
		if target == "" {
			target = attr(form, "action")
		}
		at := *p.c
		at.path = target
		return p.c.show(at.do(at.request(http.MethodPost, "", values.Encode())))
	}
	p.c.Fatalf("no button %q in: %s", which, p.find(`(?s)<main>(.*)`))
	return nil
}

func (p *tab) secret() string { return strings.ReplaceAll(p.find(`class="key"[^>]*>([^<]*)`), " ", "") }

const (
	askTitle     = "Confirm it’s you"
	chooseTitle  = "Set up two-step sign-in"
	appTitle     = "Set up your authenticator app"
	codesTitle   = "Save your recovery codes"
	accountTitle = "Two-step sign-in"
)

func TestPagesFromEnrolmentToRemovalWithHostileNames(t *testing.T) {
	c := start(t)
	c.user, c.gate.Issuer, c.path = hostile, hostile, "/"+url.PathEscape(hostile)+"?q="+strings.ReplaceAll(hostile, " ", "+")
	p := c.open("").titled(403, chooseTitle, "&lt;script&gt;").press("add-totp", nil).titled(200, appTitle, "data:image/png")
	secret := p.secret()
	p = p.press("Finish", fields{"code": "1"}).titled(403, appTitle, "4 tries left")
	p = p.press("Finish", nil).titled(400, appTitle, "Enter a code")
	same(t, "secret after a wrong code", p.secret(), secret)
	recovery := p.press("Finish", fields{"code": c.codeOf(secret, 0)}).titled(200, codesTitle).find(`<li>(.*)</li>`)
	c.in(otpAMR)

	c.open("logout").titled(200, "Sign out?").press("Sign out", nil).titled(200, "You are signed out")
	p = c.open("account").titled(403, askTitle, `autocomplete="one-time-code"`).press("main", fields{"code": miss}).titled(403, askTitle, "not right")
	p = p.press("Use this code", fields{"code": recovery})
	same(t, "back to the account page", strings.HasSuffix(p.is(303, "").header.Get("Location"), "&authguard=account"), true)

	p = c.open("account").titled(200, accountTitle, "You have 9 left").press("renew", nil).titled(200, askTitle, "replace your old ones")
	p.press("main", nil).titled(400, askTitle, "Enter a code").press("main", fields{"code": c.freshOf(secret)}).titled(200, codesTitle)

	a := c.newAuthenticator()
	p = c.open("account").press("add-passkey", nil).titled(200, askTitle).press("main", fields{"code": c.freshOf(secret)}).titled(200, "Add a passkey")
	p = p.press("passkey", fields{"passkey": "{}"}).titled(403, "Add a passkey", "not accepted")
	p = p.press("passkey", a.create(p.reply).with("name", hostile)).titled(200, accountTitle, "It has been added")

	p = p.press("remove-totp", nil).titled(200, askTitle, "remove “\u2068Authenticator app\u2069”")
	p = p.press("passkey", a.get(p.reply)).titled(200, accountTitle, "It has been removed")
	p.press("sign-out-everywhere", nil).titled(200, "You are signed out")
	p = c.open("").titled(403, askTitle, "needs JavaScript")
	p.press("passkey", a.get(p.reply)).is(303, "")
	p = c.open("account").press("remove-passkey", nil).titled(200, askTitle)
	p.press("passkey", a.get(p.reply)).titled(200, chooseTitle, "It has been removed")
}

func TestPagesWithMailedCodes(t *testing.T) {
	c, server := startWithMail(t)
	p := c.open("").titled(403, askTitle, "a…@example.com").press("email", nil).titled(200, askTitle, "We sent a code", "Code from the email")
	p = p.press("email", nil).titled(429, askTitle, "30 seconds")
	p = p.press("main", fields{"code": "1"}).titled(403, askTitle, "Code from the email")
	p.press("main", fields{"code": lastCode(server)}).is(303, "")

	c.wait(mailGap)
	p = c.open("account").titled(200, accountTitle, "Email to alice@example.com").press("add-totp", nil).press("email", nil).titled(200, askTitle, "Before you add")
	p.press("main", fields{"code": lastCode(server)}).titled(200, appTitle)

	server.Stop()
	c.wait(mailGap)
	c.stranger().open("").press("email", nil).titled(503, askTitle, "could not send")
}

func TestPagesThatAskForMore(t *testing.T) {
	c := start(t)
	c.gate.Reauth, c.invited, c.gate.rules.Optional = reauthServer(t), true, true
	c.edit("alice", func(a *account.Account) { a.Invite = account.Code{Hash: a.InviteHash("abc"), Expires: limiter.Never} })
	p := c.open("account").titled(200, chooseTitle, "Not now")
	p = p.press("add-totp", fields{"invite": "x", "password": "right"}).titled(403, chooseTitle, "invitation code is not right")
	p = p.press("add-totp", fields{"invite": "abc", "password": "x"}).titled(403, chooseTitle, "password is not right")
	p = p.press("add-totp", fields{"invite": "abc", "password": "right"})
	secret := p.secret()
	p.press("Finish", fields{"code": c.codeOf(secret, 0)}).titled(200, codesTitle)

	c.at(c.world.gate(account.HOTP)).open("").titled(403, "Add a way to sign in", "cannot set up yourself")
	c.at(c.world.gate(account.Passkey)).open("").titled(403, "Add a way to sign in").press("add-passkey", nil).titled(200, askTitle)
	p = c.open("account").press("remove-totp", nil)
	c.wait(stepLife)
	p = p.press("main", nil).titled(403, askTitle, "open too long", "about to remove")
	p.press("main", fields{"code": c.freshOf(secret), "password": "right"}).titled(200, chooseTitle)
}

// Whatever is posted in whatever state, the answer is a sound page.
func TestEveryActionInEveryStateGivesAPage(t *testing.T) {
	for name, prepare := range map[string]func(c *client){
		"new":       func(c *client) { c.address = "" },
		"mail only": func(*client) {},
		"enrolled":  func(c *client) { c.stranger().signIn().addPasskey(fields{"code": c.fresh()}, "") },
		"signed in": func(c *client) { c.signIn().importHOTP("alice") },
		"locked":    func(c *client) { c.signIn().lock() },
		"suspended": func(c *client) {
			c.signIn().edit("alice", func(a *account.Account) { a.SuspendedUntil = limiter.Never })
		},
		"no factor works here": func(c *client) {
			c.address = ""
			c.edit("alice", func(a *account.Account) { a.Passkeys = []account.Key{{Domain: "other.example"}} })
		},
	} {
		t.Run(name, func(t *testing.T) {
			c, _ := startWithMail(t)
			token := c.token()
			prepare(c)
			before := c.account("alice")
			c.browser = true
			for _, c.gate.Opaque = range []bool{false, true} {
				c.open("account")
				c.open("made-up").is(map[bool]int{true: 403, false: 400}[name == "suspended" && !c.gate.Opaque], "")
				for _, action := range postActions {
					for _, f := range []fields{{}, {"step_token": "x"}, {"code": miss, "then": action}, {"factor": "x", "then": hostile}} {
						if f["step_token"] == "" {
							f["step_token"] = token
						}
						same(t, action+" fails", c.show(c.fork().post(action, f)).status >= 500, false)
						if before != nil {
							c.edit("alice", func(a *account.Account) { *a = *before.Clone() })
						}
					}
				}
			}
		})
	}
}
