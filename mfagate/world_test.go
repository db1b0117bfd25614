package mfagate

import (
	"context"
	"net/http"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/floor"
	"github.com/caddyauthguard/caddy-authguard/internal/keys"
	"github.com/caddyauthguard/caddy-authguard/internal/mailer"
	"github.com/caddyauthguard/caddy-authguard/internal/mailer/mailtest"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/internal/store/local"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const (
	// rfcSecret is the SHA1 secret of RFC 4226 and RFC 6238.
	rfcSecret = "12345678901234567890"
	// miss has the shape of a code. No test reaches a step or counter at which rfcSecret gives it.
	miss = "000000"
	step = 30 * time.Second
)

// tester is what testing.TB and rapid.T share.
type tester interface {
	Helper()
	Fatalf(format string, args ...any)
	Cleanup(func())
}

func same[T comparable](t tester, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

func must(t tester, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// world is a store with a hand-moved clock, and the gates that use it.
type world struct {
	tester
	now    atomic.Int64
	shared Config
	lines  *observer.ObservedLogs
	gates  []*testGate
	// address is what the email option gives.
	address string
	invited bool
	// policy holds the rules that are not kept with the account, or is nil.
	policy *limiter.Policy
	passes atomic.Int32
}

func newWorld(t tester) *world {
	w := &world{tester: t}
	w.now.Store(time.Date(2030, 1, 2, 3, 4, 0, 0, time.UTC).UnixMilli())
	s, err := local.Open("", store.Options{MaxKeys: 1000, Clock: w.now.Load})
	must(t, err)
	ring, err := keys.New("a secret for the tests")
	must(t, err)
	ring.SealWith(ring.Current())
	core, lines := observer.New(zap.InfoLevel)
	log := audit.New(audit.Options{Logger: zap.New(core)})
	log.Close() // so that nothing is folded
	t.Cleanup(func() { must(t, s.Close()) })
	w.lines = lines
	w.shared = Config{
		Store: s, Ring: ring, Log: log, LongestSession: 12 * time.Hour,
		Toucher: new(account.Toucher), Queue: new(limiter.Queue), Delay: new(floor.Floor),
	}
	return w
}

// withMail starts a mail server for the gates that are made after it.
func (w *world) withMail(t testing.TB) *mailtest.Server {
	server := mailtest.Start(t, mailtest.Options{})
	m, err := mailer.New(server.URL(), "login@example.com")
	must(t, err)
	t.Cleanup(m.Close)
	w.shared.Mailer, w.address = m, "alice@example.com"
	return server
}

type testGate struct {
	*Gate
	world *world
	rules Settings
}

// gate adds a gate with the default settings, or with other factors.
func (w *world) gate(factors ...string) *testGate {
	if factors == nil {
		factors = []string{account.TOTP, account.HOTP, account.Passkey}
	}
	g := &testGate{world: w, rules: Settings{
		Factors: factors, Session: 12 * time.Hour, Idle: time.Hour, Digits: 6, Period: 30, Skew: 1, Algorithm: "SHA1",
		Rule: limiter.Rule{By: limiter.ByUser, Key: "user", Failures: 5, Lock: 15 * time.Minute, Forget: 24 * time.Hour},
	}}
	c := w.shared
	c.ID, c.Settings = string(rune('a'+len(w.gates))), func(string, string) *Settings { return &g.rules }
	var err error
	g.Gate, err = New(c)
	must(w, err)
	w.gates = append(w.gates, g)
	return g
}

func (w *world) wait(d time.Duration) {
	must(w, w.shared.Toucher.Flush(context.Background(), w.shared.Store))
	w.now.Add(d.Milliseconds())
}

func idOf(user string) account.ID { return account.ID{Realm: "default", Name: limiter.Fold(user)} }

func (w *world) edit(user string, change func(*account.Account)) {
	must(w, account.UpdateOne(context.Background(), w.shared.Store, idOf(user), func(a *account.Account) error {
		change(a)
		return nil
	}))
}

func (w *world) account(user string) *account.Account {
	a, err := w.shared.Store.Account(context.Background(), idOf(user))
	must(w, err)
	return a
}

func (w *world) importToken(user, factor, secret string, t account.Token) {
	must(w, t.Seal(w.shared.Ring, idOf(user), []byte(secret)))
	w.edit(user, func(a *account.Account) {
		a.SetToken(factor, &t)
		a.Revision++
	})
}

func (w *world) importTOTP(user string) {
	w.importToken(user, account.TOTP, rfcSecret, account.Token{Digits: 6, Period: 30, Algorithm: "SHA1"})
}

func (w *world) importHOTP(user string) {
	w.importToken(user, account.HOTP, rfcSecret, account.Token{Digits: 6, Algorithm: "SHA1"})
}

// logged gives one field of each line of an event.
func (w *world) logged(event, field string) (values []string) {
	for _, line := range w.lines.FilterMessage(event).All() {
		value, _ := line.ContextMap()[field].(string)
		values = append(values, value)
	}
	return values
}

// site is the Site of one client's request.
type site struct{ *client }

func (s site) Mailbox(stored string) Mailbox {
	box := Mailbox{Address: stored}
	if stored == "" {
		box.Address = s.address
	}
	for _, g := range s.gates {
		box.Usable = box.Usable || box.Address != "" && slices.Contains(g.rules.Factors, account.Email)
	}
	return box
}

func (s site) Invited() bool { return s.invited }

func (s site) Peer(id string) (*Gate, Site) {
	for _, g := range s.gates {
		if g.ID == id {
			return g.Gate, s
		}
	}
	return nil, nil
}

func (s site) Attempts() []*limiter.Attempt {
	if s.policy == nil {
		return nil
	}
	return []*limiter.Attempt{s.attempt()}
}

func (s site) attempt() *limiter.Attempt {
	return &limiter.Attempt{
		Policy: s.policy, Name: limiter.NameOf(s.realm, s.user), Addr: netip.MustParseAddr(s.ip), SharesLock: s.gate.ShareLockout,
	}
}

func (s site) Passed(http.ResponseWriter) { s.passes.Add(1) }
