package check

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"strings"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/trial"
)

const (
	patience     = 30 * time.Second
	maxPage      = 1 << 20
	maxRedirects = 5
)

// The ways to send a login.
const (
	AsBasic = "basic"
	AsForm  = "form"
	AsJSON  = "json"
)

// visit is one fresh browser at the site. It never leaves the site's origin.
type visit struct {
	Login
	admin  Admin
	client *http.Client
	// known has the forms that the site's throttles read.
	known []Form
}

func newVisit(admin Admin, l Login) *visit {
	jar, _ := cookiejar.New(nil) // never fails
	stay := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &visit{Login: l, admin: admin, client: &http.Client{Jar: jar, Timeout: patience, CheckRedirect: stay}}
}

type page struct {
	url    *url.URL
	status int
	header http.Header
	body   []byte
	seen   Seen
}

// do gives every request a ticket, since a throttle may count even the look at a page.
func (v *visit) do(r *http.Request) (*page, error) {
	pass, err := v.admin.Pass(v.URL.Host)
	if err != nil {
		return nil, err
	}
	r.Header.Set(trial.Header, pass.Ticket)
	v.known = pass.Logins
	p, err := v.fetch(r)
	seen, collectErr := v.admin.Collect(pass.Ticket) // which also voids it
	if err = cmp.Or(err, collectErr); err != nil {
		return nil, err
	}
	p.seen = *seen
	return p, nil
}

func (v *visit) fetch(r *http.Request) (*page, error) {
	answer, err := v.client.Do(r)
	if err != nil {
		return nil, err
	}
	defer func() { _ = answer.Body.Close() }() // only read from
	body, err := io.ReadAll(io.LimitReader(answer.Body, maxPage))
	return &page{url: r.URL, status: answer.StatusCode, header: answer.Header, body: body}, err
}

func (v *visit) isOwn(u *url.URL) bool {
	return u.Scheme == v.URL.Scheme && strings.EqualFold(u.Host, v.URL.Host)
}

// get follows redirects within the site.
func (v *visit) get(u *url.URL) (p *page, err error) {
	for range maxRedirects {
		if p, err = v.do(&http.Request{Method: http.MethodGet, URL: u, Header: http.Header{"Accept": {"*/*"}}}); err != nil {
			return nil, err
		}
		next, _ := u.Parse(p.header.Get("Location")) // nil is no redirect
		if next == nil || p.status/100 != 3 || !v.isOwn(next) {
			break
		}
		u = next
	}
	return p, nil
}

// plan is how to send the login.
type plan struct {
	as string
	// from is the page that the form is on, and to where it goes.
	from, to *url.URL
	pageForm
}

// plan looks at the URL as a visitor would. If that shows no login, it goes by what the site's throttles know.
func (v *visit) plan() (*plan, error) {
	p, err := v.get(v.URL)
	if err != nil {
		return nil, err
	}
	if next, _ := p.url.Parse(p.header.Get("Location")); next != nil && v.URL.Scheme == "http" && next.Scheme == "https" && strings.EqualFold(next.Hostname(), v.URL.Hostname()) {
		return nil, fmt.Errorf("%s redirects to HTTPS, so no password was sent in the clear; check %s instead", v.URL, next)
	}
	asksBasic := p.status == http.StatusUnauthorized && strings.Contains(strings.ToLower(strings.Join(p.header.Values("Www-Authenticate"), " ")), "basic")
	if asksBasic && (v.As == "" || v.As == AsBasic) {
		return &plan{as: AsBasic, to: p.url}, nil
	} else if v.As == AsBasic {
		return &plan{as: AsBasic, to: v.URL}, nil
	}
	form, at, hint := findForm(bytes.NewReader(p.body)), v.URL, hintFor(v.known, v.URL.Path)
	if form == nil && strings.Trim(at.Path, "/") == "" && strings.HasPrefix(hint.Path, "/") {
		at = at.ResolveReference(&url.URL{Path: hint.Path})
		if p, err = v.get(at); err != nil {
			return nil, err
		}
		form = findForm(bytes.NewReader(p.body))
	}
	found := &plan{as: cmp.Or(v.As, AsForm), from: at, to: at}
	switch {
	case form != nil:
		found.from, found.pageForm = p.url, *form
		if found.to, err = p.url.Parse(form.Path); err != nil || !v.isOwn(found.to) {
			return nil, fmt.Errorf("the form at %s sends its password to %q, which is not this site; check that URL instead", p.url, form.Path)
		}
	case len(v.known) == 0 && v.As+v.UserField == "":
		return nil, fmt.Errorf("%s answers %d, with no Basic challenge and no login form. Give the URL of the login page, "+
			"or say how to log in with --as and --user-field", p.url, p.status)
	default:
		found.values = url.Values{}
		found.UserField, found.PasswordField = hint.UserField, cmp.Or(hint.PasswordField, "password")
	}
	found.UserField, found.PasswordField = cmp.Or(v.UserField, found.UserField), cmp.Or(v.PasswordField, found.PasswordField)
	return found, nil
}

func hintFor(known []Form, path string) Form {
	for _, form := range known {
		if form.Path != "" && strings.HasPrefix(path, form.Path) {
			return form
		}
	}
	if len(known) > 0 {
		return known[0]
	}
	return Form{}
}

func (p *plan) String() string {
	if p.as == AsBasic {
		return "GET " + p.to.RequestURI() + " with Basic credentials"
	}
	fields := "the name in " + p.UserField + " and the password in " + p.PasswordField
	if p.UserField == "" {
		fields = "no name, and the password in " + p.PasswordField
	}
	return fmt.Sprintf("POST %s as %s, with %s", p.to.RequestURI(), p.as, fields)
}

func (v *visit) send(p *plan, password string) (*page, error) {
	if p.as == AsBasic {
		r := &http.Request{Method: http.MethodGet, URL: p.to, Header: http.Header{"Accept": {"*/*"}}}
		r.SetBasicAuth(v.User, password)
		return v.do(r)
	}
	if p.UserField != "" {
		p.values.Set(p.UserField, v.User)
	}
	p.values.Set(p.PasswordField, password)
	for name, value := range v.Fields {
		p.values.Set(name, value)
	}
	body, contentType, accept := []byte(p.values.Encode()), "application/x-www-form-urlencoded", "text/html, */*"
	if p.as == AsJSON {
		object := map[string]string{}
		for name := range p.values {
			object[name] = p.values.Get(name)
		}
		body, _ = json.Marshal(object) // strings always encode
		contentType, accept = "application/json", "application/json"
	}
	r, err := http.NewRequest(http.MethodPost, p.to.String(), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	r.Header = http.Header{
		"Content-Type": {contentType}, "Accept": {accept},
		"Origin": {p.to.Scheme + "://" + p.to.Host}, "Referer": {p.from.String()},
	}
	return v.do(r)
}

// meetsGate reports whether a gate now waits for this browser's second step.
func (v *visit) meetsGate(p *plan, answer *page) (bool, error) {
	if p.as != AsBasic {
		account := *p.to
		account.RawQuery = "authguard=account"
		var err error
		if answer, err = v.get(&account); err != nil {
			return false, err
		}
	}
	var challenge struct {
		StepToken string `json:"step_token"`
	}
	return json.Unmarshal(answer.body, &challenge) == nil && challenge.StepToken != "", nil
}
