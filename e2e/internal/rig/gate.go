package rig

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/pquerna/otp"
	"github.com/pquerna/otp/totp"
)

// Authenticator is what a user holds after enrolling.
//
// A time step passes once, and no earlier one after it. Enrol spends the current step, so with the default
// skew one more TOTP code is good at once: Code(1). Further sign-ins take RecoveryCodes, or a larger skew.
type Authenticator struct {
	Secret, URL   string
	RecoveryCodes []string

	t testing.TB
}

// NewAuthenticator reads an otpauth:// URL.
func NewAuthenticator(t testing.TB, otpauthURL string) *Authenticator {
	t.Helper()
	key, err := otp.NewKeyFromURL(otpauthURL)
	must(t, err)
	return &Authenticator{Secret: key.Secret(), URL: otpauthURL, t: t}
}

// Code gives the TOTP code of so many steps from now.
func (a *Authenticator) Code(steps int) string {
	a.t.Helper()
	key, err := otp.NewKeyFromURL(a.URL)
	must(a.t, err)
	at := time.Now().Add(time.Duration(steps) * time.Duration(key.Period()) * time.Second)
	code, err := totp.GenerateCodeCustom(a.Secret, at, totp.ValidateOpts{Period: uint(key.Period()), Digits: key.Digits(), Algorithm: key.Algorithm()})
	must(a.t, err)
	return code
}

// WrongCode gives a code of the right form from a step that is long past.
func (a *Authenticator) WrongCode() string { return a.Code(-1000) }

// Action gives the address of a gate's action on a guarded path.
func Action(path, action string) string {
	if strings.Contains(path, "?") {
		return path + "&authguard=" + action
	}
	return path + "?authguard=" + action
}

// Act posts names and values as JSON to a gate's action.
func (c *Client) Act(path, action string, pairs ...string) Response {
	c.t.Helper()
	return c.With("Accept", "application/json").PostJSON(Action(path, action), pairs...)
}

// StepToken gets a token from the gate's challenge, so the client must have no session.
func (c *Client) StepToken(path string) string {
	c.t.Helper()
	return c.With("Accept", "application/json").Get(path).Want(http.StatusForbidden, `"step_token"`).JSON().Get("step_token")
}

// Account gives the answer of the account action, which has a step_token for a client with a session.
func (c *Client) Account(path string) Fields {
	c.t.Helper()
	return c.With("Accept", "application/json").Get(Action(path, "account")).Want(http.StatusOK).JSON()
}

// Enrol enrols an authenticator app, which leaves the client with a session.
// The pairs go to the enroll action, as in Enrol("/", "invite", code).
func (c *Client) Enrol(path string, pairs ...string) *Authenticator {
	c.t.Helper()
	offer := c.Act(path, "enroll", append([]string{"step_token", c.StepToken(path)}, pairs...)...).Want(http.StatusOK).JSON()
	a := NewAuthenticator(c.t, offer.Get("otpauth_url"))
	done := c.Act(path, "confirm", "step_token", offer.Get("step_token"), "code", a.Code(0)).Want(http.StatusOK)
	a.RecoveryCodes = done.JSON().List("recovery_codes")
	return a
}

// Verify answers the gate's challenge with a code.
func (c *Client) Verify(path, code string) Response {
	c.t.Helper()
	return c.Act(path, "verify", "step_token", c.StepToken(path), "code", code)
}
