package authguard

import (
	"net/http"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddyauthguard/caddy-authguard/internal/answer"
	"github.com/caddyauthguard/caddy-authguard/internal/login"
	"github.com/caddyauthguard/caddy-authguard/internal/recent"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/internal/store/local"
)

func TestALongOutageIsNotChargedToACredentialThatHasPassed(t *testing.T) {
	const now = int64(1_800_000_000_000)
	counts, err := local.Open("", store.Options{MaxKeys: 100, Clock: func() int64 { return now }})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = counts.Close() })
	throttle := &Throttle{app: &App{opened: &opened{store: counts}, process: &process{recent: recent.New()}}}
	if err := throttle.compile(); err != nil {
		t.Fatal(err)
	}
	attemptWith := func(credential string) *attempt {
		r := &http.Request{Header: http.Header{"Authorization": {credential}}}
		return throttle.newAttempt(r.WithContext(t.Context()), &request{repl: caddy.NewReplacer(), clientIP: "192.0.2.1"}, login.Login{Name: "alice"})
	}
	throttle.app.process.recent.Note(attemptWith("known").recentKey()).Passed.Renew(time.Second, now-(8*time.Hour).Milliseconds())

	for _, c := range []struct {
		credential   string
		status, want int
	}{
		{"known", http.StatusServiceUnavailable, 0}, {"known", statusHungUp, 0}, {"known", http.StatusUnauthorized, 60},
		{"new", http.StatusServiceUnavailable, 60 - freeErrors}, {"new", statusHungUp, 60},
	} {
		failures := 0
		for range 60 {
			if attemptWith(c.credential).judge(reply{Answer: answer.Answer{Status: c.status}}) == failed {
				failures++
			}
		}
		if failures != c.want {
			t.Errorf("%d of 60 answers %d to the %s credential are failures, want %d", failures, c.status, c.credential, c.want)
		}
	}
}
