package operate

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"path"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/keys"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/internal/store/local"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const (
	testSecret = "a secret for tests, and for nothing else"
	epoch      = int64(1_790_000_000_000)
	day        = 24 * time.Hour
)

var (
	everything = Query{Page: 1}
	gateRule   = limiter.Rule{By: limiter.ByUser, Key: "user", Failures: 5, Lock: 15 * time.Minute, Forget: day}
)

// site stands in for the handlers: a login, an API and a gate in each realm.
type site struct {
	realms []string
	// ipMax, unless zero, replaces the limit of the ip rule; strict is a user whom one failure locks.
	ipMax  int
	strict string
	// noMail means that no gate has the email factor.
	noMail bool
	// invites stands for `enroll invite`.
	invites bool
}

func (s *site) Mails(realm, _ string) bool        { return s.HasRealm(realm) && !s.noMail }
func (s *site) TakesTrustCodes(realm string) bool { return s.HasRealm(realm) }

func (s *site) HasGate(realm string) bool { return s.HasRealm(realm) }

func (s *site) Claimable(realm, _ string) bool { return s.HasRealm(realm) && !s.invites }

func (s *site) CountsFailures(_, action string) bool { return action == "login" }

func (s *site) Realms() []string { return s.realms }

func (s *site) HasRealm(realm string) bool {
	return slices.ContainsFunc(s.realms, func(pattern string) bool {
		ok, _ := path.Match(pattern, realm)
		return ok
	})
}

func (s *site) Policies(realm, name string) []*limiter.Policy {
	if !s.HasRealm(realm) {
		return nil
	}
	user := limiter.Rule{By: limiter.ByUser, Key: "user", Failures: 3, Lock: time.Hour, Forget: day}
	if name != "" && name == s.strict {
		user.Failures, user.Lock, user.Max, user.Window = 1, limiter.Forever, 1, time.Hour
	}
	return []*limiter.Policy{
		limiter.NewPolicy(limiter.Policy{Realm: realm, Action: "login", Trust: 30 * day, IPv6Prefix: 64, Rules: []limiter.Rule{
			{By: limiter.ByIPUser, Key: "ip+user", Max: 3, Window: 10 * time.Minute},
			{By: limiter.ByIP, Key: "ip", Max: cmp.Or(s.ipMax, 6), Window: 20 * time.Minute},
			user,
		}}),
		limiter.NewPolicy(limiter.Policy{Realm: realm, Action: "api", IPv6Prefix: 48, Rules: []limiter.Rule{
			{By: limiter.ByValue, Key: "{tenant}", After: 1, First: time.Minute, Longest: time.Hour, Forget: day},
		}}),
	}
}

func (s *site) AccountRules(realm, _ string) []limiter.Rule {
	if !s.HasRealm(realm) {
		return nil
	}
	return []limiter.Rule{gateRule}
}

type world struct {
	*Operator
	t     testing.TB
	site  *site
	clock atomic.Int64
	audit *observer.ObservedLogs
}

// setup describes a world. Its zero value is a store in memory with the realm "default".
type setup struct {
	file            string
	realms, secrets []string
	maxKeys         int
}

func (s setup) open(t testing.TB) *world {
	t.Helper()
	w := &world{t: t, site: &site{realms: s.realms}}
	if s.realms == nil {
		w.site.realms = []string{"default"}
	}
	if s.secrets == nil {
		s.secrets = []string{testSecret}
	}
	w.clock.Store(epoch)
	ring := must(keys.New(s.secrets...))
	ring.SealWith(ring.Current())
	opened, err := local.Open(s.file, store.Options{MaxKeys: cmp.Or(s.maxKeys, 1000), Clock: w.clock.Load})
	w.ok(err)
	if must(opened.Secrets(t.Context())).Current == "" {
		w.ok(opened.SwapSecrets(t.Context(), store.Secrets{}, store.Secrets{Current: ring.Current()}))
	}
	core, lines := observer.New(zap.InfoLevel)
	w.Operator, w.audit = &Operator{Store: opened, Ring: ring, Log: audit.New(audit.Options{Logger: zap.New(core)}), Guards: w.site}, lines
	t.Cleanup(func() {
		w.Log.Close()
		w.ok(opened.Close())
	})
	return w
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func errOf[T any](_ T, err error) error { return err }

func (w *world) ok(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatal(err)
	}
}

func (w *world) refused(err error, cause Cause, text string) {
	w.t.Helper()
	if r, ok := errors.AsType[*Refusal](err); !ok || r.Cause != cause || !strings.Contains(r.Message, text) {
		w.t.Errorf("got %v, want a refusal of cause %d with %q", err, cause, text)
	}
}

func (w *world) pass(d time.Duration) { w.clock.Add(d.Milliseconds()) }

func (w *world) login(realm, user, ip string) limiter.Attempt {
	name := limiter.NameOf(realm, user)
	return limiter.Attempt{Policy: w.site.Policies(realm, name.Folded)[0], Name: name, Addr: netip.MustParseAddr(ip)}
}

func (w *world) call(realm, tenant string) limiter.Attempt {
	return limiter.Attempt{Policy: w.site.Policies(realm, "")[1], Values: []string{tenant}}
}

// try makes an attempt so many times, and says how many were admitted.
func (w *world) try(a limiter.Attempt, times int, outcome limiter.Outcome) (admitted int) {
	for range times {
		if w.Store.Reserve(w.t.Context(), &a).Reason == limiter.Admitted {
			w.Store.Settle(&a, outcome)
			admitted++
		}
	}
	return admitted
}

func (w *world) edit(realm, name string, change func(*account.Account)) {
	w.t.Helper()
	w.ok(account.UpdateOne(w.t.Context(), w.Store, account.ID{Realm: realm, Name: name}, func(a *account.Account) error {
		change(a)
		return nil
	}))
}

func (w *world) wrongCodes(realm, name string, n int) {
	w.edit(realm, name, func(a *account.Account) {
		for range n {
			a.Failures.Charge(&gateRule, limiter.Event{At: w.Store.Now()})
			a.Streak++
		}
	})
}

func (w *world) account(realm, name string) *account.Account {
	return must(w.Store.Account(w.t.Context(), account.ID{Realm: realm, Name: name}))
}

func (w *world) load(realm, csv string) *Imported {
	return must(w.Import(w.t.Context(), realm, []byte(csv), ImportOptions{Revive: true}))
}

func (w *world) backup() []byte {
	var file bytes.Buffer
	w.ok(must(w.Backup(w.t.Context())).Encode(&file))
	return file.Bytes()
}

func (w *world) same(what string, got []string, want ...string) {
	w.t.Helper()
	if !slices.Equal(got, want) {
		w.t.Errorf("%s:\n%s\nwant:\n%s", what, strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

func words(parts ...string) string {
	return strings.Join(strings.Fields(strings.Join(parts, " ")), " ")
}

func (w *world) wantLocks(want ...string) {
	w.t.Helper()
	var got []string
	for _, l := range must(w.Locks(w.t.Context(), everything)).Locks {
		got = append(got, words(l.Realm, l.Action, cmp.Or(l.Rule, l.Reason), l.Counter, l.User, l.Key, l.IP, fmt.Sprint(l.SecondsLeft)))
	}
	w.same("locks", got, want...)
}

// wantAudit checks the lines since its last call.
func (w *world) wantAudit(want ...string) {
	w.t.Helper()
	var got []string
	for _, line := range w.audit.TakeAll() {
		parts := []string{line.Message}
		for _, field := range line.Context {
			parts = append(parts, cmp.Or(field.String, fmt.Sprint(field.Integer)))
		}
		got = append(got, words(parts...))
	}
	w.same("audit log", got, want...)
}
