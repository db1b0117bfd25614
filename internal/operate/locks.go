package operate

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"time"
	"unique"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// The values of Lock.Counter.
const (
	TrustedAddress = "trusted_address"
	TrustedDevice  = "trusted_device"
	SharedCounter  = "shared"
)

// SecondStep is the Action of a lock that is kept with the account.
const SecondStep = "mfa"

// Lock is something that is refused right now.
type Lock struct {
	// Realm is empty for a shared counter.
	Realm  string `json:"realm,omitempty"`
	Action string `json:"action,omitempty"`
	// Reason is limited, delayed, locked or suspended.
	Reason string `json:"reason"`
	Rule   string `json:"rule,omitempty"`
	// Counter is empty for the count that strangers are charged to.
	Counter string `json:"counter,omitempty"`

	User string `json:"user,omitempty"`
	IP   string `json:"ip,omitempty"`
	// Key is a placeholder's value, cut short if it is long.
	Key string `json:"key,omitempty"`
	// Unnamed marks a name or value of which only the hash is kept. That is so
	// under a rule that has been made stricter, until it refuses an attempt.
	Unnamed bool `json:"unnamed,omitempty"`

	// Until and SecondsLeft are zero if only an operator can end it.
	Until       time.Time `json:"until,omitzero"`
	SecondsLeft int64     `json:"seconds_left,omitempty"`
}

func (l *Lock) setEnd(now, until int64) {
	if until < limiter.Never {
		l.Until, l.SecondsLeft = audit.Instant(until), (until-now+999)/1000
	}
}

// Locks is one page of locks.
type Locks struct {
	Paging
	Locks []Lock `json:"locks"`
}

// Locks lists whatever is refused right now.
func (o *Operator) Locks(ctx context.Context, q Query) (*Locks, error) {
	if err := o.checkQuery(&q); err != nil {
		return nil, err
	}
	finder := o.newLockFinder()
	err := o.Store.EachCount(ctx, limiter.Visitor{Count: func(r limiter.Record) {
		if scope := r.Key.Scope.Value(); scope.Shared || q.covers(scope.Realm) {
			finder.count(r)
		}
	}})
	if err != nil {
		return nil, err
	}
	err = o.Store.EachAccount(ctx, func(a *account.Account) {
		if q.covers(a.Realm) {
			finder.account(a)
		}
	})
	if err != nil {
		return nil, err
	}
	locks, paging := pageOf(finder.sorted(), q)
	return &Locks{paging, locks}, nil
}

// boundRule is a rule with the length of its policy's IPv6 prefix.
type boundRule struct {
	*limiter.Rule
	prefix int
}

// lockFinder gathers locks by holding counts and accounts against the rules.
type lockFinder struct {
	*Operator
	now   int64
	locks []Lock
	// common spares the many counts that have no name a look-up each.
	common map[unique.Handle[limiter.Scope]][]boundRule
	// unnamed holds the indexes of the locks that an account may yet give a name.
	unnamed map[uint64][]int
	// locked holds the names that a lock other than a suspension refuses.
	locked map[account.ID]bool
	events []limiter.Event
}

func (o *Operator) newLockFinder() *lockFinder {
	return &lockFinder{
		Operator: o, now: o.Store.Now(), locks: []Lock{},
		common: map[unique.Handle[limiter.Scope]][]boundRule{}, unnamed: map[uint64][]int{}, locked: map[account.ID]bool{},
	}
}

// verdict works on a copy, since ageing changes a tally and the store's is shared.
func (finder *lockFinder) verdict(t limiter.Tally, rule *limiter.Rule) limiter.Decision {
	finder.events = append(finder.events[:0], t.Events...)
	t.Events = finder.events
	t.Age(rule, finder.now)
	return t.Verdict(rule, finder.now)
}

func rulesIn(policies []*limiter.Policy, scope limiter.Scope) (rules []boundRule) {
	for _, p := range policies {
		for i := range p.Rules {
			if p.Action == scope.Action && p.Rules[i].Key == scope.Key {
				rules = append(rules, boundRule{&p.Rules[i], p.IPv6Prefix})
			}
		}
	}
	return rules
}

func (finder *lockFinder) rules(handle unique.Handle[limiter.Scope], name string) []boundRule {
	scope := handle.Value()
	if name != "" {
		return rulesIn(finder.Guards.Policies(scope.Realm, name), scope)
	}
	rules, ok := finder.common[handle]
	if !ok {
		if scope.Shared {
			rules = rulesIn(finder.everyPolicy(), scope)
		} else {
			rules = rulesIn(finder.Guards.Policies(scope.Realm, ""), scope)
		}
		finder.common[handle] = rules
	}
	return rules
}

// byValue reports whether the Who of a key stands for a placeholder's value, not a name.
func byValue(scope limiter.Scope) bool {
	return limiter.KindOf(scope.Key) == limiter.ByValue && scope.Copy != limiter.TrustedDevice
}

func (finder *lockFinder) count(r limiter.Record) {
	scope := r.Key.Scope.Value()
	l := Lock{Realm: scope.Realm, Action: scope.Action, User: r.Label}
	if byValue(scope) {
		l.User, l.Key = "", r.Label
	}
	var longest limiter.Decision
	var prefix int
	for _, rule := range finder.rules(r.Key.Scope, l.User) {
		if d := finder.verdict(r.Tally, rule.Rule); d.Until > longest.Until {
			longest, prefix = d, rule.prefix
		}
	}
	if longest.Reason == limiter.Admitted {
		return
	}
	l.Reason, l.Rule = longest.Reason.String(), longest.Reason.Rule(scope.Key)
	l.setEnd(finder.now, longest.Until)
	switch {
	case scope.Shared:
		l.Counter = SharedCounter
	case scope.Copy == limiter.TrustedDevice:
		l.Counter = TrustedDevice
	case scope.Copy == limiter.TrustedAddress:
		l.Counter, l.IP = TrustedAddress, addressOf(r.Key.Where, prefix)
	default:
		l.IP = addressOf(r.Key.Where, prefix)
	}
	l.Unnamed = !scope.Shared && r.Key.Who != 0 && r.Label == ""
	if l.Unnamed {
		finder.unnamed[r.Key.Who] = append(finder.unnamed[r.Key.Who], len(finder.locks))
	}
	if l.User != "" {
		finder.locked[account.ID{Realm: l.Realm, Name: l.User}] = true
	}
	finder.locks = append(finder.locks, l)
}

func addressOf(where limiter.Where, bits int) string {
	if where == (limiter.Where{}) {
		return ""
	}
	addr := netip.AddrFrom16(where).Unmap()
	if prefix := netip.PrefixFrom(addr, bits); addr.Is6() && bits < 128 && prefix == prefix.Masked() {
		return prefix.String()
	}
	return addr.String()
}

// account must come after the counts, whose missing names it fills in.
func (finder *lockFinder) account(a *account.Account) {
	if len(finder.unnamed) > 0 {
		for _, i := range finder.unnamed[nameID(a.ID)] {
			finder.locks[i].User, finder.locks[i].Unnamed, finder.locked[a.ID] = a.Name, false, true
		}
	}
	if a.SuspendedUntil > finder.now {
		l := Lock{Realm: a.Realm, User: a.Name, Reason: limiter.Suspended.String()}
		l.setEnd(finder.now, a.SuspendedUntil)
		finder.locks = append(finder.locks, l)
	}
	if d := finder.secondStep(a); d.Reason != limiter.Admitted {
		l := Lock{Realm: a.Realm, Action: SecondStep, User: a.Name, Reason: d.Reason.String(), Rule: d.Reason.Rule("user")}
		l.setEnd(finder.now, d.Until)
		finder.locks, finder.locked[a.ID] = append(finder.locks, l), true
	}
}

// secondStep is the longest refusal that a gate would give the account.
func (finder *lockFinder) secondStep(a *account.Account) (longest limiter.Decision) {
	if a.Failures.Empty() && a.Streak == 0 {
		return longest
	}
	for _, rule := range finder.Guards.AccountRules(a.Realm, a.Name) {
		if d := finder.verdict(a.Failures, &rule); d.Until > longest.Until {
			longest = d
		}
		// A lock is the user's, whichever gate's rule started it.
		if until := a.Standing().LockedUntil; until > max(finder.now, longest.Until) {
			longest.Reason, longest.Until = limiter.Locked, until
		}
	}
	return longest
}

func (finder *lockFinder) sorted() []Lock {
	slices.SortFunc(finder.locks, func(a, b Lock) int {
		return cmp.Or(cmp.Compare(a.Realm, b.Realm), cmp.Compare(a.User, b.User), cmp.Compare(a.Key, b.Key), cmp.Compare(a.IP, b.IP),
			cmp.Compare(a.Action, b.Action), cmp.Compare(a.Rule, b.Rule), cmp.Compare(a.Counter, b.Counter), a.Until.Compare(b.Until))
	})
	return finder.locks
}
