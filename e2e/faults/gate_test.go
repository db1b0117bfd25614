package faults

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func TestFloodOfTokensAndEnrolments(t *testing.T) {
	t.Parallel()
	s := start(t, config{})
	alice := s.as("alice")
	offer := alice.Act("/app", "enroll", "step_token", alice.StepToken("/app")).Want(http.StatusOK).JSON()
	writes, heap := s.writes(), s.heap()

	users, began := size(400, 20_000), time.Now()
	const enrolEvery = 10 // the others send a bad token, which costs no QR code
	flood(users, func(i int) {
		user, spoil, want := fmt.Sprint("user", i), "x", http.StatusForbidden
		if i%enrolEvery == 0 {
			user, spoil, want = "alice", "", http.StatusOK
		}
		c := s.anyone.With("User", user)
		if r := tryAct(c, "enroll", c.Get("/app").JSON().Get("step_token")+spoil, ""); r.Status != want {
			t.Errorf("beginning an enrolment: status %d, want %d", r.Status, want)
		}
	})
	s.folded("mfa_enroll_started", 1+users/enrolEvery, 2, began)
	same(t, "other audit lines", len(s.Log("", "logger", "authguard.audit"))-len(s.Log("mfa_enroll_started")), 0)
	same(t, "writes to the store", s.writes(), writes)
	same(t, "keys", s.metric("keys"), 0)
	growth := s.heap() - heap
	t.Logf("the heap grew by %d KiB", growth>>10)
	atMost(t, "growth of the heap", growth, 2<<20)

	code := rig.NewAuthenticator(t, offer.Get("otpauth_url")).Code(0)
	alice.Act("/app", "confirm", "step_token", offer.Get("step_token"), "code", code).Want(http.StatusOK)
}

func TestFloodOfSessions(t *testing.T) {
	t.Parallel()
	const kept = 32
	s := start(t, config{})
	clients := []*rig.Client{s.as("alice")}
	codes, renewals := clients[0].Enrol("/app").RecoveryCodes, 0
	bob := s.as("bob")
	bob.Enrol("/app")
	for len(clients) < size(kept+8, 2000) {
		c := s.as("alice")
		c.Verify("/app", codes[0]).Want(http.StatusOK)
		clients, codes = append(clients, c), codes[1:]
		if len(codes) == 1 {
			renewed := c.Act("/app", "recovery", "step_token", c.Account("/app").Get("step_token"), "code", codes[0])
			codes = renewed.Want(http.StatusOK).JSON().List("recovery_codes")
			renewals++
		}
	}
	// Each line has cost a code.
	atMost(t, "audit lines", len(s.Log("", "logger", "authguard.audit", "user", "alice")), 2*len(clients)+3*renewals+1)
	atMost(t, "the file", len(s.stored()), 256<<10)
	for i, c := range clients {
		same(t, fmt.Sprint("session ", i, " is live"), c.Get("/app").Status == http.StatusOK, i >= len(clients)-kept)
	}
	bob.Get("/app").Want(http.StatusOK)
}
