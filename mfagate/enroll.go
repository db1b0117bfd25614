package mfagate

import (
	"crypto/rand"
	"slices"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/page"
)

// addable gives the factors that a user could add at this gate.
func (v *visit) addable() []enrollable {
	var list []enrollable
	for _, f := range v.factors {
		if e, ok := f.(enrollable); ok && slices.Contains(v.settings.Factors, f.name()) && e.available(v) {
			list = append(list, e)
		}
	}
	return list
}

// chosen is the factor that the form asks to add: by default an authenticator app, which any client can do.
func (v *visit) chosen() (enrollable, error) {
	addable := v.addable()
	for _, f := range slices.Backward(addable) {
		if v.form.Factor == "" || v.form.Factor == f.name() {
			return f, nil
		}
	}
	return nil, errFactor("The factors that can be added here: [" + strings.Join(names(addable), " ") + "].")
}

// mayEnrol says whether the account's factors may be added to. A password alone is enough only while it has none.
func (v *visit) mayEnrol(a *account.Account, proved bool) error {
	if v.enrolled(a) && (!proved || !v.signedIn(a)) {
		return errAlreadyEnrolled()
	}
	return nil
}

// enroll is the action that begins to add a factor.
func (v *visit) enroll() (*screen, error) {
	enrolled := v.enrolled(v.account)
	if enrolled && !v.form.answered() && v.signedIn(v.account) && page.Wanted(v.r) {
		return v.askForCode()
	}
	if err := v.mayEnrol(v.account, v.form.answered()); err != nil {
		return nil, err
	}
	f, err := v.chosen()
	if err != nil {
		return nil, err
	}

	pending := &enrolment{Factor: f.name(), Revision: v.account.Revision, Proved: enrolled, Invited: !enrolled && v.Site.Invited()}
	t := check{
		password: v.Reauth != "", invite: pending.Invited,
		allowed: func(a *account.Account) error {
			pending.Revision = a.Revision
			return v.mayEnrol(a, enrolled)
		},
	}
	if enrolled {
		t.spend = v.spendAny
	}
	switch {
	case t.invite && v.form.Invite == "":
		return nil, forbidden("invite_required", "Enter the invitation code that you were given.", "Send invite.")
	case t.password && v.form.Password == "":
		return nil, errNoPassword()
	case v.suspended(v.account):
		return nil, errSuspended(v.account.SuspendedUntil)
	case t.password || t.invite || enrolled:
		if _, err := v.attempt(t); err != nil {
			return nil, err
		}
	}

	token := v.newToken()
	token.Pending = pending
	if err := f.begin(v, pending); err != nil {
		return nil, err
	}
	if err := v.sign(token, enrolLife); err != nil {
		return nil, err
	}
	entry := v.entry(audit.EnrollStarted)
	entry.Factor = f.name()
	v.Log.Fold(entry)
	return v.offerScreen(f, token)
}

func (v *visit) offerScreen(f enrollable, t *stepToken) (*screen, error) {
	s := &screen{}
	s.carry(v, t)
	return s, f.offer(v, t, s)
}

// pendingFactor gives the factor that the posted token began to add, if that can still be finished.
func (v *visit) pendingFactor(a *account.Account) (enrollable, error) {
	if v.token == nil || v.token.Pending == nil {
		return nil, errNotEnrolling()
	}
	p := v.token.Pending
	if err := v.mayEnrol(a, p.Proved); err != nil {
		return nil, err
	}
	f, ok := v.factor(p.Factor).(enrollable)
	if !ok || p.Revision != a.Revision || !p.Proved && !p.Invited && v.Site.Invited() {
		return nil, errNotEnrolling()
	}
	return f, nil
}

// confirm is the action that finishes adding a factor, and signs the user in with it.
func (v *visit) confirm() (*screen, error) {
	f, err := v.pendingFactor(v.account)
	if err != nil {
		return nil, err
	}
	if !v.form.answered() {
		return nil, errNoAnswer()
	}

	session, codes := rand.Text(), []string{}
	_, err = v.attempt(check{
		allowed: func(a *account.Account) error {
			_, err := v.pendingFactor(a)
			return err
		},
		spend: func(a *account.Account) (string, verdict, error) {
			got, err := f.finish(v, a)
			return f.name(), got, err
		},
		then: func(a *account.Account, factor string) {
			a.Revision++
			a.Invite, codes = account.Code{}, []string{}
			if len(a.Recovery) == 0 {
				codes = v.newRecoveryCodes(a)
			}
			if !v.token.Pending.Proved {
				a.EnrolledAt = a.RecoveryAt
			}
			v.startSession(a, session, factor)
		},
	})
	if err != nil {
		return nil, err
	}
	v.setCookie(session)
	v.Cookies = []Cookie{{v.cookieName(), session}}
	v.record(audit.Enrolled, f.name())
	v.notify(v.account, "A sign-in method was added", "A way to pass two-step sign-in was added to your account: "+f.name()+".")

	s := v.codesScreen(codes)
	if len(codes) == 0 {
		if s, err = v.accountDone("It has been added."); err != nil {
			return nil, err
		}
	}
	s.AMR, s.RecoveryCodes = strings.Fields(f.amr()), codes
	return s, nil
}
