package faults

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// promises is what Caddy has answered, and so must not forget.
type promises struct {
	mu sync.Mutex
	// spent holds the accepted codes of each user whose enrolment was confirmed.
	spent map[string][]string
	// counts holds when each value of the count was seen.
	counts map[int]time.Time
}

func (p *promises) accepted(r rig.Response, user, code string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if r.Status == http.StatusOK {
		p.spent[user] = append(p.spent[user], code)
	}
	return r.Status == http.StatusOK
}

// enrolAndSpend takes a new user as far as Caddy lives.
func (p *promises) enrolAndSpend(s *site, user string) {
	c := s.as(user)
	challenge := try(c, "/app")
	if challenge.Status == 0 {
		return
	}
	token := challenge.JSON().Get("step_token")
	offer := tryAct(c, "enroll", token, "")
	if offer.Status != http.StatusOK {
		return
	}
	app := rig.NewAuthenticator(s.t, offer.JSON().Get("otpauth_url"))
	code := app.Code(0)
	confirmed := tryAct(c, "confirm", offer.JSON().Get("step_token"), code)
	if !p.accepted(confirmed, user, code) {
		return
	}
	for _, code := range append([]string{app.Code(1)}, confirmed.JSON().List("recovery_codes")[:4]...) {
		p.accepted(tryAct(s.as(user), "verify", token, code), user, code)
	}
}

func (p *promises) count(s *site) {
	if r := try(s.anyone, "/count"); r.Status == http.StatusOK {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.counts[counted(r)] = time.Now()
	}
}

func (p *promises) users() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.spent)
}

// kept checks that each user is still enrolled, and that no code passes again.
func (p *promises) kept(s *site) {
	for user, codes := range p.spent {
		c := s.as(user)
		token := c.Get("/app").Want(http.StatusForbidden, "mfa_required").JSON().Get("step_token")
		for _, code := range codes {
			tryAct(c, "verify", token, code).Want(http.StatusForbidden, "invalid_code")
		}
	}
}

func TestKill(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(*seed, 0))
	s := start(t, config{global: unaudited, app: "max_keys 2000"})
	var enrolled []string
	var oldestLost time.Duration
	kills, replays, survived := size(3, 100), 0, 0
	for round := range kills {
		p := &promises{spent: map[string][]string{}, counts: map[int]time.Time{}}
		named := func(prefix string, work func(name string)) func() {
			n := 0
			return func() { n++; work(fmt.Sprint(prefix, round, "-", n)) }
		}
		stop := keepUp(t,
			named("a", func(user string) { p.enrolAndSpend(s, user) }),
			named("b", func(user string) { p.enrolAndSpend(s, user) }),
			named("junk", func(user string) { try(s.anyone.With("User", user), "/login") }),
			func() { p.count(s); time.Sleep(2 * time.Millisecond) },
		)
		rig.Eventually(t, "an enrolment", func() bool { return p.users() > 0 })
		time.Sleep(time.Duration(random.IntN(size(800, 1500))) * time.Millisecond)
		killed := time.Now()
		s.Kill()
		stop()
		s.Restart()

		kept := s.count() - 1
		atMost(t, "the count that an earlier kill had left", survived, kept)
		survived = kept
		if at, lost := p.counts[kept+1]; lost {
			oldestLost = max(oldestLost, killed.Sub(at))
		}
		p.kept(s)
		for user, codes := range p.spent {
			enrolled, replays = append(enrolled, user), replays+len(codes)
		}
	}
	t.Logf("%d kills, %d enrolments, %d codes tried again; the oldest lost count was %v old", kills, len(enrolled), replays, oldestLost)
	if *full { // a busy machine can hold up any write, so the short form waits for one instead
		atMost(t, "milliseconds of counts lost", int(oldestLost.Milliseconds()), 1000)
	}

	count := s.count()
	s.guess("victim", allowed)
	s.awaitFlush()
	s.Kill()
	s.Restart()
	same(t, "the count", s.count(), count+1)
	same(t, "guesses at a locked name", s.guess("victim", 1), 0)
	for _, user := range enrolled {
		s.anyone.With("User", user).Get("/app").Want(http.StatusForbidden, "mfa_required")
	}
}
