package operate

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// Top is the names and the addresses with the most failures, the most first.
type Top struct {
	Users     []Failing `json:"users"`
	Addresses []Failing `json:"addresses"`
}

// Failing is a name or an address, with the failures that the rules still count against it.
type Failing struct {
	Realm string `json:"realm"`
	// User is empty for a name that has no account and was never refused, since only its hash is kept.
	User     string    `json:"user,omitempty"`
	IP       string    `json:"ip,omitempty"`
	Failures int       `json:"failures"`
	Latest   time.Time `json:"latest"`
}

// source is a name or an address in one realm.
type source struct {
	realm string
	who   uint64
	where limiter.Where
}

// failures is those of one source. Every rule of an action counts the same ones, so the rule that has the most stands for the action.
type failures struct {
	byRule []ruleCount
	latest int64
	name   string
}

type ruleCount struct {
	action, rule string
	n            int
}

func (f *failures) add(action, rule string, events []limiter.Event) {
	i := slices.IndexFunc(f.byRule, func(c ruleCount) bool { return c.action == action && c.rule == rule })
	if i < 0 {
		i, f.byRule = len(f.byRule), append(f.byRule, ruleCount{action: action, rule: rule})
	}
	f.byRule[i].n += len(events)
	f.latest = max(f.latest, events[len(events)-1].At)
}

func (f *failures) total() (total int) {
	slices.SortFunc(f.byRule, func(a, b ruleCount) int { return cmp.Or(cmp.Compare(a.action, b.action), b.n-a.n) })
	for i, c := range f.byRule {
		if i == 0 || c.action != f.byRule[i-1].action {
			total += c.n
		}
	}
	return total
}

// ranking gathers the failures of every source.
type ranking struct {
	now     int64
	sources map[source]*failures
}

func (r *ranking) add(s source, name, action, rule string, t *limiter.Tally) {
	first := slices.IndexFunc(t.Events, func(e limiter.Event) bool { return e.At > r.now-t.Keep || t.LockedUntil > r.now })
	if first < 0 {
		return
	}
	f := r.sources[s]
	if f == nil {
		f = new(failures)
		r.sources[s] = f
	}
	f.name = cmp.Or(f.name, name)
	f.add(action, rule, t.Events[first:])
}

func (r *ranking) count(c limiter.Record) {
	scope := c.Key.Scope.Value()
	if c.Key.Who != 0 && !byValue(scope) {
		r.add(source{realm: scope.Realm, who: c.Key.Who}, c.Label, scope.Action, scope.Key, &c.Tally)
	}
	if c.Key.Where != (limiter.Where{}) && scope.Copy != limiter.TrustedDevice {
		r.add(source{realm: scope.Realm, where: c.Key.Where}, "", scope.Action, scope.Key, &c.Tally)
	}
}

// account must come after the counts, whose missing names it fills in.
func (r *ranking) account(a *account.Account) {
	s := source{realm: a.Realm, who: nameID(a.ID)}
	r.add(s, a.Name, SecondStep, "", &a.Failures)
	if f := r.sources[s]; f != nil {
		f.name = a.Name
	}
}

// Top ranks names and addresses. Of the query, it takes the realm and the limit.
func (o *Operator) Top(ctx context.Context, q Query) (*Top, error) {
	if err := o.checkQuery(&q); err != nil {
		return nil, err
	}
	r := ranking{now: o.Store.Now(), sources: map[source]*failures{}}
	err := o.Store.EachCount(ctx, limiter.Visitor{Count: func(c limiter.Record) {
		if scope := c.Key.Scope.Value(); !scope.Shared && q.covers(scope.Realm) && o.Guards.CountsFailures(scope.Realm, scope.Action) {
			r.count(c)
		}
	}})
	if err != nil {
		return nil, err
	}
	err = o.Store.EachAccount(ctx, func(a *account.Account) {
		if q.covers(a.Realm) {
			r.account(a)
		}
	})
	if err != nil {
		return nil, err
	}

	prefix := 0
	for _, p := range o.everyPolicy() {
		prefix = cmp.Or(prefix, p.IPv6Prefix)
	}
	var users, addresses []Failing
	for s, f := range r.sources {
		row := Failing{Realm: s.realm, User: f.name, IP: addressOf(s.where, prefix), Failures: f.total(), Latest: audit.Instant(f.latest)}
		if s.who != 0 {
			users = append(users, row)
		} else {
			addresses = append(addresses, row)
		}
	}
	return &Top{Users: mostFailing(users, q), Addresses: mostFailing(addresses, q)}, nil
}

func mostFailing(all []Failing, q Query) []Failing {
	slices.SortFunc(all, func(a, b Failing) int {
		return cmp.Or(b.Failures-a.Failures, b.Latest.Compare(a.Latest), cmp.Compare(a.Realm, b.Realm), cmp.Compare(a.User, b.User), cmp.Compare(a.IP, b.IP))
	})
	page, _ := pageOf(all, q)
	return page
}
