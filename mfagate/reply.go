package mfagate

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"html/template"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/lang"
	"github.com/caddyauthguard/caddy-authguard/internal/page"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// screen is one answer of the gate, which is sent as a page or as JSON.
type screen struct {
	body
	View view

	status int // zero for 200
	page   string
	// redirect sends a browser on to the guarded URL instead of a page.
	redirect bool
	visit    *visit
}

// body is the JSON of an answer.
type body struct {
	Error             string          `json:"error,omitempty"`
	Message           lang.Text       `json:"message,omitempty"`
	Remaining         *int            `json:"remaining,omitempty"`
	Until             time.Time       `json:"until,omitzero"`
	StepToken         string          `json:"step_token,omitempty"`
	ExpiresIn         int64           `json:"expires_in,omitempty"`
	Factors           []string        `json:"factors,omitzero"`
	Methods           []method        `json:"methods,omitzero"`
	RecoveryCodesLeft *int            `json:"recovery_codes_left,omitempty"`
	Browsers          []browserRow    `json:"browsers,omitzero"`
	NoticeAddress     string          `json:"notice_address,omitempty"`
	Secret            string          `json:"secret,omitempty"`
	OTPAuthURL        string          `json:"otpauth_url,omitempty"`
	QR                []byte          `json:"qr_png,omitempty"`
	PasskeyOptions    *passkeyOptions `json:"passkey_options,omitempty"`
	AMR               []string        `json:"amr,omitempty"`
	RecoveryCodes     []string        `json:"recovery_codes,omitzero"`
	Hint              string          `json:"hint,omitempty"`
}

// view is what only a page shows.
type view struct {
	Title, Problem, Done, Purpose lang.Text
	// NoPasskey says why the user's passkey is not offered.
	NoPasskey lang.Text
	// Action is what the page's form posts to. The others go with it.
	Action, Then, Factor, Key, NewAddress string
	// Sources are where a typed code may come from.
	Sources []lang.Text
	Addable []string
	Address string
	Digits  int

	Mailed, Recovery, Password, Invite, Enrolled, Optional, Locked bool
	// Unsent means that the user had posted a form to the app. Mails means that there is a mail server.
	Unsent, Mails bool
	// Remember offers to remember the browser, and Ticked keeps the user's choice. Remembered means that it is.
	Remember, Ticked, Remembered bool
}

func (s *screen) carry(v *visit, t *stepToken) {
	s.StepToken, s.ExpiresIn = t.text, t.Expires-v.now/1000
}

// The methods from here to failed are for the templates.

func (s *screen) User() string               { return s.visit.User }
func (s *screen) Issuer() string             { return s.visit.issuer() }
func (s *screen) Link(action string) string  { return s.visit.link(action) }
func (s *screen) CanAdd(factor string) bool  { return slices.Contains(s.View.Addable, factor) }
func (s *screen) Has(factor string) bool     { return slices.Contains(s.Factors, factor) }
func (s *screen) Source() lang.Text          { return lang.Or(s.View.Sources...) }
func (s *screen) Time(t time.Time) lang.Text { return lang.Time(t) }
func (s *screen) Date(t time.Time) lang.Text { return lang.Date(t) }
func (s *screen) GroupedSecret() string      { return account.Grouped(s.Secret, " ") }
func (s *screen) CodesLeft() int             { return *s.RecoveryCodesLeft }

// PageTitle names an error, since a screen reader always reads the title, but not always an alert that the page came with.
func (s *screen) PageTitle() lang.Text {
	title := lang.Join(s.View.Title, lang.Plain("· "+s.Issuer()))
	if s.View.Problem != nil {
		return lang.T("Error: %s", title)
	}
	return title
}

// AppLink and QRLink are marked safe because we built them, from escaped parts.
func (s *screen) AppLink() template.URL { return template.URL(s.OTPAuthURL) }
func (s *screen) QRLink() template.URL {
	return template.URL("data:image/png;base64," + base64.StdEncoding.EncodeToString(s.QR))
}

// passkeyButton asks the browser for one call. Domain is set for keys that are not the first choice.
type passkeyButton struct{ Options, Domain string }

func (s *screen) PasskeyButtons() ([]passkeyButton, error) {
	first, err := json.Marshal(passkeyOptions{Create: s.PasskeyOptions.Create, Get: s.PasskeyOptions.Get})
	buttons := []passkeyButton{{Options: string(first)}}
	for _, get := range s.PasskeyOptions.GetOthers {
		other, failed := json.Marshal(passkeyOptions{Get: get})
		buttons, err = append(buttons, passkeyButton{string(other), get.RelyingPartyID}), cmp.Or(err, failed)
	}
	return buttons, err
}

// failed audits an error and gives the screen for it.
func (v *visit) failed(err error) *screen {
	var p *problem
	if !errors.As(err, &p) {
		if !errors.Is(err, context.Canceled) || v.r.Context().Err() == nil { // a client that hangs up is no fault of the store
			entry := v.entry(audit.StoreFailed)
			entry.Err = err
			v.Log.Fold(entry)
		}
		p = errStore()
	}
	waits := p.status == http.StatusTooManyRequests && p.until != limiter.Never
	if p.refusal != "" {
		entry := v.entry(audit.AttemptRefused)
		entry.Reason, entry.Rule, entry.Until, entry.Err = p.refusal, p.rule, audit.Instant(p.until), p.cause
		if waits {
			entry.RetryAfter = limiter.Wait(v.now, p.until)
		}
		v.Log.Fold(entry)
	}
	if waits {
		v.w.Header().Set("Retry-After", strconv.FormatInt(page.Seconds(limiter.Wait(v.now, p.until)), 10))
	}
	if v.Opaque && p.hidden {
		v.Delay.Wait(v.r.Context(), v.began.Add(v.Floor))
		p = errOpaque()
	}

	s := &screen{page: "problem", View: view{Title: p.title}}
	if !page.Wanted(v.r) {
		s.body = body{Error: p.code, Message: p.message, Hint: p.hint, Remaining: p.remaining, Until: audit.Instant(p.until)}
	} else if p.title == nil && v.form != nil {
		if s, err = v.formAgain(); err != nil {
			return v.failed(err)
		}
	}
	if s.View.Title == nil {
		s.View.Title = lang.T("That did not work")
	}
	s.status, s.View.Problem = p.status, p.message
	return s
}

func (v *visit) send(s *screen) {
	h, status := v.w.Header(), cmp.Or(s.status, http.StatusOK)
	switch {
	case !page.Wanted(v.r):
		neverCache(v.w)
		h.Set("Content-Type", "application/json")
		h.Set("X-Content-Type-Options", "nosniff")
		v.w.WriteHeader(status)
		_ = json.NewEncoder(v.w).Encode(s.body) // fails only if the client has gone
	case s.redirect:
		neverCache(v.w)
		h.Set("Location", v.link(s.View.Then))
		v.w.WriteHeader(http.StatusSeeOther)
	default:
		if s.StepToken != "" {
			v.markBrowser()
		}
		s.visit = v
		v.pages.Send(v.w, v.r, status, s.page, s)
	}
}

// neverCache holds also where the site sets a Cache-Control of its own on every answer.
func neverCache(w http.ResponseWriter) {
	set := func(h http.Header) { h.Set("Cache-Control", "no-store") }
	set(w.Header())
	page.AfterSiteHeaders(w, set)
}
