package main

import (
	"container/heap"
	"math/rand/v2"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// play is what an attacker does.
type play string

const (
	quiet play = "no attack"
	// spray tries the commonest passwords on all names, each time that the rules allow it.
	spray play = "spray"
	// stayUnder is spray at a pace that never locks a name.
	stayUnder play = "stay under"
	// leakedPairs tries one leaked password for each name.
	leakedPairs play = "leaked pairs"
	// lockOut fails at as many names as it can keep locked. Where passwords are
	// counted, it fails with the commonest, which bars those for all other names too.
	lockOut play = "lock out"
)

// stillRight is the share of leaked pairs that work on this site.
const stillRight = 0.02

// target is one name under attack.
type target struct {
	user int
	// rank is the commonest password not yet tried on it.
	rank  int
	tries int
	due   int64
}

// targets is a heap, with the one that is due first on top.
type targets []*target

func (h targets) Len() int           { return len(h) }
func (h targets) Less(i, j int) bool { return h[i].due < h[j].due }
func (h targets) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *targets) Push(x any)        { *h = append(*h, x.(*target)) }
func (h *targets) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}

// attacker knows every name and the rules, uses its addresses in turn, and loses no time.
type attacker struct {
	play      play
	rules     *ruleSet
	addresses int
	rng       *rand.Rand

	targets targets
	now     int64
	turn    int
	// firstOpen is the commonest password that the rules have not barred.
	firstOpen int
	// lost adds up each admitted guess's chance of being right. That is the mean
	// over all draws of the users' passwords, which one draw would only come near.
	lost float64
}

func newAttacker(p play, rules *ruleSet, accounts, addresses int, rng *rand.Rand) *attacker {
	a := &attacker{play: p, rules: rules, addresses: addresses, rng: rng, firstOpen: 1}
	switch {
	case p == quiet:
		accounts = 0
	case p == lockOut && rules.byAddress:
		accounts = min(accounts, addresses*rules.locksPerAddress)
	}
	for user := range accounts {
		a.targets = append(a.targets, &target{user: user, rank: 1})
	}
	return a
}

// runUntil makes every try that is due before an instant.
func (a *attacker) runUntil(g guard, end int64) {
	for len(a.targets) > 0 && max(a.now, a.targets[0].due) < end {
		a.now = max(a.now, a.targets[0].due)
		a.guess(g, a.targets[0])
		heap.Fix(&a.targets, 0)
	}
}

// choose gives the next password for a name, and its chance of being right.
func (a *attacker) choose(t *target) (password int, chance float64) {
	switch a.play {
	case lockOut:
		if t.rank = max(t.rank, a.firstOpen); !a.rules.byPassword || t.rank > lastRank {
			return noPassword, 0
		}
		return t.rank, 0
	case leakedPairs:
		return drawPassword(a.rng), stillRight
	}
	t.rank = max(t.rank, a.firstOpen)
	return t.rank, shares[t.rank]
}

func (a *attacker) guess(g guard, t *target) {
	if a.play != lockOut && max(t.rank, a.firstOpen) > lastRank {
		t.due = month
		return
	}
	password, chance := a.choose(t)
	r := g.decide(try{at: a.now, user: t.user, address: attackerAddresses + a.turn%a.addresses, password: password})
	switch {
	case r.until == 0:
		a.lost += chance
		a.turn++
		a.moveOn(t)
	case r.by == limiter.ByIP:
		a.now = r.until // the others were used later, so they are free no sooner
	case r.by == limiter.ByIPUser && a.addresses > 1:
		a.turn++
		t.due = a.now + second
	case r.by != limiter.ByPassword, a.play == leakedPairs:
		t.due = r.until
	default: // for longer than the month has left, or the memory for passwords is full
		if r.until < a.now+month {
			a.turn++
		}
		if t.rank == a.firstOpen {
			a.firstOpen++
		}
		t.rank++
	}
}

// moveOn puts a name that has had a guess behind the others.
func (a *attacker) moveOn(t *target) {
	t.rank++
	t.tries++
	t.due = a.now + 1
	switch {
	case a.play == leakedPairs:
		t.due = month
	case a.play == stayUnder && t.tries%a.rules.under.tries == 0:
		t.due = a.now + a.rules.under.rest
	}
}
