package gate_test

import (
	"net/http"
	"regexp"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
)

var (
	stepTokenField = regexp.MustCompile(`name="step_token" value="([^"]+)"`)
	browserField   = regexp.MustCompile(`name="browser" value="([^"]+)"`)
)

// pageToken gives the step token of the page that a browser is shown.
func pageToken(t *testing.T, c *rig.Client, url string) string {
	t.Helper()
	found := stepTokenField.FindStringSubmatch(c.Browser().Get(url).Body)
	if found == nil {
		t.Fatalf("%s has no form", url)
	}
	return found[1]
}

// Cookies ignore ports, so one client is one browser at both instances.
func TestABrowserAtTwoInstancesOnRedis(t *testing.T) {
	t.Parallel()
	global := "store redis " + redistest.Start(t).URL() + "\nsecret the-secret-that-both-instances-share"
	const site = `{$SITE} {
		import password
		mfa_gate {
			remember 30d
		}
		reverse_proxy /socket {$STREAMS}
		import app
	}`
	socket := rig.Env("STREAMS", rig.Serve(t, http.HandlerFunc(streams)))
	a, b := start(t, global, site, socket), start(t, global, site, socket)
	homes := []string{a.URL + "/", b.URL + "/"}
	alice := a.Client().Basic("alice", password)
	status := func(home string, want int) {
		t.Helper()
		rig.Eventually(t, "the status at "+home, func() bool { return alice.Get(home).Status == want })
	}
	status(homes[0], 403)
	status(homes[1], 403)
	app := enrolAndLeave(alice, homes[0])
	rig.Eventually(t, "the enrolment at the other instance", func() bool { return alice.Get(homes[1]).JSON().Get("error") == "mfa_required" })

	t.Log("a form that reaches both at once counts once")
	token := pageToken(t, alice, homes[0])
	for code, want := range []int{403, 303} {
		typed := []string{app.WrongCode(), app.RecoveryCodes[0]}[code]
		got := rig.Parallel(6, func(i int) rig.Response {
			return alice.Browser().PostForm(rig.Action(homes[i%2], "verify"), "step_token", token, "code", typed)
		})
		same(t, "like answers", got[want], 6)
	}
	same(t, "failures", len(a.Log("mfa_failed"))+len(b.Log("mfa_failed")), 1)

	t.Log("a remembered browser outlives its session, and not a suspension")
	status(homes[0], 200)
	signOut(alice, homes[0])
	alice.Browser().PostForm(rig.Action(homes[0], "verify"), "step_token", pageToken(t, alice, homes[0]), "code", app.Code(1), "remember", "true").Want(303)
	signOut(alice, homes[0])
	status(homes[1], 200)
	alice.Get(homes[1]).Want(200, "amr=[pwd mfa otp] cookie=[]")
	alice.Basic("alice", "wrong").Get(homes[1]).Want(401)
	open := openSocket(t, alice, homes[1]+"socket")
	a.operate("suspend", "alice")
	open.wantCut()
	a.operate("resume", "alice")
	refused(t, alice.Get(homes[0]), "mfa_required")
}
