package main

import "math/rand/v2"

// scene is one month of one site.
type scene struct {
	rules               *ruleSet
	play                play
	accounts, addresses int
}

// logins counts honest logins. One is refused if any of its tries is.
type logins struct{ all, refused int }

func (l logins) share() float64 { return float64(l.refused) / float64(max(l.all, 1)) }

type result struct {
	// lost is a share of all accounts.
	lost         float64
	known, fresh logins
}

// simulation runs scenes, each just once.
type simulation struct {
	seed uint64
	// sample is the fewest accounts that a result under attack rests on.
	sample  int
	results map[scene]result
	traffic map[[2]int][]try
}

func newSimulation(seed uint64, sample int) *simulation {
	return &simulation{seed: seed, sample: sample, results: map[scene]result{}, traffic: map[[2]int][]try{}}
}

// sampleFor is how many accounts it takes to measure a scene.
func (s *simulation) sampleFor(sc scene) int {
	switch {
	case sc.play == quiet: // refusals are rare, and the run is cheap
		return 50 * s.sample
	case !sc.rules.byName: // the attack touches no honest login, and every account fares the same
		return 10
	}
	return s.sample
}

// shrink gives a smaller scene with the same result. Unless passwords are counted,
// accounts compete only for the attacker's addresses, so a part of both stands for the whole.
// Nor do passwords matter where every name is locked.
func (s *simulation) shrink(sc scene) scene {
	allLocked := sc.play == lockOut && sc.accounts <= sc.addresses*sc.rules.locksPerAddress
	switch {
	case sc.rules.byPassword && !allLocked || sc.play == quiet:
	case !sc.rules.byAddress:
		sc.accounts, sc.addresses = s.sampleFor(sc), 1
	default:
		by := max(min(sc.accounts/s.sampleFor(sc), sc.addresses/10), 1)
		sc.accounts, sc.addresses = sc.accounts/by, sc.addresses/by
	}
	return sc
}

// run gives the result of a scene. For a small site it is that of many such sites.
func (s *simulation) run(sc scene) result {
	sc = s.shrink(sc)
	r, done := s.results[sc]
	if done {
		return r
	}
	sites := max(s.sampleFor(sc)/sc.accounts, 1)
	for site := range sites {
		s.runSite(sc, site, &r)
	}
	r.lost /= float64(sites * sc.accounts)
	s.results[sc] = r
	return r
}

func (s *simulation) runSite(sc scene, site int, r *result) {
	key := [2]int{sc.accounts, site}
	if s.traffic[key] == nil { // every rule set meets the same users
		s.traffic[key] = honestTries(sc.accounts, rand.New(rand.NewPCG(s.seed, uint64(site))))
	}
	g := sc.rules.guard(sc.accounts)
	a := newAttacker(sc.play, sc.rules, sc.accounts, sc.addresses, rand.New(rand.NewPCG(^s.seed, uint64(site))))
	gaveUp := make([]bool, sc.accounts)
	for _, t := range s.traffic[key] {
		a.runUntil(g, min(t.at, month))
		gaveUp[t.user] = gaveUp[t.user] || g.decide(t).until != 0
		if !t.right {
			continue
		}
		count := &r.fresh
		if t.knownBrowser {
			count = &r.known
		}
		if t.at >= 0 {
			count.all++
			if gaveUp[t.user] {
				count.refused++
			}
		}
		gaveUp[t.user] = false
	}
	a.runUntil(g, month)
	r.lost += a.lost
}

// plays lists the attacks that are worth trying against a rule set.
func (r *ruleSet) plays() []play {
	if !r.byName {
		return []play{spray, leakedPairs}
	}
	return []play{spray, stayUnder, leakedPairs, lockOut}
}

// outcome is the worst that an attacker with some addresses can do, by whichever play does it.
type outcome struct {
	// guessed and leaked are accounts lost.
	guessed, leaked float64
	// known and fresh are the shares of honest logins that are refused.
	known, fresh float64
}

func (s *simulation) worst(rules *ruleSet, accounts, addresses int) outcome {
	calm := s.run(scene{rules, quiet, accounts, 1})
	o := outcome{known: calm.known.share(), fresh: calm.fresh.share()}
	for _, p := range rules.plays() {
		r := s.run(scene{rules, p, accounts, addresses})
		if p == leakedPairs {
			o.leaked = r.lost * float64(accounts)
		} else {
			o.guessed = max(o.guessed, r.lost*float64(accounts))
		}
		if rules.byName {
			o.known, o.fresh = max(o.known, r.known.share()), max(o.fresh, r.fresh.share())
		}
	}
	return o
}
