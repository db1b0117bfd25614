package mfagate

import (
	"fmt"
	"net/url"
	"strconv"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/lang"
)

// driftSteps is how far from now a wrong code is looked for, so that the log can name a clock that is off.
const driftSteps = 20

// totpFactor is an authenticator app (RFC 6238).
type totpFactor struct{}

func (totpFactor) name() string { return account.TOTP }
func (totpFactor) amr() string  { return otpAMR }

func (totpFactor) usable(_ *caller, a *account.Account) bool { return a.TOTP != nil }

func (totpFactor) ask(_ *visit, _ *stepToken, s *screen) {
	s.View.Sources = append(s.View.Sources, lang.T("your authenticator app"))
}

func (totpFactor) spend(v *visit, a *account.Account) (verdict, error) { return v.spendStep(a.TOTP) }

// spendStep records the time step, not the code, so no spelling of a spent code is new.
func (v *visit) spendStep(t *account.Token) (verdict, error) {
	if len(v.form.Code) != t.Digits {
		return otherShape, nil
	}
	codes, err := v.generator(t)
	if err != nil {
		return wrong, err
	}
	present, skew := uint64(v.now/1000/int64(t.Period)), uint64(v.settings.Skew)
	step, found := codes.find(v.form.Code, back(present, skew), present+skew+1)
	if other, near := codes.find(v.form.Code, back(present, driftSteps), present+driftSteps+1); near && !found {
		v.cause = driftError((int(other) - int(present)) * t.Period)
	}
	switch {
	case !found:
		return wrong, nil
	case step < t.Next:
		return replayed, nil
	}
	t.Next = step + 1
	return right, nil
}

func driftError(seconds int) error {
	if seconds < 0 {
		return fmt.Errorf("clock drift: the code is about %d s behind this server's clock, or was typed late", -seconds)
	}
	return fmt.Errorf("clock drift: the code is about %d s ahead of this server's clock", seconds)
}

func (totpFactor) list(_ *caller, a *account.Account) []method {
	return listToken(account.TOTP, lang.T("Authenticator app"), a.TOTP)
}

func (totpFactor) remove(a *account.Account, _ string) { a.SetToken(account.TOTP, nil) }

func (totpFactor) available(*visit) bool { return true }

func (totpFactor) begin(v *visit, e *enrolment) error {
	// A browser is shown one key until the factors change, so that a key that was scanned survives a reload.
	secret := v.secretFor("totp", strconv.FormatUint(e.Revision, 10))[:20]
	e.Token = &account.Token{Digits: v.settings.Digits, Period: v.settings.Period, Algorithm: v.settings.Algorithm, Added: v.now}
	return e.Token.Seal(v.Ring, v.id, secret)
}

func (totpFactor) offer(v *visit, t *stepToken, s *screen) error {
	token := t.Pending.Token
	codes, err := v.generator(token)
	if err != nil {
		return err
	}
	// The library's own URL turns "R&D" into "R", and a colon would split the label.
	escape := func(text string) string {
		return strings.ReplaceAll(url.QueryEscape(strings.ReplaceAll(text, ":", "_")), "+", "%20")
	}
	issuer := escape(v.issuer())
	s.Secret = codes.secret
	s.OTPAuthURL = fmt.Sprintf("otpauth://totp/%s:%s?secret=%s&issuer=%s&algorithm=%s&digits=%d&period=%d",
		issuer, escape(v.User), codes.secret, issuer, token.Algorithm, token.Digits, token.Period)
	s.QR, err = qrPNG(s.OTPAuthURL)
	s.page, s.View.Title, s.View.Digits = "totp", lang.T("Set up your authenticator app"), token.Digits
	s.Hint = "Add the secret to an authenticator, then POST step_token and its code to ?authguard=confirm."
	return err
}

func (totpFactor) finish(v *visit, a *account.Account) (verdict, error) {
	token := *v.token.Pending.Token
	got, err := v.spendStep(&token)
	if got != right {
		return got, err
	}
	v.endSessionsOf(a, account.TOTP)
	a.SetToken(account.TOTP, &token)
	return right, a.Reseal(v.Ring) // the secret may have changed since the enrolment began
}
