package main

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
)

// Times are milliseconds from the start of the month.
const (
	second = int64(1000)
	minute = 60 * second
	hour   = 60 * minute
	day    = 24 * hour
	month  = 30 * day
)

// The commonest n passwords are those of topShare * n^exponent of all users:
// 0.9% for one, 4.4% for 100 and 22% for 10,000. The sum reaches 100% at lastRank.
const (
	topShare = 0.009
	exponent = 0.347
)

var lastRank = int(math.Pow(1/topShare, 1/exponent))

func shareOfTop(n int) float64 { return topShare * math.Pow(float64(n), exponent) }

// shares has, for each rank, the share of users with that password.
var shares = func() []float64 {
	list := make([]float64, lastRank+1)
	for rank := 1; rank <= lastRank; rank++ {
		list[rank] = shareOfTop(rank) - shareOfTop(rank-1)
	}
	return list
}()

// noPassword is an empty one. It fails, but is neither a repeat nor counted as a password.
const noPassword = 0

// A password is its rank. One past lastRank is a typo or junk, which nobody has.
func drawPassword(rng *rand.Rand) int {
	return 1 + int(math.Pow(rng.Float64()/topShare, 1/exponent))
}

const (
	wrongTries     = 0.075
	knownBrowsers  = 0.90
	knownAddresses = 0.85
	sharingUsers   = 0.20
	usersPerShared = 20
	// The other wrong tries are another password of the same user.
	typos = 2.0 / 3
)

// Addresses are numbers, from a range for each kind.
const (
	homeAddresses     = 1 << 24
	sharedAddresses   = 2 << 24
	roamingAddresses  = 3 << 24
	attackerAddresses = 4 << 24
)

// try is one password sent for one account.
type try struct {
	at                      int64
	user, address, password int
	right                   bool
	// knownBrowser has the cookie of this user's last success.
	knownBrowser bool
}

// honestTries gives the tries of all users in order of time. A login is any
// number of wrong tries and then the right one. Each user's first is before the month.
func honestTries(accounts int, rng *rand.Rand) []try {
	var tries []try
	roaming, typo, sharing := roamingAddresses, 2*lastRank, 0
	for user := range accounts {
		password, other, home := drawPassword(rng), drawPassword(rng), homeAddresses+user
		if rng.Float64() < sharingUsers {
			home = sharedAddresses + sharing/usersPerShared
			sharing++
		}
		usualGap := float64(day) / 2 * math.Pow(60, rng.Float64())
		gap := func() int64 { return int64(usualGap * (0.5 + rng.Float64())) }

		first := gap()
		at := rng.Int64N(first)
		tries = append(tries, try{at: at - first, user: user, address: home, password: password, right: true})
		for ; at < month; at += gap() {
			t := try{at: at, user: user, address: home, knownBrowser: rng.Float64() < knownBrowsers}
			if rng.Float64() >= knownAddresses {
				roaming++
				t.address = roaming
			}
			for ; rng.Float64() < wrongTries; t.at += 10 * second {
				t.password = other
				if rng.Float64() < typos {
					typo++
					t.password = typo
				}
				tries = append(tries, t)
			}
			t.password, t.right = password, true
			tries = append(tries, t)
		}
	}
	slices.SortFunc(tries, func(a, b try) int { return cmp.Or(cmp.Compare(a.at, b.at), a.user-b.user) })
	return tries
}
