package form

import (
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func onEachStore(t *testing.T, test func(t *testing.T, global string)) {
	t.Run("file", func(t *testing.T) {
		t.Parallel()
		test(t, "")
	})
	t.Run("redis", func(t *testing.T) {
		t.Parallel()
		_, store := rig.RedisStore(t)
		test(t, "{\nauthguard {\nstore "+store+"\nsecret a-secret-for-this-instance\n}\n}\n")
	})
}

func TestARememberedBrowserSkipsTheCodeAndNeverThePassword(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, global string) {
		caddy := rig.Start(t, global+site("auth_throttle", users, "mfa_gate {\nremember 30d\n}"), echo)
		caddy.Client().Basic("bob", "right").Enrol("/")
		codes := caddy.Client().Basic("alice", "right").Enrol("/")
		own, _ := signIn(caddy, "alice", "right")
		own.Act("/", "verify", "step_token", own.StepToken("/"), "code", codes.Code(1), "remember", "true").Want(200)
		own.PostForm("/?authguard=logout").Want(200, "This browser is remembered")

		wantLoginPage(t, own.Get("/"))
		wantLoginPage(t, login(own, "/", "alice", "wrong"))
		login(own, "/", "bob", "right").Want(303)
		own.Get("/").Want(403, "Confirm it’s you")
		cookie := login(own, "/", "alice", "right").Want(303).Cookie(formCookie)
		own.Get("/").Want(200, "the app")
		own.Get("/?authguard=account").Want(403, "Confirm it’s you")

		own.PostForm("/?authguard=logout", "forget", "true").Want(200)
		wantLoginPage(t, caddy.Client().Browser().With("Cookie", cookie.Name+"="+cookie.Value).Get("/"))
		login(own, "/", "alice", "right").Want(303)
		own.Get("/").Want(403, "Confirm it’s you")
	})
}
