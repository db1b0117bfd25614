package main

import (
	"cmp"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// guard is a set of rules in front of one site.
type guard interface {
	// decide admits and counts a try, or refuses it.
	decide(t try) refusal
}

// refusal says what is barred, and until when. The zero refusal admits.
type refusal struct {
	by    limiter.Kind
	until int64
}

// pace is a number of tries at one name, and the rest that follows them.
type pace struct {
	tries int
	rest  int64
}

// ruleSet is a guard and what an attacker knows of it.
type ruleSet struct {
	name  string
	guard func(accounts int) guard
	// The keys that it counts by.
	byName, byAddress, byPassword bool
	// under is the fastest pace that never locks a name. Staying under a ban of
	// an address gains nothing, since none here outlasts the window that leads to it.
	under pace
	// locksPerAddress is how many names one address can keep locked.
	locksPerAddress int
}

var (
	login = &ruleSet{
		name: "`login`", guard: preset("login"), byName: true, byAddress: true,
		under: pace{9, day}, locksPerAddress: 4800 / 240,
	}
	strict = &ruleSet{
		name: "`strict`", guard: preset(limiter.Strict), byName: true, byAddress: true, byPassword: true,
		under: pace{9, day}, locksPerAddress: 4800 / 10,
	}
	ruleSets = []*ruleSet{
		strict, login,
		{name: "Model of fail2ban", guard: model(limiter.ByIP, 5, 10*minute, 10*minute), byAddress: true},
		{name: "Model of Authelia", guard: model(limiter.ByUser, 3, 2*minute, 5*minute), byName: true, under: pace{2, 2 * minute}},
		{name: "Model of django-axes", guard: model(limiter.ByIP, 3, 2*month, 2*month), byAddress: true},
	}
)

// banList bans an address or a name after some failures within a window. A
// success clears the failures of a name, but not those of an address.
type banList struct {
	by          limiter.Kind
	most        int
	window, ban int64
	counts      map[int]*banCount
}

type banCount struct {
	failures []int64
	until    int64
}

func model(by limiter.Kind, most int, window, ban int64) func(int) guard {
	return func(int) guard { return &banList{by, most, window, ban, map[int]*banCount{}} }
}

func (b *banList) decide(t try) refusal {
	key := t.address
	if b.by == limiter.ByUser {
		key = t.user
	}
	c := b.counts[key]
	switch {
	case c == nil && t.right:
		return refusal{}
	case c == nil:
		c = new(banCount)
		b.counts[key] = c
	case c.until > t.at:
		return refusal{b.by, c.until}
	}
	if !t.right {
		c.failures = append(slices.DeleteFunc(c.failures, func(at int64) bool { return at <= t.at-b.window }), t.at)
	} else if b.by == limiter.ByUser {
		c.failures = c.failures[:0]
	}
	if len(c.failures) >= b.most {
		c.failures, c.until = c.failures[:0], t.at+b.ban
	}
	return refusal{}
}

// epoch is the Unix time at which the month starts.
const epoch = 1_800_000_000_000

// The defaults of max_keys, trust, forget and ipv6_prefix.
const (
	maxKeys    = 1_000_000
	trust      = 30 * 24 * time.Hour
	forget     = 24 * time.Hour
	ipv6Prefix = 64
)

// throttle drives the real limiter as auth_throttle does.
type throttle struct {
	preset    limiter.Preset
	policy    *limiter.Policy
	table     *limiter.Table
	passwords *limiter.Passwords // nil if no rule counts them
	names     []limiter.Name
	cookies   []limiter.Device
}

func preset(name string) func(int) guard {
	return func(accounts int) guard {
		p, _ := limiter.PresetNamed(name)
		g := &throttle{preset: p, table: limiter.NewTable(maxKeys, false), cookies: make([]limiter.Device, accounts)}
		for i := range p.Rules {
			p.Rules[i].Forget = forget
			if p.Rules[i].By == limiter.ByPassword {
				g.passwords = limiter.NewPasswords([32]byte{})
			}
		}
		g.policy = limiter.NewPolicy(limiter.Policy{Realm: "site", Action: name, Rules: p.Rules, Trust: cmp.Or(p.Trust, trust), IPv6Prefix: ipv6Prefix})
		for user := range accounts {
			g.names = append(g.names, limiter.NameOf("site", "user"+strconv.Itoa(user)))
		}
		return g
	}
}

func (g *throttle) decide(t try) refusal {
	now, outcome := epoch+t.at, limiter.Failure
	a := limiter.Attempt{
		Policy: g.policy, Name: g.names[t.user],
		Addr: netip.AddrFrom4([4]byte{byte(t.address >> 24), byte(t.address >> 16), byte(t.address >> 8), byte(t.address)}),
	}
	if t.knownBrowser {
		a.Device = g.cookies[t.user]
	}
	if g.preset.RepeatsOnce && t.password != noPassword {
		a.Credential = uint32(t.password)*2654435761 ^ uint32(t.user)<<8
	}
	d := g.table.Reserve(&a, limiter.Standing{}, now)
	if d.Reason == limiter.Admitted && g.passwords != nil && t.password != noPassword {
		d, _ = g.passwords.Reserve(&a, strconv.Itoa(t.password), now)
	}
	if d.Reason != limiter.Admitted {
		g.table.Settle(&a, limiter.Ignored, now)
		return refusal{g.policy.Rules[d.Rule].By, d.Until - epoch}
	}
	if t.right {
		outcome = limiter.Success
		if !t.knownBrowser {
			g.cookies[t.user].Slot++
		}
		g.cookies[t.user].Issued = now
	}
	g.table.Settle(&a, outcome, now)
	if g.passwords != nil {
		g.passwords.Settle(&a, outcome, now)
	}
	return refusal{}
}
