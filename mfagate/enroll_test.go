package mfagate

import (
	"bytes"
	"context"
	"encoding/base32"
	"encoding/json"
	"fmt"
	"image"
	"image/color"
	"image/png"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/boombuler/barcode/qr"
	"github.com/pquerna/otp"
	"github.com/pquerna/otp/totp"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
)

func TestEnrolSelf(t *testing.T) {
	c := start(t)
	first := c.get("").denied("enroll_required").says("?authguard=enroll")
	same(t, "offered", fmt.Sprint(first.Factors, first.ExpiresIn), "[passkey totp] 300")
	offer := c.post("enroll", fields{"step_token": first.StepToken}).ok()
	same(t, "expires_in", offer.ExpiresIn, 900)
	secret, err := base32.StdEncoding.DecodeString(offer.Secret)
	must(t, err)
	same(t, "bytes of secret", len(secret), 20)
	picture, err := png.Decode(bytes.NewReader(offer.QR))
	must(t, err)
	want, err := qr.Encode(offer.OTPAuthURL, qr.M, qr.Auto)
	must(t, err)
	for n := 0; n < picture.Bounds().Dx()*picture.Bounds().Dy(); n += 7 {
		x, y := n%picture.Bounds().Dx(), n/picture.Bounds().Dx()
		module := image.Pt(x/8-4, y/8-4) // after a white border
		dark := module.In(want.Bounds()) && color.Gray16Model.Convert(want.At(module.X, module.Y)) == color.Black
		if dark != (color.Gray16Model.Convert(picture.At(x, y)) == color.Black) {
			t.Fatalf("the QR code is wrong at %d, %d", x, y)
		}
	}
	c.out()

	c.post("confirm", fields{"step_token": offer.StepToken, "code": "12345"}).wrong().left(4)
	c.wait(14 * time.Minute)
	done := c.confirm(offer).ok()
	same(t, "amr", list(done.AMR), otpAMR)
	c.in(otpAMR)
	same(t, "the site is told", c.passes.Load(), 1)
	same(t, "factors", list(c.get("account").ok().Factors), "totp")
	same(t, "enrolments", list(c.logged(audit.Enrolled, "factor")), "totp")

	stored, err := json.Marshal(c.account("alice"))
	must(t, err)
	kept := string(stored) + fmt.Sprint(c.lines.All())
	for _, private := range append(done.RecoveryCodes, offer.Secret, offer.StepToken, c.jar["__Host-authguard_session"]) {
		same(t, "stored or logged", strings.Contains(kept, private), false)
	}
}

func TestTOTPSettingsAndLabel(t *testing.T) {
	c := start(t)
	c.user, c.gate.Issuer = "ana+1@example.org", "R&D: Blue Mill"
	c.gate.rules.Digits, c.gate.rules.Period, c.gate.rules.Algorithm = 8, 60, "SHA256"
	offer := c.post("enroll", nil).ok()
	same(t, "URL", offer.OTPAuthURL, "otpauth://totp/R%26D_%20Blue%20Mill:ana%2B1%40example.org?secret="+offer.Secret+
		"&issuer=R%26D_%20Blue%20Mill&algorithm=SHA256&digits=8&period=60")
	code := func() string {
		c.wait(time.Minute)
		code, err := totp.GenerateCodeCustom(offer.Secret, time.UnixMilli(c.now.Load()), totp.ValidateOpts{Period: 60, Digits: 8, Algorithm: otp.AlgorithmSHA256})
		must(t, err)
		return code
	}
	c.post("confirm", fields{"step_token": offer.StepToken, "code": code()}).ok()
	c.at(c.world.gate()).verify(code()).ok()
}

func TestActionsOutOfTurn(t *testing.T) {
	c := start(t)
	for _, action := range []string{"verify", "recovery", "disable", "email"} {
		c.post(action, fields{"code": miss}).denied("not_enrolled")
	}
	c.post("confirm", fields{"code": miss}).denied("not_enrolling")
	c.post("enroll", fields{"factor": "hotp"}).is(http.StatusBadRequest, "unknown_factor")
	same(t, "stored", c.account("alice"), nil)

	thief := c.stranger()
	stolen, own := thief.post("enroll", nil).ok(), c.post("enroll", nil).ok()
	c.post("confirm", fields{"step_token": own.StepToken, "code": c.codeOf(stolen.Secret, 0)}).wrong()
	c.confirm(own).ok()
	thief.confirm(stolen).denied("already_enrolled")
	thief.post("enroll", fields{"code": c.freshOf(own.Secret)}).denied("already_enrolled")
	c.post("enroll", nil).denied("already_enrolled")
	c.post("disable", fields{"factor": "passkey", "code": miss}).denied("not_enrolled")

	c.post("disable", fields{"code": c.freshOf(own.Secret)}).ok()
	thief.confirm(stolen).denied("not_enrolling")
	c.confirm(own).denied("not_enrolling")
	c.get("").denied("enroll_required")
	same(t, "recovery codes", len(c.account("alice").Recovery), 0)
}

func TestOneOfManyParallelConfirmationsPasses(t *testing.T) {
	c := start(t)
	offer := c.post("enroll", nil).ok()
	same(t, "passes", c.parallel(20, "confirm", fields{"step_token": offer.StepToken, "code": c.codeOf(offer.Secret, 0)})[http.StatusOK], 1)
	same(t, "failures", c.account("alice").Streak, 0)
}

func TestReplacingTheApp(t *testing.T) {
	c := start(t)
	old, codes := c.enrol(nil)
	lost := c.stranger()
	lost.verify(c.freshOf(old)).ok()
	stale := c.post("enroll", fields{"code": c.freshOf(old)}).ok()
	offer := c.post("enroll", fields{"code": c.freshOf(old)}).ok()
	c.stranger().confirm(offer).denied("already_enrolled")
	c.confirm(offer).ok().says(`"recovery_codes":[]`)
	c.confirm(stale).denied("not_enrolling")
	lost.out()
	lost.verify(c.freshOf(old)).wrong()
	lost.verify(codes[0]).ok()
}

func TestRemovingOneFactorKeepsTheRest(t *testing.T) {
	c := start(t)
	secret, _ := c.enrol(nil)
	c.importHOTP("alice")
	byToken, byApp := c.stranger(), c.stranger()
	byToken.verify(c.counted(0)).ok()
	byApp.verify(c.freshOf(secret)).ok()
	c.stranger().post("disable", fields{"factor": "hotp", "code": c.counted(1)}).denied("mfa_required")
	c.post("disable", fields{"factor": "hotp", "code": c.counted(1)}).ok()
	byToken.out()
	byApp.in(otpAMR)
	left := c.get("account").ok()
	same(t, "left", fmt.Sprint(left.Factors, *left.RecoveryCodesLeft), "[totp] 10")
	same(t, "audited", list(c.logged(audit.Disabled, "factor")), "hotp")
}

func TestPassingAnotherFactorOnlyLetsOneBeAdded(t *testing.T) {
	w := newWorld(t)
	c := w.gate(account.TOTP).client("alice")
	w.importHOTP("alice")
	same(t, "factors", list(c.get("").denied("mfa_required").Factors), "hotp")
	c.verify(w.counted(0)).ok()
	c.get("").denied("enroll_required").says("a fresh code")
	c.enrol(fields{"code": w.counted(1)})
	c.in(otpAMR)
}

func TestEnrolByInvitation(t *testing.T) {
	c := start(t)
	early := c.post("enroll", nil).ok()
	c.invited = true
	c.confirm(early).denied("not_enrolling")
	c.get("").denied("enroll_required").says("invite")
	c.post("enroll", nil).denied("invite_required")
	c.post("enroll", fields{"invite": "-"}).denied("invalid_invite").left(4)

	code := account.NewCode()
	invite := func() {
		c.edit("alice", func(a *account.Account) {
			a.Invite = account.Code{Hash: a.InviteHash(code), Expires: c.now.Load() + 60_000}
		})
	}
	invite()
	c.gate.client("bob").post("enroll", fields{"invite": code}).denied("invalid_invite")
	c.wait(time.Minute)
	c.post("enroll", fields{"invite": code}).denied("invalid_invite").left(3)
	invite()
	secret, _ := c.enrol(fields{"invite": strings.ToUpper(code)})
	secret, _ = c.enrol(fields{"code": c.freshOf(secret)})
	c.post("disable", fields{"code": c.freshOf(secret)}).ok()
	c.post("enroll", fields{"invite": code}).denied("invalid_invite")
}

func TestEnrolOptional(t *testing.T) {
	c := start(t)
	c.gate.rules.Optional = true
	c.in("pwd")
	c.get("account").ok().says(`"factors":[]`, `"recovery_codes_left":0`)
	c.enrol(nil)
	c.in(otpAMR)
	c.stranger().get("").denied("mfa_required")

	c.world.gate(account.Email)
	c.address = "bob@example.com"
	c.gate.client("bob").get("").denied("mfa_required")
}

func TestReauth(t *testing.T) {
	c := start(t)
	c.gate.Reauth = reauthServer(t)
	c.post("enroll", nil).denied("password_required")
	c.post("enroll", fields{"password": "wrong"}).denied("wrong_password").left(4)
	c.post("enroll", fields{"password": "503"}).is(http.StatusServiceUnavailable, "reauth_unavailable")
	c.post("enroll", fields{"password": "right"}).ok()
	c.post("enroll", fields{"password": "302"}).denied("wrong_password").left(3)
	c.post("enroll", fields{"password": "wrong"}).denied("wrong_password").left(2)
	c.post("enroll", fields{"password": "wrong"}).denied("wrong_password").left(1)
	c.post("enroll", fields{"password": "right"}).ok()
	secret, _ := c.enrol(fields{"password": "right"})

	code := c.freshOf(secret)
	c.post("disable", fields{"code": code}).denied("password_required")
	c.post("disable", fields{"code": code, "password": "wrong"}).denied("wrong_password").left(4)
	c.post("disable", fields{"code": "12345", "password": "right"}).wrong().left(3)
	c.post("disable", fields{"code": code, "password": "503"}).is(http.StatusServiceUnavailable, "reauth_unavailable")
	c.post("disable", fields{"code": code, "password": "right"}).ok()
}

func TestFloodsStoreNothing(t *testing.T) {
	c := start(t)
	for n := range 6 {
		c.user = fmt.Sprint("user", n%3)
		c.get("").denied("enroll_required")
		c.post("enroll", nil).ok()
		c.post("enroll", fields{"factor": "passkey"}).ok()
		c.post("verify", fields{"step_token": "x", "code": miss}).denied("invalid_step_token")
		c.post("logout", nil).ok()
	}
	c.wait(time.Minute)
	must(t, c.shared.Store.EachAccount(context.Background(), func(a *account.Account) { t.Errorf("stored %+v", a) }))
}

func TestRestoreUndoesAnEnrolmentByPasswordAlone(t *testing.T) {
	for name, row := range map[string]struct {
		lose func(*account.Account)
		// The store that went on cannot tell whether the owner's codes were renewed before the reset.
		ownersCode int
	}{
		"a new store": {func(a *account.Account) { *a = account.Account{ID: a.ID} }, http.StatusOK},
		"a reset":     {func(a *account.Account) { a.Reset(0) }, http.StatusForbidden},
	} {
		owner := start(t)
		secret, ownersCodes := owner.enrol(nil)
		saved := owner.account("alice")
		owner.wait(time.Minute)
		owner.edit("alice", row.lose)
		thief := owner.stranger()
		_, first := thief.enrol(nil)
		renewed := thief.post("recovery", fields{"code": first[0]}).ok().RecoveryCodes

		for i := range 2 {
			owner.edit("alice", func(a *account.Account) { a.Restore(saved) })
			thief.out()
			thief.verify(renewed[i]).wrong()
			same(t, "the owner's code after "+name, owner.verify(ownersCodes[i]).status, row.ownersCode)
			owner.verify(owner.freshOf(secret)).ok()
		}
	}
}

func TestRestoreKeepsCodesThatTheOwnerRenewed(t *testing.T) {
	c := start(t)
	secret, old := c.enrol(nil)
	saved := c.account("alice")
	c.enrol(fields{"code": c.freshOf(secret)})
	renewed := c.post("recovery", fields{"code": old[0]}).ok().RecoveryCodes
	c.edit("alice", func(a *account.Account) { a.Restore(saved) })
	c.verify(old[1]).wrong()
	c.verify(renewed[0]).ok()
}
