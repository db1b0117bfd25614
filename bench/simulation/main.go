// Command simulation measures what a month of guessing costs a site under each
// set of rules. It drives the real limiter on a simulated clock, and prints the
// tables of docs/guessing.md, which also gives the method.
//
//	go run ./bench/simulation [-accounts 1000] [-seed 1] [-plays] [-rules strict]
package main

import (
	"flag"
	"fmt"
	"log"
	"slices"
	"strings"
)

var addressCounts = []int{1, 100, 10_000}

func main() {
	accounts := flag.Int("accounts", 1000, "how many accounts the site has")
	seed := flag.Uint64("seed", 1, "the seed of the users and their logins")
	plays := flag.Bool("plays", false, "also list the result of every play")
	only := flag.String("rules", "", "run only the rules whose name holds this text")
	flag.Parse()
	if *accounts < 1 || *accounts > 1_000_000 {
		log.Fatal("-accounts must be from 1 to 1000000")
	}
	ruleSets = slices.DeleteFunc(ruleSets, func(r *ruleSet) bool { return !strings.Contains(r.name, *only) })
	if len(ruleSets) == 0 {
		log.Fatal("-rules must be strict, login, fail2ban, Authelia or django-axes")
	}
	s := newSimulation(*seed, 200)
	fmt.Print(s.table(*accounts))
	if *plays {
		fmt.Print("\n", s.listPlays(*accounts))
	}
}

func (s *simulation) table(accounts int) string {
	table := "| Rules | Lost to guessing | Lost to leaked pairs | Known browsers refused | New browsers refused | Refused with no attack: known, new |\n|---|---|---|---|---|---|\n"
	for _, rules := range ruleSets {
		var guessed, leaked, known, fresh []string
		for _, addresses := range addressCounts {
			o := s.worst(rules, accounts, addresses)
			guessed, leaked = append(guessed, figure(o.guessed)), append(leaked, figure(o.leaked))
			known, fresh = append(known, percent(o.known)), append(fresh, percent(o.fresh))
		}
		calm := s.run(scene{rules, quiet, accounts, 1})
		table += fmt.Sprintf("| %s | %s | %s | %s | %s | %s, %s |\n", rules.name,
			cell(guessed), cell(leaked), cell(known), cell(fresh), percent(calm.known.share()), percent(calm.fresh.share()))
	}
	return table
}

func (s *simulation) listPlays(accounts int) string {
	list := "| Rules | Addresses | Play | Lost | Known browsers refused | New browsers refused |\n|---|---|---|---|---|---|\n"
	for _, rules := range ruleSets {
		for _, addresses := range addressCounts {
			for _, p := range rules.plays() {
				r := s.run(scene{rules, p, accounts, addresses})
				list += fmt.Sprintf("| %s | %d | %s | %s | %d of %d | %d of %d |\n", rules.name, addresses, p,
					figure(r.lost*float64(accounts)), r.known.refused, r.known.all, r.fresh.refused, r.fresh.all)
			}
		}
	}
	return list
}

// cell has a figure for each number of addresses, or just one if they are all the same.
func cell(figures []string) string {
	if figures[0] == figures[1] && figures[1] == figures[2] {
		return figures[0]
	}
	return strings.Join(figures, " / ")
}

func figure(n float64) string {
	switch {
	case n >= 10 || n == 0:
		return fmt.Sprintf("%.0f", n)
	case n < 0.001:
		return "under 0.001"
	}
	return fmt.Sprintf("%.2g", n)
}

func percent(share float64) string { return figure(100*share) + "%" }
