package gate_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// hardwareToken is the secret of RFC 4226, and hardwareCodes its first codes.
const hardwareToken = "GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ"

var hardwareCodes = []string{"755224", "287082", "359152", "969429"}

// importTokens gives alice and bob a hardware token, and alice an app too.
func (w *world) importTokens() *rig.Authenticator {
	w.t.Helper()
	const app = "otpauth://totp/alice?secret=MFRGGZDFMZTWQ2LKNNWG23TPOBYXE43U"
	lines := app + "\n"
	for _, user := range []string{"alice", "bob"} {
		lines += "otpauth://hotp/" + user + "?counter=0&secret=" + hardwareToken + "\n"
	}
	w.operate("import", w.WriteFile("tokens.txt", lines))
	return rig.NewAuthenticator(w.t, app)
}

func TestStepUp(t *testing.T) {
	t.Parallel()
	for name, lines := range map[string]string{
		"nested":       "mfa_gate\nhandle /admin {\nmfa_gate {\nsession 2s\n}\n}",
		"side by side": "handle /admin {\nmfa_gate {\nsession 2s\n}\n}\nhandle {\nmfa_gate\n}",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			alice := start(t, "", "{$SITE} {\nimport password\n"+lines+"\nimport app\n}").user("alice")
			app := alice.Enrol("/")
			rig.Eventually(t, "the short session to end", func() bool { return alice.Get("/admin").Status == 403 })
			alice.Get("/").Want(200)

			// On a busy machine the two seconds may pass between two requests, so there is more than one try.
			if !slices.ContainsFunc(app.RecoveryCodes, func(code string) bool {
				token := alice.Account("/").Get("step_token")
				if challenge := alice.Get("/admin"); challenge.Status == 403 {
					token = refused(t, challenge, "mfa_required").Get("step_token")
				}
				alice.Act("/admin", "verify", "step_token", token, "code", code).Want(200)
				return alice.Get("/admin").Status == 200
			}) {
				t.Error("no fresh code opens the route")
			}
			alice.Get("/").Want(200, "cookie=[]")
		})
	}
}

func TestFactorsAndImportedTokens(t *testing.T) {
	t.Parallel()
	w := start(t, "", `{$SITE} {
		import password
		mfa_gate
		handle /vault {
			mfa_gate {
				factors hotp
				lockout user 3 1h
			}
		}
		handle /app {
			mfa_gate {
				factors totp
			}
		}
		import app
	}`)
	carol := w.user("carol")
	carol.Enrol("/")
	same(t, "what carol could add for the vault", refused(t, carol.Get("/vault"), "enroll_required").Get("factors"), "[]")

	// The outer gate gets the answer, and judges it by the inner one's settings.
	alice, app := w.user("alice"), w.importTokens()
	alice.Verify("/", app.Code(1)).Want(200)
	same(t, "tries at the vault", refused(t, alice.Verify("/vault", app.WrongCode()), "invalid_code").Int("remaining"), 2)
	alice.Verify("/vault", hardwareCodes[0]).Want(200)
	alice.Get("/vault").Want(200, "amr=[pwd mfa otp]")
	alice.Get("/app").Want(200)

	bob := w.user("bob")
	refused(t, bob.Act("/", "enroll", "step_token", bob.StepToken("/")), "already_enrolled")
	bob.Verify("/", hardwareCodes[0]).Want(200)
	refused(t, w.user("bob").Verify("/", hardwareCodes[0]), "invalid_code")
	w.user("bob").Verify("/", hardwareCodes[2]).Want(200)
	refused(t, w.user("bob").Verify("/", hardwareCodes[1]), "invalid_code")

	// He has none of this gate's factors, so he passes the one that he has and then adds one.
	token := refused(t, bob.Get("/app"), "enroll_required").Get("step_token")
	refused(t, bob.Act("/app", "enroll", "step_token", token), "already_enrolled")
	bob.Enrol("/app", "code", hardwareCodes[3])
	bob.Get("/app").Want(200)
}

func TestWhoMayEnrol(t *testing.T) {
	t.Parallel()
	w := start(t, "", `{$SITE} {
		import password
		mfa_gate /invite {
			realm invite
			enroll invite
		}
		mfa_gate /optional {
			enroll optional
		}
		mfa_gate /strict {
			override user carol {
				enroll invite
			}
		}
		import app
	}`)
	alice, bob := w.user("alice"), w.user("bob")
	invitation := w.invite("alice", "--realm", "invite")
	refused(t, alice.Act("/invite", "enroll", "step_token", alice.StepToken("/invite")), "invite_required")
	refused(t, bob.Act("/invite", "enroll", "step_token", bob.StepToken("/invite"), "invite", invitation), "invalid_invite")
	alice.Enrol("/invite", "invite", invitation)
	alice.Get("/invite").Want(200)
	w.operate("reset", "alice", "--realm", "invite")
	refused(t, alice.Act("/invite", "enroll", "step_token", alice.StepToken("/invite"), "invite", invitation), "invalid_invite")
	same(t, "the log has the invitation", strings.Contains(w.Output(), invitation), false)

	bob.Get("/optional").Want(200, "user=[bob] amr=[pwd]")
	offer := bob.Act("/optional", "enroll", "step_token", bob.Account("/optional").Get("step_token")).Want(200).JSON()
	bob.Get("/optional").Want(200, "amr=[pwd]")
	bob.Act("/optional", "confirm", "step_token", offer.Get("step_token"), "code", rig.NewAuthenticator(t, offer.Get("otpauth_url")).Code(0)).Want(200)
	bob.Get("/optional").Want(200, "amr=[pwd mfa otp]")
	refused(t, w.user("bob").Get("/optional"), "mfa_required")

	// What one gate demands of a user, no other gate of the realm waives.
	carol := w.user("carol")
	refused(t, carol.Act("/optional", "enroll", "step_token", carol.Account("/optional").Get("step_token")), "invite_required")
}

func TestOverridesFallBackFromUserToRealmToGate(t *testing.T) {
	t.Parallel()
	w := start(t, "", `http://:{$PORT} {
		import password
		mfa_gate {
			realm {host} a.test b.test
			issuer "R&D Mill"
			lockout user 9 1h
			totp {
				digits 7
				algorithm SHA256
				skew 3
			}
			override realm b.test {
				lockout user 7 1h
				totp {
					digits 8
					period 60s
				}
			}
			override user ALICE {
				totp {
					period 45s
					algorithm SHA512
				}
			}
			override user carol {
				enroll optional
			}
		}
		import app
	}`)
	for _, c := range []struct {
		user, site, settings string
		tries                int
	}{
		{"bob", "http://a.test/", "algorithm=SHA256&digits=7&period=30", 9},
		{"bob", "http://b.test/", "algorithm=SHA256&digits=8&period=60", 7},
		{"alice", "http://a.test/", "algorithm=SHA512&digits=7&period=45", 9},
		{"alice", "http://b.test/", "algorithm=SHA512&digits=8&period=45", 7},
	} {
		client := w.user(c.user)
		app := enrolAndLeave(client, c.site)
		same(t, "the URL", app.URL, "otpauth://totp/R%26D%20Mill:"+c.user+"?secret="+app.Secret+"&issuer=R%26D%20Mill&"+c.settings)
		same(t, "tries left", refused(t, client.Verify(c.site, app.Code(8)), "invalid_code").Int("remaining"), c.tries-1)
		client.Verify(c.site, app.Code(3)).Want(200)
	}
	w.user("carol").Get("http://b.test/").Want(200, "amr=[pwd]")
	refused(t, w.user("dave").Get("http://b.test/"), "enroll_required")
}

func TestReauth(t *testing.T) {
	t.Parallel()
	w := start(t, "", `{$SITE} {
		import sso
		mfa_gate {
			user {rp.header.Remote-User}
			reauth http://{env.SSO}/check
		}
		import app
	}`)
	alice := w.ssoUser("alice")
	refused(t, alice.Act("/", "enroll", "step_token", alice.StepToken("/")), "password_required")
	wrong := refused(t, alice.Act("/", "enroll", "step_token", alice.StepToken("/"), "password", "a-wrong-guess"), "wrong_password")
	same(t, "tries left", wrong.Int("remaining"), 4)
	app := alice.Enrol("/", "password", password)

	token, code := alice.Account("/").Get("step_token"), app.RecoveryCodes[0]
	refused(t, alice.Act("/", "disable", "step_token", token, "code", code), "password_required")
	refused(t, alice.Act("/", "disable", "step_token", token, "code", code, "password", "a-wrong-guess"), "wrong_password")
	alice.Get("/").Want(200)
	alice.Act("/", "disable", "step_token", token, "code", code, "password", password).Want(200)
	refused(t, alice.Get("/"), "enroll_required")
	for _, secret := range []string{password, "a-wrong-guess"} {
		same(t, "the log has "+secret, strings.Contains(w.Output(), secret), false)
	}
}
