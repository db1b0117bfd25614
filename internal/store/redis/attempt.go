package redis

import (
	"context"
	"math/rand/v2"
	"sync/atomic"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// onServer is set in Place.Remote if the server, or its cache, admitted the attempt.
// The rest is random, and the whole is the id of the place.
const onServer = 1

// accountOf has no name if the attempt can have no account. That keeps a client's long name off the network.
func accountOf(a *limiter.Attempt) account.ID {
	if a.Name.ID == 0 || len(a.Name.Folded) > account.MaxName {
		return account.ID{Realm: a.Policy.Realm}
	}
	return account.ID{Realm: a.Policy.Realm, Name: a.Name.Folded}
}

func (s *Store) inFlightFor(a *limiter.Attempt) *atomic.Int32 {
	return &s.inFlight[a.Name.ID>>1%uint64(len(s.inFlight))]
}

// Reserve implements store.Store.
func (s *Store) Reserve(_ context.Context, a *limiter.Attempt) limiter.Decision {
	a.Place = limiter.Place{}
	l, down := s.current()
	if down != nil {
		return s.reserveLocally(a)
	}
	uncached := false
	if losses := s.Losses(); losses.All && losses.Of(a.Policy.Realm).Lost {
		if d := s.checkLocally(a); d.Reason != limiter.Admitted {
			return d
		}
	} else if a.Mode == limiter.Probe && s.inFlightFor(a).Load() == 0 {
		d, answer := s.probeCache(l, a)
		if answer == admitted {
			return d
		}
		uncached = answer == notCached
	}

	d, err := s.reserveOnServer(l, a)
	if err != nil {
		s.report(l, a.Policy.Realm, err)
		s.releaseUnanswered(a)
		return s.reserveLocally(a)
	}
	if d.Reason == limiter.Admitted && a.Mode == limiter.Spend {
		s.recordLocally(a, limiter.Failure)
	}
	if uncached && d.Clean {
		s.warm(l, a)
	}
	return d
}

// report is failed for a call whose caller gets no error.
func (s *Store) report(l *link, realm string, err error) {
	if err = s.failed(l, realm, err); damaged(err) {
		s.reportFault(err)
	}
}

func (s *Store) reserveOnServer(l *link, a *limiter.Attempt) (d limiter.Decision, err error) {
	a.Place = limiter.Place{Remote: rand.Uint64() | onServer}
	if a.Mode != limiter.Probe {
		s.inFlightFor(a).Add(1)
		defer s.inFlightFor(a).Add(-1)
	}
	ctx, cancel, deadline := s.callContext(l, timeout)
	defer cancel()
	own := appendNumbers([]byte{byte(a.Mode), flag(accountOf(a).Name != ""), flag(a.SharesLock)}, a.Device.Issued)
	keys, args := s.arguments(l, a, deadline, own, copiesOf(a))
	r, err := s.scripts.reserve.Exec(ctx, l, keys, args).AsIntSlice()
	if a.Mode != limiter.Probe {
		l.cache.drop(keys[2:]...)
	}
	if err != nil {
		return d, err
	}

	d = limiter.Decision{
		Reason: limiter.Reason(r[0]), Rule: int(r[1]), Until: r[2],
		Quota: limiter.Quota{Limit: int(r[3]), Remaining: int(r[4]), Reset: r[5]},
		Lock:  limiter.Lock{Rule: int(r[6]), Until: r[7]},
		Clean: r[8] == 1,
	}
	a.Place.Copy, a.Place.Open = limiter.Copy(r[9]), d.Reason == limiter.Admitted && a.Mode != limiter.Spend
	if found := r[10] == 1; found {
		s.standings.put(accountOf(a), limiter.Standing{SuspendedUntil: r[11], LockedAt: r[12], LockedUntil: r[13], TrustAfter: r[14]})
	}
	return d, nil
}
