package redis

import (
	"context"
	"slices"

	"github.com/redis/rueidis"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const (
	// maxWarming bounds the attempts whose keys are being fetched into the cache.
	maxWarming = 32
	// cachedFields is about the longest count that is cached.
	cachedFields = 256
	// longestValue bounds what the cache hashes. Only a right password comes this way,
	// so a client must not be able to make the extra work long enough to time.
	longestValue = 2048
)

// cacheAnswer is what the cache can say about a Probe. It never refuses one.
type cacheAnswer uint8

const (
	admitted cacheAnswer = iota
	notCached
	undecided
)

// probeCache admits a Probe with no round trip, if all that the script would read is cached and in its favour.
func (s *Store) probeCache(l *link, a *limiter.Attempt) (d limiter.Decision, answer cacheAnswer) {
	if slices.ContainsFunc(a.Values, func(v string) bool { return len(v) > longestValue }) {
		return d, undecided
	}
	var room [keyRoom]byte
	var standing limiter.Standing
	now, clock := s.Now(), l.cache.clock()
	if id := accountOf(a); id.Name != "" {
		hit := l.cache.peek(l.names.account(room[:0], id), clock)
		if hit == nil {
			return d, notCached
		}
		standing = hit.account.Standing()
	}
	d = a.Refusal(standing, now)

	chosen, clean := limiter.Strangers, true
	if a.CanTrust() {
		hit := l.cache.peek(l.names.trust(room[:0], a.Policy.Realm, a.Name.ID, a.Name.Spelling), clock)
		if hit == nil {
			return d, notCached
		}
		chosen, clean = copyFor(a, hit.trust, standing, now)
	}

	for i := range a.Policy.Rules {
		key, ok := a.Key(i, chosen)
		if !ok {
			continue
		}
		hit := l.cache.peek(l.names.count(room[:0], key), clock)
		if hit == nil {
			return d, notCached
		}
		rule, tally := a.Policy.RuleFor(i, key), hit.tally
		if hit.askServer || !tally.Empty() && !passive(a, chosen, rule, &tally, now) {
			return d, undecided
		}
		tally.Age(rule, now)
		tally.Check(&d, rule, i, 0, now)
	}
	if d.Reason != limiter.Admitted {
		return d, undecided
	}
	d.Clean, a.Place = clean, limiter.Place{Copy: chosen, Open: true, Remote: onServer}
	return d, admitted
}

// passive reports whether the script would only read a count: it has nothing to forgive, and the clock has not stepped back.
func passive(a *limiter.Attempt, c limiter.Copy, r *limiter.Rule, t *limiter.Tally, now int64) bool {
	forgives := r.Personal() || c == limiter.TrustedDevice
	return t.LockedAt <= now && !slices.ContainsFunc(t.Events, func(e limiter.Event) bool {
		return e.At > now || forgives && e.Spelling == a.Name.Spelling
	})
}

// copyFor picks the attempt's copy of the rules, and reports whether its address's trust is up to date.
func copyFor(a *limiter.Attempt, trust []limiter.Seen, standing limiter.Standing, now int64) (c limiter.Copy, fresh bool) {
	fresh = !a.Addr.IsValid()
	where := a.Where()
	for _, seen := range trust {
		if seen.Where == where && a.Vouches(seen.At, standing, now) {
			c, fresh = limiter.TrustedAddress, !a.Renews(seen.At, now)
		}
	}
	if a.Vouches(a.Device.Issued, standing, now) {
		c = limiter.TrustedDevice
	}
	return c, fresh
}

// warm fetches, in the background, what the next Probe like this one will need.
func (s *Store) warm(l *link, attempt *limiter.Attempt) {
	if l.life == 0 {
		return
	}
	select {
	case s.warming <- struct{}{}:
	default:
		return
	}
	a := *attempt
	a.Values = slices.Clone(a.Values)
	go func() {
		defer func() { <-s.warming }()
		// Errors need no report: the next Probe goes to the server, and meets them there.
		fetch := func(key []byte, read func(context.Context, string) (cached, error)) {
			_, _ = l.cache.get(string(key), l.life, func() (cached, error) {
				ctx, cancel, _ := s.callContext(l, timeout)
				defer cancel()
				return read(ctx, string(key))
			})
		}
		if id := accountOf(&a); id.Name != "" {
			_, _ = s.fetchAccount(l, string(l.names.account(nil, id)), id)
		}
		if a.CanTrust() {
			fetch(l.names.trust(nil, a.Policy.Realm, a.Name.ID, a.Name.Spelling), l.readTrust)
		}
		for i := range a.Policy.Rules {
			if key, ok := a.Key(i, a.Place.Copy); ok {
				fetch(l.names.count(nil, key), l.readCount)
			}
		}
	}()
}

func (l *link) readTrust(ctx context.Context, key string) (cached, error) {
	text, err := l.tracked(ctx, l.get(key)).ToString()
	if rueidis.IsRedisNil(err) {
		return cached{}, nil
	} else if err != nil {
		return cached{}, err
	}
	trust, err := decodeTrust(text)
	return cached{trust: trust.Seen, bytes: len(text)}, err
}

// readCount gives an empty tally for a count that is too long. One page of HSCAN is all of a short one, at one instant.
func (l *link) readCount(ctx context.Context, key string) (cached, error) {
	page, err := l.tracked(ctx, l.B().Hscan().Key(key).Cursor(0).Count(cachedFields).Build()).AsScanEntry()
	if err != nil || page.Cursor != 0 {
		return cached{askServer: true}, err
	}
	fields := make(map[string]string, len(page.Elements)/2)
	for pair := range slices.Chunk(page.Elements, 2) {
		fields[pair[0]] = pair[1]
	}
	r, err := decodeCount(fields)
	return cached{tally: r.Tally, askServer: fields["places"] != "", bytes: 24 * len(r.Tally.Events)}, err
}
