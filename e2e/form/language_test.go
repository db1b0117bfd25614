package form

import (
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/browser"
	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
	"github.com/caddyauthguard/caddy-authguard/internal/mailer/mailtest"
)

func TestPagesAndMailFollowTheBrowserButJSONDoesNot(t *testing.T) {
	t.Parallel()
	mail := mailtest.Start(t, mailtest.Options{})
	caddy := rig.Start(t, "{\nauthguard {\nsmtp "+mail.URL()+" gate@example.com\nbrand {\nname Club\ncontact help@example.com\n}\n}\n}\n"+
		site("auth_throttle {\nlockout user 1 1h\n}", users, "mfa_gate {\nfactors email\nemail {http.auth.user.id}@example.com\n}"), echo)
	caddy.Client().Basic("bob", "wrong").Get("/").Want(401)
	for accept, want := range map[string][3]string{
		"nl":             {`lang="en"`, "User name", "Too many attempts"},
		"de-CH,en;q=0.5": {`lang="de"`, "Benutzername", "Zu viele Versuche"},
		"fr":             {`lang="fr"`, "Nom d’utilisateur", "Trop de tentatives"},
		"es-MX":          {`lang="es"`, "Nombre de usuario", "Demasiados intentos"},
		"pt-BR":          {`lang="pt-BR"`, "Nome de usuário", "Tentativas demais"},
		"ja":             {`lang="ja"`, "ユーザー名", "試行回数が多すぎます"},
		"zh-CN":          {`lang="zh-Hans"`, "用户名", "尝试次数过多"},
	} {
		client := caddy.Client().With("Accept-Language", accept)
		client.Browser().Get("/").Want(401, want[0], want[1])
		client.Browser().Basic("bob", "right").Get("/").Want(429, want[0], want[2])
		client.Basic("bob", "right").Get("/").Want(429, `"Too many attempts"`)
	}

	german := caddy.Client().With("Accept-Language", "de").Basic("alice", "right")
	german.Verify("/", "00000000").Want(403, "That code is not right.")
	german.Act("/", "email", "step_token", german.StepToken("/")).Want(200)
	sent := mail.Wait(1)[0]
	if body := strings.ReplaceAll(sent.Body, "\r", ""); !strings.HasPrefix(sent.Subject, "Ihr Anmeldecode") || !strings.Contains(body, "\nClub\nBrauchen Sie Hilfe? help@example.com") {
		t.Errorf("the mail is %q:\n%s", sent.Subject, sent.Body)
	}
}

// German has the longest words.
func TestGermanFitsAPhone(t *testing.T) {
	t.Parallel()
	caddy := rig.Start(t, brand+site("auth_throttle {\nlockout user 1 1h\n}", users, "mfa_gate {\nremember 30d\n}"), append(brandFiles, echo)...)
	b := browser.New(t, chromedp.Flag("accept-lang", "de"))
	b.Open(caddy.URL, "Benutzername")
	wantBrand(b)
	b.Inspect("login-de")
	b.Fill("Benutzername", "bob")
	b.Submit("Passwort", "wrong", "nicht geklappt")
	b.Inspect("login-wrong-de")
	b.Submit("Passwort", "wrong", "Zu viele Versuche")
	b.Inspect("refusal-de")
	b.Open(caddy.URL, "Benutzername")
	b.Fill("Benutzername", "alice")
	b.Submit("Passwort", "right", "Anmeldung in zwei Schritten einrichten")
	b.Inspect("choose-de")
	b.Press("Authenticator-App verwenden", "Scannen Sie dies")
	b.Inspect("enrol-de")
	b.Submit("6-stelligen Code", b.Authenticator().Code(0), "Speichern Sie Ihre")
	b.Inspect("recovery-codes-de")
	b.Press("Ihrer Kontoseite", "Sie haben noch 10.")
	b.Inspect("account-de")
	b.Press("Hier abmelden", "Sie sind abgemeldet")
	b.Inspect("signed-out-de")
	b.Press("Erneut anmelden", "Benutzername")
	b.Fill("Benutzername", "alice")
	b.Submit("Passwort", "right", "In diesem Browser nicht mehr fragen")
	b.Inspect("verify-de")
}
