package limiter

import (
	"testing"
	"time"
)

const year = 365 * day

func TestClockLeapingAheadAndBack(t *testing.T) {
	for _, leap := range []time.Duration{year, 200 * year} {
		r := newRig(1000, lockout("user", 2, Forever))
		r.guess("banned", 2)
		r.sweepAfter(leap)
		same(t, "guesses under a lock for ever", r.guess("banned", 5), 0)

		r.use(lockout("user", 2, time.Hour))
		same(t, "guesses by the wrong clock", r.guess("alice", 5), 2)
		r.sweepAfter(-leap)
		same(t, "guesses once it is put right", r.guess("alice", 5), 0)
		r.sweepAfter(time.Hour)
		same(t, "guesses an hour later", r.guess("alice", 5), 2)
		same(t, "guesses under a lock for ever", r.guess("banned", 5), 0)
	}
}

// trustedPair gives alice's attempts from an address and from a device that have just earned trust.
func trustedPair(r *rig) map[Copy]*Attempt {
	r.policy.Trust = day
	home, phone := r.attempt("alice"), r.attempt("alice")
	r.try(home, Success)
	phone.Device = Device{Slot: 1, Issued: r.now}
	return map[Copy]*Attempt{TrustedAddress: home, TrustedDevice: phone}
}

func (r *rig) copyOf(a *Attempt, s Standing) Copy {
	r.Reserve(a, s, r.now)
	r.Settle(a, Ignored, r.now)
	return a.Place.Copy
}

func TestTrustOutlastsAStepBackButNotAStepAhead(t *testing.T) {
	r := newRig(1000, lockout("user", 2, time.Hour))
	for want, a := range trustedPair(r) {
		r.now = epoch - year.Milliseconds()
		same(t, "after a step back", r.copyOf(a, Standing{}), want)
		r.now = epoch + year.Milliseconds()
		same(t, "after a step ahead", r.copyOf(a, Standing{}), Strangers)
	}
}

func TestAResetAfterAStepBackRevokesTrust(t *testing.T) {
	r := newRig(1000, lockout("user", 2, time.Hour))
	before := trustedPair(r)
	r.sweepAfter(-year)
	reset := Standing{TrustAfter: r.now}
	for _, a := range before {
		same(t, "earned before the reset", r.copyOf(a, reset), Strangers)
	}
	r.sweepAfter(time.Minute)
	for want, a := range trustedPair(r) {
		same(t, "earned after it", r.copyOf(a, reset), want)
	}
}
