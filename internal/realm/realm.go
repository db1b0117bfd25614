// Package realm is what the guards of one set of accounts share: their policies, a shared lockout,
// trusted devices, who may enrol and where mail goes. The guards and the operator's commands ask it.
package realm

import (
	"cmp"
	"net/http"
	"slices"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/mailer"
	"github.com/caddyauthguard/caddy-authguard/internal/placeholder"
	"github.com/caddyauthguard/caddy-authguard/internal/request"
	"github.com/caddyauthguard/caddy-authguard/internal/rules"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// Throttle is what a realm knows of one of its throttles.
type Throttle struct {
	Names              Names
	Plans              *rules.Plans[ThrottlePlan]
	CountAll, Observes bool
	// TakesTrustCodes means that it answers ?authguard=trust.
	TakesTrustCodes bool
}

// ThrottlePlan is what a throttle applies to one realm and user.
type ThrottlePlan struct {
	rules.Policy
	// UserRules is the part that wrong codes are charged to, under share_lockout.
	UserRules *limiter.Policy
	// NamedErrors and NamelessErrors count the app's errors.
	NamedErrors, NamelessErrors *limiter.Policy
	// TrustTries counts wrong trust codes, and requests to mail one.
	TrustTries *limiter.Policy
}

// Gate is what a realm knows of one of its gates.
type Gate struct {
	Names          Names
	Plan           func(realm, name string) *GatePlan
	User, Email    placeholder.Text
	ShareLockout   bool
	LongestSession time.Duration
}

// GatePlan is what a gate applies to one realm and user.
type GatePlan struct {
	// Invite means that enrolling takes an invitation, and Mails that a mailed code is a factor.
	Invite, Mails bool
	// Rule is kept with the account. Others holds the rest.
	Rule   limiter.Rule
	Others rules.Policy
}

// Realm is one set of accounts.
type Realm struct {
	Name string
	// SharesLockout means that both steps have one lockout.
	SharesLockout bool

	set       *Set
	throttles []*Throttle
	gates     []*Gate
}

// Has reports whether a gate is in the realm.
func (r *Realm) Has(g *Gate) bool { return slices.Contains(r.gates, g) }

// Visitor is a user of the realm, in one request.
type Visitor struct {
	*Realm
	// User is the exact name, and Folded the one that the account goes by.
	User, Folded string
	HTTP         *http.Request
	Request      *request.State
}

// Invited reports whether any gate wants an invitation from the visitor. All do while the realm lacks accounts.
func (v *Visitor) Invited() bool {
	return slices.ContainsFunc(v.gates, func(g *Gate) bool { return v.planAt(g).Invite }) || v.set.Watch.Lost(v.Name) != nil
}

func (v *Visitor) planAt(g *Gate) *GatePlan { return g.Plan(v.Name, v.Folded) }

// Mailbox is what is known of a user's address.
type Mailbox struct {
	Address string
	// Usable means that some gate would send codes there.
	Usable bool
	// Elsewhere means that another gate may know an address, which this request cannot see.
	Elsewhere bool
}

// MailboxAt finds the address of a visitor who stands at a gate, given the stored one.
func (v *Visitor) MailboxAt(here *Gate, stored string) (box Mailbox) {
	if v.set.Mailer == nil {
		return box
	}
	for _, g := range append([]*Gate{here}, v.gates...) {
		address, certain := stored, true
		if address == "" && g.Email.String() != "" {
			address, certain = v.addressAt(here, g)
		}
		mails := v.planAt(g).Mails
		switch {
		case !mailer.ValidAddress(address):
			box.Elsewhere = box.Elsewhere || mails && !certain
		case mails && !box.Usable:
			box.Address, box.Usable = address, true
		default:
			box.Address = cmp.Or(box.Address, address)
		}
	}
	return box
}

// addressAt gives the address that g would find for this user, if this request can tell. Another gate's
// placeholder is sound behind its own first factor; here it may be unset, someone else's or the client's to choose.
func (v *Visitor) addressAt(here, g *Gate) (address string, certain bool) {
	address, _ = g.Email.Value(v.Request.Values) // no value is no address
	alike := g.Email.String() == here.Email.String() && g.User.String() == here.User.String()
	if g == here || alike && (v.planAt(here).Mails || !g.Email.FromClient()) {
		return address, true
	}
	if user, _ := g.User.Value(v.Request.Values); user == v.User && g.Email.FromServer() {
		return address, address != ""
	}
	return "", false
}

// AttemptsAt gives the counts, beside the account's own, that a wrong code at a gate is charged to.
func (v *Visitor) AttemptsAt(g *Gate) (attempts []*limiter.Attempt) {
	if others := &v.planAt(g).Others; len(others.Rules) > 0 {
		attempts = append(attempts, v.attempt(others.Policy, others.ValuesOf(v.Request.Values)))
	}
	for _, t := range v.sharers() {
		plan := t.Plans.Of(v.Name, v.Folded)
		charged := slices.ContainsFunc(attempts, func(a *limiter.Attempt) bool { return a.Policy.Action == plan.Action })
		if !charged && !t.Observes && len(plan.UserRules.Rules) > 0 {
			attempts = append(attempts, v.attempt(plan.UserRules, nil))
		}
	}
	return attempts
}

// sharers gives the throttles that share the realm's lockout.
func (r *Realm) sharers() []*Throttle {
	if !r.SharesLockout {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(r.throttles), func(t *Throttle) bool { return t.CountAll })
}

func (v *Visitor) attempt(p *limiter.Policy, values []string) *limiter.Attempt {
	a := &limiter.Attempt{Policy: p, Name: limiter.NameOf(v.Name, v.User), Addr: v.Request.Addr(), Values: values}
	if a.CanTrust() {
		a.Device, _ = v.set.Device(v.HTTP, v.Request, a, v.User)
	}
	return a
}

// Passed gives the credit that a shared lockout kept back from the password.
func (v *Visitor) Passed(w http.ResponseWriter) {
	var trusting *limiter.Attempt
	for _, t := range v.sharers() {
		plan := t.Plans.Of(v.Name, v.Folded)
		a := v.attempt(plan.Policy.Policy, plan.ValuesOf(v.Request.Values))
		a.Mode = limiter.Probe
		if v.set.Store.Reserve(v.HTTP.Context(), a).Reason == limiter.Admitted {
			v.set.Store.Settle(a, limiter.Success)
			v.set.Queue.Wake(a)
		}
		if a.CanTrust() && (trusting == nil || a.Policy.Trust > trusting.Policy.Trust) {
			trusting = a
		}
	}
	if trusting != nil {
		v.set.SetDevice(w, v.Request, trusting, v.User)
	}
}
