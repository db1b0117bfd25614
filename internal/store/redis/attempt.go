package redis

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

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

// maxUnsettled bounds the settlements that wait for an outage to end. Past it, a place expires into a failure.
const maxUnsettled = 10_000

// unsettled is a settlement that the server may not have had.
type unsettled struct {
	attempt *limiter.Attempt
	outcome limiter.Outcome
	// sent means that it may have run, so it must apply only where its place is still there.
	sent bool
}

func accountOf(a *limiter.Attempt) account.ID {
	return account.ID{Realm: a.Policy.Realm, Name: a.Name.Folded}
}

func (s *Store) writingFor(a *limiter.Attempt) *atomic.Int32 {
	return &s.writing[a.Name.ID>>1%uint64(len(s.writing))]
}

// Reserve implements store.Store.
func (s *Store) Reserve(_ context.Context, a *limiter.Attempt) limiter.Decision {
	a.Place = limiter.Place{}
	l, down := s.current()
	if down != nil {
		return s.table.Reserve(a, s.standings.get(accountOf(a)), s.Now())
	}
	lost, uncached := s.known.Load().lost, false
	if lost { // the server has forgotten the suspensions, but this process has not
		if d := a.Refusal(s.standings.get(accountOf(a)), s.Now()); d.Reason != limiter.Admitted {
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
		s.report(l, a, err)
		s.withdraw(a)
		return s.table.Reserve(a, s.standings.get(accountOf(a)), s.Now())
	}
	if d.Reason == limiter.Admitted {
		s.mirror(l, a, d.Clean, standing, s.Now())
		if uncached && d.Clean {
			s.warm(l, a)
		}
	}
	return d
}

// report is failed for a call whose caller gets no error.
func (s *Store) report(l *link, a *limiter.Attempt, err error) {
	if err = s.failed(l, a.Policy.Realm, err); damaged(err) {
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
	own := appendNumbers([]byte{byte(a.Mode), flag(a.Name.ID != 0), flag(a.SharesLock)}, a.Device.Issued)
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

// copiesOf lists the copies of the rules that an attempt could be charged to.
func copiesOf(a *limiter.Attempt) []limiter.Copy {
	copies := []limiter.Copy{limiter.Strangers}
	if a.CanTrust() && a.Addr.IsValid() {
		copies = append(copies, limiter.TrustedAddress)
	}
	if a.CanTrust() && a.Device.Issued != 0 {
		copies = append(copies, limiter.TrustedDevice)
	}
	return copies
}

func flag(set bool) byte {
	if set {
		return 1
	}
	return 0
}

// arguments gives the KEYS and ARGV that lua/count.lua and lua/tally.lua read.
func (s *Store) arguments(l *link, a *limiter.Attempt, deadline string, own []byte, copies []limiter.Copy) (keys, args []string) {
	now, trust, place, where, label := int64(-1), int64(0), "", "", ""
	if s.opts.Clock != nil {
		now = s.opts.Clock()
	}
	if a.CanTrust() {
		trust = a.Policy.Trust.Milliseconds()
	}
	if a.Device.Issued != 0 && len(a.Policy.Rules) > 0 {
		label = a.Label(0, limiter.TrustedDevice)
	}
	if a.Mode == limiter.Hold {
		place = token(a.Place.Remote &^ mirrored)
	}
	if w := a.Where(); a.Addr.IsValid() {
		where = string(w[:])
	}

	var room [keyRoom]byte
	keys = append(make([]string, 0, 8), string(l.names.account(room[:0], accountOf(a))))
	keys = append(keys, string(l.names.trust(room[:0], a.Policy.Realm, a.Name.ID, a.Name.Spelling)))
	args = append(make([]string, 0, 8+len(a.Policy.Rules)), deadline, string(appendNumbers(room[:0], now, s.grace(), s.lease.Milliseconds(), trust)),
		place, token(a.Name.Spelling), token(uint64(a.Credential)), where, label, string(own))
	for i := range a.Policy.Rules {
		var positions [3]byte
		for _, c := range copies {
			if k, ok := a.Key(i, c); ok {
				key := string(l.names.count(room[:0], k))
				if key != keys[len(keys)-1] { // a trusted address shares most counts with strangers
					keys = append(keys, key)
				}
				positions[c] = byte(len(keys))
			}
		}
		r := &a.Policy.Rules[i]
		buf := appendNumbers(room[:0], int64(r.Max), r.Window.Milliseconds(), int64(r.After), r.First.Milliseconds(),
			r.Longest.Milliseconds(), int64(r.Failures), limiter.Until(0, r.Lock), r.Forget.Milliseconds())
		buf = append(append(buf, flag(a.Name.ID != 0 && r.Personal())), positions[:]...)
		args = append(args, string(append(buf, a.Label(i, limiter.Strangers)...)))
	}
	return keys, args
}

// Settle implements store.Store. A place is settled where it was reserved.
func (s *Store) Settle(a *limiter.Attempt, outcome limiter.Outcome) limiter.Settlement {
	if !a.Place.Open || a.Place.Remote == 0 {
		return s.table.Settle(a, outcome, s.Now())
	}
	local := s.settleMirror(a, outcome, s.Now())
	a.Place.Open = false
	if a.Mode == limiter.Probe && outcome == limiter.Ignored {
		return local
	}
	if result, ok := s.deliver(unsettled{attempt: a, outcome: outcome}); ok {
		return result
	}
	return local
}

// deliver hands a settlement to the server, or keeps it for later.
func (s *Store) deliver(u unsettled) (result limiter.Settlement, ok bool) {
	a := u.attempt
	if l, down := s.current(); down == nil {
		s.writingFor(a).Add(1)
		defer s.writingFor(a).Add(-1)
		ctx, cancel, deadline := s.call(l, timeout)
		defer cancel()
		own := []byte{byte(u.outcome), byte(a.Place.Copy), flag(u.sent && a.Mode == limiter.Hold)}
		keys, args := s.arguments(l, a, deadline, own, []limiter.Copy{a.Place.Copy})
		r, err := s.scripts.settle.Exec(ctx, l, keys, args).AsIntSlice()
		l.cache.drop(keys[1:]...)
		if err == nil {
			return limiter.Settlement{Lock: limiter.Lock{Rule: int(r[0]), Until: r[1]}, Forgave: r[2] == 1}, true
		}
		if s.report(l, a, err); damaged(err) {
			return result, false
		}
		u.sent = true
	}
	// The next signed-in request repeats a Probe's success, and a late one would forgive too much.
	if a.Mode == limiter.Hold || u.outcome == limiter.Failure {
		s.postpone(u)
	}
	return result, false
}

func (s *Store) postpone(u unsettled) {
	kept := *u.attempt
	kept.Values = slices.Clone(kept.Values)
	u.attempt = &kept
	select {
	case s.unsettled <- u:
	default:
	}
}

// withdraw gives back the place of a reserve that got no answer, in case the server ran it in time.
func (s *Store) withdraw(a *limiter.Attempt) {
	if a.Mode != limiter.Hold {
		return
	}
	for _, a.Place.Copy = range copiesOf(a) {
		s.postpone(unsettled{attempt: a, outcome: limiter.Ignored, sent: true})
	}
}

// settleAgain delivers what was kept, for at most a tick. Only the health loop calls it.
func (s *Store) settleAgain() {
	for end := time.Now().Add(tick); len(s.unsettled) > 0 && time.Now().Before(end); {
		if _, down := s.current(); down != nil {
			return
		}
		s.deliver(<-s.unsettled)
	}
}
