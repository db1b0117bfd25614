package faults

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
	"github.com/caddyauthguard/caddy-authguard/internal/floor"
)

// The bounds that docs/limits.md states.
const (
	waitersPerKey = 512
	waitersInAll  = 8192
)

func TestFloodOfWaitingRequests(t *testing.T) {
	t.Parallel()
	t.Run("one name", func(t *testing.T) { floodOfWaiters(t, 1, waitersPerKey+20, waitersPerKey) })
	if *full {
		t.Run("many names", func(t *testing.T) { floodOfWaiters(t, 20, waitersInAll+200, waitersInAll) })
	}
}

func floodOfWaiters(t *testing.T, names, clients, bound int) {
	var reached, busy atomic.Int64
	held, release := context.WithCancel(t.Context())
	defer release()
	s := start(t, config{routes: `route /slow {
		auth_throttle custom {
			name slow
			username value {header.User}
			lockout user 1 1h
			success status 200
		}
		reverse_proxy {$UPSTREAM}
	}`}, rig.App(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		reached.Add(1)
		<-held.Done()
		w.WriteHeader(http.StatusUnauthorized)
	})))

	// A refused client comes again, so the line fills however slow the machine is.
	began := time.Now()
	var all sync.WaitGroup
	defer all.Wait()
	defer release()
	var sent atomic.Int64
	for i := range clients {
		all.Go(func() {
			for held.Err() == nil {
				sent.Add(1)
				switch r := s.anyone.With("User", fmt.Sprint("user", i%names)).Get("/slow"); {
				case r.Status == http.StatusUnauthorized:
				case r.Status != http.StatusTooManyRequests || r.Header.Get("Retry-After") == "":
					t.Errorf("a waiter got status %d and %v", r.Status, r.Header)
					return
				case r.JSON().Get("reason") == "busy":
					busy.Add(1)
					time.Sleep(time.Duration(size(100, 500)) * time.Millisecond)
				}
			}
		})
	}
	waiting := func() int { return s.parked(`limiter\.\(\*Queue\)\.(Wait|lead)`) }
	rig.Eventually(t, "the lines to fill and overflow", func() bool {
		return busy.Load() >= int64(clients-bound) && waiting() == bound
	})
	s.as("bystander").With("Password", "right").Get("/login").Want(http.StatusOK)

	release()
	all.Wait()
	same(t, "guesses that reached the app", int(reached.Load()), names)
	same(t, "waiting requests at the end", waiting(), 0)
	s.folded("attempt_refused", int(sent.Load())-names, 2*names, began)
}

func TestFloodOfOpaqueRefusals(t *testing.T) {
	t.Parallel()
	clients := size(400, floor.Most+400)
	bound := min(clients, floor.Most)
	s := start(t, config{routes: `route /opaque {
		auth_throttle custom {
			name opaque
			username value {header.User}
			limit user 0 1h
			success status 200
			opaque 1h
		}
		respond 200
	}`})

	began := time.Now()
	patient, hangUp := context.WithCancel(t.Context())
	var all sync.WaitGroup
	defer all.Wait()
	defer hangUp()
	var dropped atomic.Int64
	for i := range clients {
		c := s.Client().With("User", fmt.Sprint("user", i)) // on a new connection, a dropped request is not sent again
		all.Go(func() {
			if r := answer(c, c.Request(http.MethodGet, "/opaque", nil).WithContext(patient)); r.Status != 0 {
				t.Errorf("status %d came before the floor", r.Status)
			}
			dropped.Add(1)
		})
	}
	waiting := func() int { return s.parked(`floor\.\(\*Floor\)\.Wait`) }
	rig.Eventually(t, "the bound to be held and the rest dropped", func() bool { return int(dropped.Load()) == clients-bound && waiting() == bound })
	s.as("bystander").With("Password", "right").Get("/login").Want(http.StatusOK)

	hangUp()
	rig.Eventually(t, "the held requests to end with their clients", func() bool { return waiting() == 0 })
	s.folded("attempt_refused", clients, 101, began)
}
