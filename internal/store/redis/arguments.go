package redis

import "github.com/caddyauthguard/caddy-authguard/limiter"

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

// times is ARGV[2] of a script that has lua/count.lua.
func (s *Store) times(trust int64) string {
	now := int64(-1)
	if s.opts.Clock != nil {
		now = s.opts.Clock()
	}
	return string(appendNumbers(make([]byte, 0, 32), now, s.grace(), s.lease.Milliseconds(), trust))
}

// arguments gives the KEYS and ARGV that lua/count.lua and lua/tally.lua read.
func (s *Store) arguments(l *link, a *limiter.Attempt, deadline string, own []byte, copies []limiter.Copy) (keys, args []string) {
	trust, place, where, label := int64(0), "", "", ""
	if a.CanTrust() {
		trust = a.Policy.Trust.Milliseconds()
	}
	if a.Device.Issued != 0 && len(a.Policy.Rules) > 0 {
		label = a.Label(0, limiter.TrustedDevice)
	}
	if a.Mode == limiter.Hold {
		place = token(a.Place.Remote)
	}
	if a.Addr.IsValid() {
		w := a.Where()
		where = string(w[:])
	}

	var room [keyRoom]byte
	keys = append(make([]string, 0, 8), string(l.names.account(room[:0], accountOf(a))))
	keys = append(keys, string(l.names.trust(room[:0], a.Policy.Realm, a.Name.ID, a.Name.Spelling)))
	args = append(make([]string, 0, 8+len(a.Policy.Rules)), deadline, s.times(trust),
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
		args = append(args, string(appendRule(room[:0], r, a.Name.ID != 0 && r.Personal(), positions, a.Label(i, limiter.Strangers))))
	}
	return keys, args
}

// appendRule packs a rule for lua/tally.lua. Positions has, for each copy, the number of its count in KEYS.
func appendRule(buf []byte, r *limiter.Rule, personal bool, positions [3]byte, label string) []byte {
	buf = appendNumbers(buf, int64(r.Max), r.Window.Milliseconds(), int64(r.After), r.First.Milliseconds(),
		r.Longest.Milliseconds(), int64(r.Failures), limiter.Until(0, r.Lock), r.Forget.Milliseconds(), r.LongestLock.Milliseconds())
	return append(append(append(buf, flag(personal)), positions[:]...), label...)
}
