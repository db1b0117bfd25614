package main

import (
	"math"
	"math/rand/v2"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

func near(t *testing.T, what string, got, want, slack float64) {
	t.Helper()
	if math.Abs(got-want) > slack*want {
		t.Errorf("%s: got %.4g, want about %.4g", what, got, want)
	}
}

func TestUsersAreAsTheDocsSay(t *testing.T) {
	near(t, "the commonest password", shares[1], 0.009, 0.01)
	near(t, "the top 100", shareOfTop(100), 0.045, 0.02)
	near(t, "the top 10,000", shareOfTop(10_000), 0.22, 0.02)

	var tries, wrong, knownBrowser, knownAddress, users, sharing, common float64
	count := func(n *float64, holds bool) {
		if holds {
			*n++
		}
	}
	for _, try := range honestTries(3000, rand.New(rand.NewPCG(1, 1))) {
		if try.at < 0 {
			users++
			count(&sharing, try.address >= sharedAddresses)
			count(&common, try.password <= 10_000)
			continue
		}
		tries++
		count(&wrong, !try.right)
		count(&knownBrowser, try.knownBrowser)
		count(&knownAddress, try.address < roamingAddresses)
	}
	near(t, "wrong tries", wrong/tries, 0.075, 0.05)
	near(t, "known browsers", knownBrowser/tries, 0.90, 0.01)
	near(t, "known addresses", knownAddress/tries, 0.85, 0.01)
	near(t, "users who share an address", sharing/users, 0.20, 0.1)
	near(t, "users with a common password", common/users, 0.22, 0.1)
}

func TestStrictMeetsItsGoals(t *testing.T) {
	s := newSimulation(1, 10)
	const accounts, addresses = 1000, 10_000
	// Under login each name gets 240 guesses a day, whatever the site's size.
	loose := accounts * s.run(scene{login, spray, accounts, addresses}).lost
	near(t, "lost under login", loose, accounts*shareOfTop(240*30), 0.03)

	r := s.run(scene{strict, spray, accounts, addresses})
	if lost := accounts * r.lost; lost < 1 || lost > loose/30 {
		t.Errorf("strict loses %.1f accounts, and login %.0f", lost, loose)
	}
	if r.known.refused != 0 || r.known.all < 10_000 || r.fresh.refused == 0 {
		t.Errorf("strict refuses %+v of known browsers and %+v of new ones", r.known, r.fresh)
	}
	// The larger run is slow, so a small site shows that no other play guesses better.
	if under, best := s.run(scene{strict, stayUnder, 50, addresses}), s.run(scene{strict, spray, 50, addresses}); under.lost > best.lost {
		t.Errorf("staying under the lock takes %.4f of the accounts, and spraying %.4f", under.lost, best.lost)
	}

	now, before := s.run(scene{strict, quiet, accounts, 1}), s.run(scene{login, quiet, accounts, 1})
	if now.known.refused > before.known.refused || now.fresh.refused > before.fresh.refused {
		t.Errorf("with no attack strict refuses %+v, and login %+v", now, before)
	}
}

func TestModelsBanAsTheirDocsSay(t *testing.T) {
	for i, want := range []struct {
		tries int
		ban   int64
	}{{5, 10 * minute}, {3, 5 * minute}, {3, 2 * month}} {
		rules := ruleSets[2+i]
		g, admitted := rules.guard(1), 0
		for g.decide(try{}).until == 0 {
			admitted++
		}
		if until := g.decide(try{right: true}).until; admitted != want.tries || until != want.ban {
			t.Errorf("%s admits %d tries and bans for %d ms", rules.name, admitted, until)
		}
	}
}

func TestLockingOutAlsoBarsCommonPasswords(t *testing.T) {
	const accounts = 1000
	g := strict.guard(accounts)
	newAttacker(lockOut, strict, accounts, 1, nil).runUntil(g, hour)
	untouched := try{at: hour, user: accounts - 1, address: roamingAddresses, password: 1, right: true}
	if r := g.decide(untouched); r.by != limiter.ByPassword {
		t.Errorf("a new browser with the commonest password got %+v", r)
	}
}
