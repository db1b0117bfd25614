package limiter

import (
	"slices"
	"sync"
	"time"
)

// TrustedAddresses is how many addresses one name keeps, the latest first.
const TrustedAddresses = 10

// Trust is the addresses from which one exact name has signed in.
type Trust struct {
	Who      uint64 `json:"who,string"`
	Spelling uint64 `json:"spelling,string"`
	Expires  int64  `json:"expires"`
	// Seen has the latest first.
	Seen []Seen `json:"seen"`
}

// Seen is the last success from one address.
type Seen struct {
	Where Where `json:"where"`
	At    int64 `json:"at"`
}

// Renews reports whether a success now is worth recording over one at an earlier
// instant. With Basic every request is a success, and most need not be written.
func (a *Attempt) Renews(at, now int64) bool {
	return at > now+clockSlack || now-at >= min(time.Minute, a.Policy.Trust/16).Milliseconds()
}

type trustKey struct{ who, spelling uint64 }

type trustShard struct {
	mu       sync.Mutex
	names    map[trustKey]*Trust
	capacity int
	journal  bool
	changed  map[trustKey]struct{}
}

func (t *Table) trustOf(who uint64) *trustShard { return &t.trust[t.shardOf(who)] }

// copyFor picks the attempt's copy of the rules, and reports whether its address's trust is up to date.
func (t *Table) copyFor(a *Attempt, standing Standing, now int64) (c Copy, fresh bool) {
	fresh = !a.Addr.IsValid()
	s, where := t.trustOf(a.Name.ID), a.Where()
	s.mu.Lock()
	if trust := s.names[trustKey{a.Name.ID, a.Name.Spelling}]; trust != nil {
		for _, seen := range trust.Seen {
			if seen.Where == where && a.Vouches(seen.At, standing, now) {
				c, fresh = TrustedAddress, !a.Renews(seen.At, now)
			}
		}
	}
	s.mu.Unlock()
	if a.Vouches(a.Device.Issued, standing, now) {
		c = TrustedDevice
	}
	return c, fresh
}

func (t *Table) vouch(a *Attempt, now int64) {
	s, where := t.trustOf(a.Name.ID), a.Where()
	s.mu.Lock()
	defer s.mu.Unlock()
	trust := s.make(trustKey{a.Name.ID, a.Name.Spelling})
	trust.Seen = slices.DeleteFunc(trust.Seen, func(seen Seen) bool { return seen.Where == where })
	trust.Seen = slices.Insert(trust.Seen[:min(len(trust.Seen), TrustedAddresses-1)], 0, Seen{where, now})
	trust.Expires = max(trust.Expires, Until(now, a.Policy.Trust))
}

// make gives the record of a name, to be changed. At the cap it drops the stalest of a few others.
func (s *trustShard) make(k trustKey) *Trust {
	if s.names == nil {
		s.names, s.changed = map[trustKey]*Trust{}, map[trustKey]struct{}{}
	}
	trust := s.names[k]
	if trust == nil {
		for len(s.names) >= s.capacity {
			s.dropStalest()
		}
		trust = &Trust{Who: k.who, Spelling: k.spelling}
		s.names[k] = trust
	}
	if s.journal {
		s.changed[k] = struct{}{}
	}
	return trust
}

func (s *trustShard) dropStalest() {
	var stalest *Trust
	sample := 8
	for _, trust := range s.names {
		if stalest == nil || trust.Expires < stalest.Expires {
			stalest = trust
		}
		if sample--; sample == 0 {
			break
		}
	}
	k := trustKey{stalest.Who, stalest.Spelling}
	delete(s.names, k)
	delete(s.changed, k)
}

func (s *trustShard) sweep(now int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for k, trust := range s.names {
		if trust.Expires <= now {
			delete(s.names, k)
			delete(s.changed, k)
		}
	}
}
