package limiter

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"strings"
	"sync"
)

// MaxPasswordNames is the highest limit that a ByPassword rule can have.
const MaxPasswordNames = 100

// Together these bound Passwords to four million failures, in 32 MiB.
const (
	passwordBuckets = 1 << 14
	bucketDepth     = 256
)

// Passwords applies ByPassword rules: a password that has failed for Max names
// within Window is refused to strangers. It keeps 30 bits of a keyed hash of each
// password, in memory alone, and is safe for parallel use.
//
// Where it is full, a failure takes the place of a random one. A flood of junk
// would thus buy fresh tries with the commonest passwords, so that is rationed.
type Passwords struct {
	key     [32]byte
	once    sync.Once
	buckets []passwordBucket // made at the first use
	rations rations
}

// NewPasswords takes a random key, which must not be stored anywhere.
func NewPasswords(key [32]byte) *Passwords {
	return &Passwords{key: key, rations: rations{key: key}}
}

// pair stands for a password, within its bucket, and for a name that it was tried with.
type pair struct{ password, name uint16 }

type failedPair struct {
	pair
	expires uint32 // in Unix seconds
}

type passwordBucket struct {
	mu     sync.Mutex
	failed []failedPair
	// held has an element for each attempt in flight.
	held []pair
}

// passwordPlace is what Passwords notes in an attempt.
type passwordPlace struct {
	pair
	bucket uint16
	rule   uint8
	open   bool
	// rationed means that the bucket was full, and the attempt has drawn on its address's ration.
	rationed bool
}

// fillers stand in the password's place when the name is a token.
var fillers = []string{"", "x", "x-oauth-basic", "x-oauth-token", "x-access-token", "api_token"}

// foldPassword gives one spelling to all that some app takes for the same
// password. WordPress trims it, and bcrypt stops reading at a NUL.
func foldPassword(password string) string {
	folded := Fold(password)
	if before, _, found := strings.Cut(folded, "\x00"); found {
		return Fold(before)
	}
	return folded
}

func (p *Passwords) locate(a *Attempt, password string) passwordPlace {
	var room [192]byte
	buf := append(room[:0], p.key[:]...)
	for _, part := range [...]string{a.Policy.Realm, a.Policy.Action, password} {
		buf = append(binary.AppendUvarint(buf, uint64(len(part))), part...)
	}
	sum := sha256.Sum256(buf)
	// An odd multiplier from the hash keeps anyone from choosing two names that count as one.
	name := (binary.BigEndian.Uint64(sum[8:]) | 1) * a.Name.ID >> 48
	return passwordPlace{
		bucket: binary.BigEndian.Uint16(sum[:]) % passwordBuckets,
		pair:   pair{password: binary.BigEndian.Uint16(sum[2:]), name: uint16(name)},
	}
}

// Reserve decides an attempt that a store has admitted and still holds a place
// for. The decision tells nothing of the count: it has no quota, and a password's
// refusal always lasts a whole window. Full means that a used-up ration is the cause instead.
func (p *Passwords) Reserve(a *Attempt, password string, now int64) (d Decision, full bool) {
	d.Quota.Remaining = -1
	if a.Place.Copy != Strangers || a.Name.ID == 0 {
		return d, false
	}
	i := slices.IndexFunc(a.Policy.Rules, func(r Rule) bool { return r.By == ByPassword })
	if i < 0 {
		return d, false
	}
	if password = foldPassword(password); slices.Contains(fillers, password) {
		return d, false
	}
	rule := &a.Policy.Rules[i]
	a.password = p.locate(a, password)
	a.password.rule = uint8(i)

	p.once.Do(func() { p.buckets = make([]passwordBucket, passwordBuckets) })
	b := &p.buckets[a.password.bucket]
	b.mu.Lock()
	defer b.mu.Unlock()
	var room [16]uint16
	names := b.failedNames(room[:0], a.password.password, now, Until(now, rule.Window))
	if len(names) >= rule.Max {
		d.refuse(Limited, i, Until(now, rule.Window))
		return d, false
	}
	lacksRoom := len(b.failed) >= bucketDepth && !slices.Contains(names, a.password.name)
	for _, held := range b.held {
		if held.password == a.password.password && !slices.Contains(names, held.name) {
			names = append(names, held.name)
		}
	}
	if len(names) >= rule.Max && !slices.Contains(names, a.password.name) {
		d.Reason, d.Rule = Busy, i
		return d, false
	}
	if lacksRoom && !p.rations.draw(a.Where(), now) {
		d.refuse(Limited, i, nextRation(now))
		return d, true
	}
	b.held, a.password.open, a.password.rationed = append(b.held, a.password.pair), true, lacksRoom
	return d, false
}

// failedNames drops what has expired, and appends the names that a password has failed for.
// None of them is left to outlast latest, which it would after the clock has stepped back.
func (b *passwordBucket) failedNames(names []uint16, password uint16, now, latest int64) []uint16 {
	kept := b.failed[:0]
	for _, f := range b.failed {
		if int64(f.expires)*1000 <= now {
			continue
		}
		if f.password == password {
			names, f.expires = append(names, f.name), min(f.expires, seconds(latest))
		}
		kept = append(kept, f)
	}
	b.failed = kept
	return names
}

// Settle gives back the attempt's place, if it has one, and counts a failure.
func (p *Passwords) Settle(a *Attempt, outcome Outcome, now int64) {
	place := a.password
	if !place.open {
		return
	}
	a.password.open = false
	b := &p.buckets[place.bucket]
	b.mu.Lock()
	defer b.mu.Unlock()
	held := slices.Index(b.held, place.pair)
	b.held = slices.Delete(b.held, held, held+1)
	if outcome != Failure {
		if place.rationed {
			p.rations.giveBack(a.Where())
		}
		return
	}
	failure := failedPair{place.pair, seconds(Until(now, a.Policy.Rules[place.rule].Window))}
	if i := slices.IndexFunc(b.failed, func(f failedPair) bool { return f.pair == place.pair }); i >= 0 {
		b.failed[i] = failure
		return
	}
	if len(b.failed) >= bucketDepth {
		b.failed[(place.password^place.name)%bucketDepth] = failure // both are keyed, so nobody can choose what goes
		return
	}
	b.failed = append(b.failed, failure)
}
