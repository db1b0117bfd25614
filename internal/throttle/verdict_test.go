package throttle

import (
	"net/http"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/answer"
	"github.com/caddyauthguard/caddy-authguard/internal/login"
	"github.com/caddyauthguard/caddy-authguard/internal/realm"
	"github.com/caddyauthguard/caddy-authguard/internal/request"
	"github.com/caddyauthguard/caddy-authguard/internal/seen"
	"github.com/caddyauthguard/caddy-authguard/internal/state"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/internal/store/local"
)

// noUser is a server in which nobody has authenticated.
type noUser struct{ request.Server }

func (noUser) Authenticated() (string, bool) { return "", false }

func TestALongOutageIsNotChargedToACredentialThatHasPassed(t *testing.T) {
	const now = int64(1_800_000_000_000)
	counts, err := local.Open("", store.Options{MaxKeys: 100, Clock: func() int64 { return now }})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = counts.Close() })
	throttle, err := New(Config{})
	if err != nil {
		t.Fatal(err)
	}
	throttle.shared = realm.NewSet(&state.State{Opened: &state.Opened{Store: counts}, Process: &state.Process{Seen: seen.New()}}, nil)
	attemptWith := func(credential string) *attempt {
		r := &http.Request{Header: http.Header{"Authorization": {credential}}}
		return throttle.newAttempt(r.WithContext(t.Context()), &request.State{Server: noUser{}, ClientIP: "192.0.2.1"}, login.Login{Name: "alice"})
	}
	throttle.shared.Seen.Note(attemptWith("known").seenKey()).Passed.Renew(time.Second, now-(8*time.Hour).Milliseconds())

	for _, c := range []struct {
		credential   string
		status, want int
	}{
		{"known", http.StatusServiceUnavailable, 0}, {"known", answer.HungUp, 0}, {"known", http.StatusUnauthorized, 60},
		{"new", http.StatusServiceUnavailable, 60 - freeErrors}, {"new", answer.HungUp, 60},
	} {
		failures := 0
		for range 60 {
			if attemptWith(c.credential).judge(answer.Reply{Answer: answer.Answer{Status: c.status}}) == failed {
				failures++
			}
		}
		if failures != c.want {
			t.Errorf("%d of 60 answers %d to the %s credential are failures, want %d", failures, c.status, c.credential, c.want)
		}
	}
}
