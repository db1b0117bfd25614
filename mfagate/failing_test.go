package mfagate

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
)

var errBroken = errors.New("the disk is on fire")

// failingStore fails one call. If applied, a write that it fails has happened all the same.
type failingStore struct {
	store.Store
	calls, failAt int
	applied       bool
	// before is called ahead of each write, and may be nil.
	before func()
}

func (s *failingStore) Account(ctx context.Context, id account.ID) (*account.Account, error) {
	if s.calls++; s.calls == s.failAt {
		return nil, errBroken
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return s.Store.Account(ctx, id)
}

func (s *failingStore) Update(ctx context.Context, ids []account.ID, change func(int, *account.Account) error) error {
	if s.calls++; s.before != nil {
		s.before()
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	// As on a server, where a conflict makes the change run again.
	err := s.Store.Update(ctx, ids, func(i int, a *account.Account) error {
		if err := change(i, a.Clone()); err != nil && !errors.Is(err, account.ErrUnchanged) {
			return err
		}
		if s.calls == s.failAt && !s.applied {
			return errBroken
		}
		return change(i, a)
	})
	if err == nil && s.calls == s.failAt {
		return errBroken
	}
	return err
}

func TestFailingStoreTreatsRightAndWrongAlike(t *testing.T) {
	withCode := func(c *client) fields { return fields{"code": c.signIn().fresh(), "step_token": c.token()} }
	for _, row := range []struct {
		name, action string
		right        func(c *client) fields
	}{
		{"totp", "verify", func(c *client) fields { return withCode(c.fork()) }},
		{"hotp", "verify", func(c *client) fields {
			c.importHOTP("alice")
			return fields{"code": c.counted(0), "step_token": c.token()}
		}},
		{"passkey", "verify", func(c *client) fields { return c.fork().addPasskey(fields{}, "").get(c.get("")) }},
		{"recovery code in a lock", "verify", func(c *client) fields {
			codes := c.recoveryCodes()
			c.lock()
			return fields{"code": codes[0], "step_token": c.token()}
		}},
		{"confirm", "confirm", func(c *client) fields {
			offer := c.post("enroll", nil).ok()
			return fields{"code": c.codeOf(offer.Secret, 0), "step_token": offer.StepToken}
		}},
		{"enroll", "enroll", withCode}, {"recovery", "recovery", withCode}, {"disable", "disable", withCode},
	} {
		t.Run(row.name, func(t *testing.T) {
			c := start(t)
			right := row.right(c)
			wrong := fields{"step_token": right["step_token"], "code": fmt.Sprintf("%0*d", max(len(account.Normalize(right["code"])), 6), 0)}
			c.edit("alice", func(*account.Account) {})
			before, passes := c.account("alice"), c.passes.Load()
			try := func(f fields, s *failingStore) *reply {
				c.edit("alice", func(a *account.Account) { *a = *before.Clone() })
				s.Store, c.gate.Store = c.shared.Store, s
				return c.fork().post(row.action, f)
			}
			for failAt := 1; failAt <= 3; failAt++ {
				for _, applied := range []bool{false, true} {
					var answers []string
					for _, f := range []fields{right, wrong} {
						r := try(f, &failingStore{failAt: failAt, applied: applied}).is(http.StatusServiceUnavailable, "unavailable")
						same(t, "cookie", r.header.Get("Set-Cookie"), "")
						answers = append(answers, fmt.Sprint(r.header, r.text))
					}
					same(t, "the answer to a wrong code", answers[1], answers[0])
					if failAt == 3 && before.Streak == 0 {
						same(t, "failures once the code has been looked at", c.account("alice").Streak, 1)
					}
				}
			}
			same(t, "passes", c.passes.Load(), passes)
			same(t, "audited", len(c.logged(audit.StoreFailed, "error")), 12)

			for f, passed := range map[*fields]bool{&right: true, &wrong: false} {
				whole := &failingStore{}
				same(t, "passes a sound store", try(*f, whole).status == http.StatusOK, passed)
				same(t, "steps, each of which was failed", whole.calls, 3)
			}
		})
	}
}

func TestFailingStoreNeverOpensTheGate(t *testing.T) {
	c, server := startWithMail(t)
	c.signIn().gate.rules.Optional = true
	token := c.token()
	for _, action := range []string{"logout", "email"} {
		c.gate.Store = &failingStore{Store: c.shared.Store, failAt: 2}
		c.post(action, fields{"step_token": token}).is(http.StatusServiceUnavailable, "unavailable")
	}
	same(t, "mails", len(server.Messages()), 0)
	for _, c.user = range []string{"alice", "bob"} {
		c.gate.Store = &failingStore{Store: c.shared.Store, failAt: 1}
		c.open("").titled(http.StatusServiceUnavailable, "Sign-in is unavailable")
	}
}

func TestASecretMovedToAnotherAccountOpensNothing(t *testing.T) {
	c := start(t)
	c.importTOTP("bob")
	stolen := c.account("bob").TOTP
	c.edit("alice", func(a *account.Account) { a.TOTP = stolen })
	c.verify(c.fresh()).is(http.StatusServiceUnavailable, "unavailable")
}

func TestSuspensionBetweenTheWritesWins(t *testing.T) {
	c := start(t)
	c.importTOTP("alice")
	f, s := fields{"code": c.fresh(), "step_token": c.token()}, &failingStore{Store: c.shared.Store}
	s.before = func() {
		if s.calls == 3 {
			c.edit("alice", func(a *account.Account) { a.SuspendedUntil = c.now.Load() + 1000 })
		}
	}
	c.gate.Store = s
	c.post("verify", f).denied("account_suspended")
	same(t, "failures and sessions", c.account("alice").Streak+len(c.account("alice").Sessions), 0)
}

func TestHangingUpSavesNoGuess(t *testing.T) {
	c := start(t)
	c.importTOTP("alice")
	r := c.request(http.MethodPost, "verify", "code=1&step_token="+c.token())
	ctx, hangUp := context.WithCancel(r.Context())
	c.gate.Store = &failingStore{Store: c.shared.Store, before: hangUp}
	c.do(r.WithContext(ctx)).wrong().left(4)
	c.do(c.request(http.MethodGet, "", "").WithContext(ctx)).is(http.StatusServiceUnavailable, "unavailable")
	same(t, "the store is blamed", len(c.logged(audit.StoreFailed, "error")), 0)
}
