package mfagate

import (
	"encoding/json"
	"flag"
	"net/http"
	"os"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
)

// TestMain seeds the property tests; flags on the command line still win.
func TestMain(m *testing.M) {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	os.Exit(m.Run())
}

// thief has the password and nothing else, and keeps all that the gates give away.
type thief struct {
	*client
	tokens []string
	offers []*reply
	// seen holds answers that the owner has already used.
	seen []fields
	key  *authenticator
}

// act posts any action, with anything that the thief knows, to any gate.
func (th *thief) act(t *rapid.T) (action string, r *reply) {
	c := th.at(th.gates[rapid.IntRange(0, len(th.gates)-1).Draw(t, "gate")])
	c.user = rapid.SampledFrom([]string{"alice", "alice", "alice", "ALICE"}).Draw(t, "name")
	c.origin = rapid.SampledFrom([]string{th.origin, th.origin, "https://other.example", "http://app.example.com"}).Draw(t, "origin")
	th.key.origin = c.origin
	ask := c.get(rapid.SampledFrom([]string{"", "account"}).Draw(t, "page"))
	if ask.amr != "" {
		return "", ask
	}
	th.tokens = append(th.tokens, ask.StepToken)

	action = rapid.SampledFrom(append([]string{"enroll", "confirm", "enroll", "confirm"}, postActions...)).Draw(t, "action")
	f := fields{"step_token": th.tokens[len(th.tokens)-1-rapid.IntRange(0, len(th.tokens)-1).Draw(t, "token's age")]}
	switch answer := rapid.SampledFrom([]string{"pending", "pending", "none", "none", "guess", "recovery", "seen", "own key"}).Draw(t, "answer"); {
	case answer == "pending" && len(th.offers) > 0:
		offer := th.offers[rapid.IntRange(0, len(th.offers)-1).Draw(t, "offer")]
		if offer.Secret == "" {
			f = th.key.create(offer)
		} else if f["code"] = th.codeOf(offer.Secret, 0); action == "confirm" {
			f["step_token"] = offer.StepToken
		}
	case answer == "guess":
		f["code"] = miss
	case answer == "recovery":
		f["code"] = account.NewCode()
	case answer == "seen" && len(th.seen) > 0:
		f = th.seen[rapid.IntRange(0, len(th.seen)-1).Draw(t, "seen")]
		action = "verify"
	case answer == "own key" && ask.PasskeyOptions != nil:
		forged := *th.key
		forged.id, forged.count = ask.PasskeyOptions.Get.AllowedCredentials[0].CredentialID, 1<<20
		f = forged.get(ask)
	}
	f["password"] = "right"
	f["factor"] = rapid.SampledFrom([]string{"", account.TOTP, account.Passkey, account.HOTP, account.Email}).Draw(t, "factor")
	if r = c.post(action, f); r.status == http.StatusOK && action == "enroll" {
		th.offers = append(th.offers, r)
	}
	return action, r
}

// factorsOf is all that a thief must not change.
func factorsOf(t tester, a *account.Account) string {
	var secrets []string
	for _, token := range a.Tokens() {
		secrets = append(secrets, token.Fingerprint)
	}
	text, err := json.Marshal([]any{secrets, a.Passkeys, a.Email, a.Recovery, a.Revision, a.Sessions})
	must(t, err)
	return string(text)
}

func TestAPasswordAloneChangesNothingAndNeverPasses(t *testing.T) {
	mail := newWorld(t)
	mail.withMail(t)
	// The thief is there first, and leaves enrolments open. They are in their tokens, so they serve in every world.
	first := start(t)
	begun := []*reply{first.post("enroll", nil).ok(), first.post("enroll", fields{"factor": account.Passkey}).ok()}
	reauth := reauthServer(t)
	kinds := rapid.SliceOfNDistinct(rapid.SampledFrom([]string{account.TOTP, account.HOTP, account.Passkey, account.Email}), 1, 3, rapid.ID)

	rapid.Check(t, func(t *rapid.T) {
		w := newWorld(t)
		w.shared.Mailer = mail.shared.Mailer
		th := &thief{client: w.gate().client("alice"), offers: slices.Clone(begun)}
		th.key = th.newAuthenticator()
		for range rapid.IntRange(1, 3).Draw(t, "more gates") {
			g := w.gate(kinds.Draw(t, "factors")...)
			g.rules.Optional, g.Opaque = rapid.Bool().Draw(t, "optional"), rapid.Bool().Draw(t, "opaque")
			g.rules.Rule.Failures = rapid.SampledFrom([]int{90, 5}).Draw(t, "lockout")
			if rapid.Bool().Draw(t, "reauth") {
				g.Reauth = reauth
			}
		}

		owner, held := th.stranger(), kinds.Draw(t, "held")
		use := func(f fields) {
			owner.post("verify", f).ok()
			th.seen = append(th.seen, f)
		}
		if slices.Contains(held, account.Passkey) {
			use(owner.addPasskey(fields{}, "").get(owner.get("account")))
		}
		if slices.Contains(held, account.TOTP) {
			w.importTOTP("alice")
			use(fields{"code": w.fresh(), "step_token": owner.token()})
		}
		if slices.Contains(held, account.HOTP) {
			w.importHOTP("alice")
			use(fields{"code": w.counted(0), "step_token": owner.token()})
		}
		stored := ""
		if slices.Contains(held, account.Email) {
			w.gate(account.Email)
			if w.address = "alice@example.com"; rapid.Bool().Draw(t, "address is stored") {
				stored, w.address = w.address, ""
			}
		}
		w.edit("alice", func(a *account.Account) { a.Email = stored })
		before := factorsOf(t, w.account("alice"))

		for range rapid.IntRange(10, 25).Draw(t, "steps") {
			action, r := th.act(t)
			same(t, "amr", r.amr, "")
			same(t, action+" succeeds", r.status == http.StatusOK && action != "email" && action != "logout", false)
			same(t, "cookies", len(th.jar), 0)
			same(t, "factors and sessions", factorsOf(t, w.account("alice")), before)
			w.wait(rapid.SampledFrom([]time.Duration{0, 0, 0, 0, time.Second, step, -step, 6 * time.Minute}).Draw(t, "wait"))
		}
	})
}
