package mfagate

import (
	"bytes"
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"html/template"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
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
	Message           string          `json:"message,omitempty"`
	Remaining         *int            `json:"remaining,omitempty"`
	Until             time.Time       `json:"until,omitzero"`
	StepToken         string          `json:"step_token,omitempty"`
	ExpiresIn         int64           `json:"expires_in,omitempty"`
	Factors           []string        `json:"factors,omitzero"`
	Methods           []method        `json:"methods,omitzero"`
	RecoveryCodesLeft *int            `json:"recovery_codes_left,omitempty"`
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
	Title, Problem, Done, Purpose string
	// Action is what the page's form posts to. Then, Factor and Key go with it.
	Action, Then, Factor, Key string
	// Sources are where a typed code may come from.
	Sources []string
	Addable []string
	Address string
	Digits  int

	Mailed, Recovery, Password, Invite, Enrolled, Optional bool
}

func (s *screen) carry(v *visit, t *stepToken) {
	s.StepToken, s.ExpiresIn = t.text, t.Expires-v.now/1000
}

// The methods from here to failed are for the templates.

func (s *screen) User() string              { return s.visit.User }
func (s *screen) Issuer() string            { return s.visit.issuer() }
func (s *screen) Link(action string) string { return linkTo(s.visit.URL, action) }
func (s *screen) CanAdd(factor string) bool { return slices.Contains(s.View.Addable, factor) }
func (s *screen) Has(factor string) bool    { return slices.Contains(s.Factors, factor) }
func (s *screen) Source() string            { return strings.Join(s.View.Sources, " or ") }
func (s *screen) GroupedSecret() string     { return account.Grouped(s.Secret, " ") }
func (s *screen) CodesLeft() int            { return *s.RecoveryCodesLeft }

// AppLink and QRLink are marked safe because we built them, from escaped parts.
func (s *screen) AppLink() template.URL { return template.URL(s.OTPAuthURL) }
func (s *screen) QRLink() template.URL {
	return template.URL("data:image/png;base64," + base64.StdEncoding.EncodeToString(s.QR))
}

func (s *screen) PasskeyJSON() (string, error) {
	text, err := json.Marshal(s.PasskeyOptions)
	return string(text), err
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
	} else if p.title == "" && v.form != nil {
		if s, err = v.formAgain(); err != nil {
			return v.failed(err)
		}
	}
	s.View.Title = cmp.Or(s.View.Title, "That did not work")
	s.status, s.View.Problem = p.status, p.message
	return s
}

func (v *visit) send(s *screen) {
	h, status := v.w.Header(), cmp.Or(s.status, http.StatusOK)
	h.Set("Cache-Control", "no-store")
	switch {
	case !page.Wanted(v.r):
		h.Set("Content-Type", "application/json")
		h.Set("X-Content-Type-Options", "nosniff")
		v.w.WriteHeader(status)
		_ = json.NewEncoder(v.w).Encode(s.body) // fails only if the client has gone
	case s.redirect:
		h.Set("Location", linkTo(v.URL, s.View.Then))
		v.w.WriteHeader(http.StatusSeeOther)
	default:
		var html bytes.Buffer
		s.visit = v
		if err := v.pages.ExecuteTemplate(&html, s.page, s); err != nil {
			http.Error(v.w, "The page could not be made: "+err.Error(), http.StatusInternalServerError)
			return
		}
		v.pages.Write(v.w, status, html.Bytes())
	}
}
