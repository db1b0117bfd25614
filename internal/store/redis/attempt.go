package redis

import (
	"context"
	"math/rand/v2"
	"sync/atomic"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// The low bits of Place.Remote. The rest is random, and the whole is the id of the place.
const (
	// onServer means that the server, or its cache, admitted the attempt.
	onServer = 1 << iota
	// mirrored means that this process's table holds a place for it too.
	mirrored
)

// accountOf has no name if the attempt can have no account. That keeps a client's long name off the network.
func accountOf(a *limiter.Attempt) account.ID {
	if a.Name.ID == 0 || len(a.Name.Folded) > account.MaxName {
		return account.ID{Realm: a.Policy.Realm}
	}
	return account.ID{Realm: a.Policy.Realm, Name: a.Name.Folded}
}

func (s *Store) writingFor(a *limiter.Attempt) *atomic.Int32 {
	return &s.writing[a.Name.ID>>1%uint64(len(s.writing))]
}

// Reserve implements store.Store.
func (s *Store) Reserve(ctx context.Context, a *limiter.Attempt) limiter.Decision {
	a.Place = limiter.Place{}
	s.repayFor(a)
	l, down := s.current()
	if down != nil {
		return s.reserveAlone(a)
	}
	lost, uncached := s.known.Load().lost, false
	if lost {
		if d := s.askMemory(a); d.Reason != limiter.Admitted {
			return d
		}
	} else if a.Mode == limiter.Probe && s.writingFor(a).Load() == 0 {
		d, answer := s.probeCache(l, a)
		if answer == admitted {
			return d
		}
		uncached = answer == notCached
	}

	d, standing, err := s.reserveOnServer(l, a)
	if err != nil {
		s.report(l, a.Policy.Realm, err)
		s.withdraw(a)
		return s.reserveAlone(a)
	}
	if lost {
		standing = s.standings.get(accountOf(a))
	}
	if d.Reason != limiter.Admitted {
		s.mirrorRefusal(l, a, d, s.Now())
		return d
	}
	s.mirror(l, a, d.Clean, standing, s.Now())
	if !lost && s.known.Load().lost && a.Mode != limiter.Spend { // the loss has only just shown
		s.Settle(a, limiter.Ignored)
		return s.Reserve(ctx, a)
	}
	if uncached && d.Clean {
		s.warm(l, a)
	}
	return d
}

// askMemory holds an attempt to the locks, suspensions and resets that a server which is back empty has forgotten.
func (s *Store) askMemory(a *limiter.Attempt) limiter.Decision {
	standing, now := s.standings.get(accountOf(a)), s.Now()
	if !a.Vouches(a.Device.Issued, standing, now) {
		a.Device = limiter.Device{}
	}
	shadow := *a
	shadow.Mode = limiter.Probe
	d := s.table.Reserve(&shadow, standing, now)
	a.Place.Copy = shadow.Place.Copy
	return d
}

// report is failed for a call whose caller gets no error.
func (s *Store) report(l *link, realm string, err error) {
	if err = s.failed(l, realm, err); damaged(err) {
		s.tell(err)
	}
}

func (s *Store) reserveOnServer(l *link, a *limiter.Attempt) (d limiter.Decision, standing limiter.Standing, err error) {
	a.Place = limiter.Place{Remote: rand.Uint64()&^mirrored | onServer}
	if a.Mode != limiter.Probe {
		s.writingFor(a).Add(1)
		defer s.writingFor(a).Add(-1)
	}
	ctx, cancel, deadline := s.call(l, timeout)
	defer cancel()
	own := appendNumbers([]byte{byte(a.Mode), flag(accountOf(a).Name != ""), flag(a.SharesLock)}, a.Device.Issued)
	keys, args := s.arguments(l, a, deadline, own, copiesOf(a))
	r, err := s.scripts.reserve.Exec(ctx, l, keys, args).AsIntSlice()
	if a.Mode != limiter.Probe {
		l.cache.drop(keys[2:]...)
	}
	if err != nil {
		return d, standing, err
	}

	d = limiter.Decision{
		Reason: limiter.Reason(r[0]), Rule: int(r[1]), Until: r[2],
		Quota: limiter.Quota{Limit: int(r[3]), Remaining: int(r[4]), Reset: r[5]},
		Lock:  limiter.Lock{Rule: int(r[6]), Until: r[7]},
		Clean: r[8] == 1,
	}
	a.Place.Copy, a.Place.Open = limiter.Copy(r[9]), d.Reason == limiter.Admitted && a.Mode != limiter.Spend
	standing = limiter.Standing{SuspendedUntil: r[11], LockedAt: r[12], LockedUntil: r[13], TrustAfter: r[14]}
	if found := r[10] == 1; found {
		s.standings.put(accountOf(a), standing)
	}
	return d, standing, nil
}
