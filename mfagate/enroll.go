package mfagate

import (
	"slices"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/lang"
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

	t := check{
		password: v.Reauth != "", invite: !enrolled && v.Site.Invited(),
		allowed: func(a *account.Account) error { return v.mayEnrol(a, enrolled) },
	}
	if enrolled {
		t.spend = v.spendAny
	}
	var proof string
	switch {
	case t.invite && v.form.Invite == "":
		return nil, forbidden("invite_required", lang.T("Enter the invitation code that you were given."), "Send invite.")
	case t.password && v.form.Password == "":
		return nil, errNoPassword()
	case v.suspended(v.account):
		return nil, errSuspended(v.account.SuspendedUntil)
	case t.password || t.invite || enrolled:
		if proof, err = v.attempt(t); err != nil {
			return nil, err
		}
	}
	entry := v.entry(audit.EnrollStarted)
	entry.Factor = f.name()
	v.Log.Fold(entry)
	return v.enrolling(proof)
}

// enrolling offers the new factor. Proof is the factor that vouched for that, if any.
func (v *visit) enrolling(proof string) (*screen, error) {
	f, err := v.chosen()
	if err != nil {
		return nil, err
	}
	token := v.newToken()
	token.Pending = &enrolment{Factor: f.name(), Revision: v.account.Revision, Proved: proof != "", Invited: proof == "" && v.form.Invite != "" && v.Site.Invited()}
	if err := f.begin(v, token.Pending); err != nil {
		return nil, err
	}
	if err := v.sign(token, enrolLife); err != nil {
		return nil, err
	}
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
			a.Invite = account.Code{}
			if len(a.Recovery) == 0 {
				v.storeRecoveryCodes(a)
			}
			if !v.token.Pending.Proved {
				a.EnrolledAt = a.RecoveryAt
			}
			v.startSession(a, v.formToken("session"), factor)
			if a.Language == "" {
				v.keepLanguage(a)
			}
		},
	})
	if err != nil {
		return nil, err
	}
	v.record(audit.Enrolled, f.name())
	v.notify(v.account, lang.T("A sign-in method was added at %s", v.issuer()), lang.T("A way to pass two-step sign-in was added to your account: %s.", f.name()))
	return v.confirmed(f.name())
}

func (v *visit) confirmed(factor string) (s *screen, err error) {
	v.setSessionCookie()
	v.setKnownCookie()
	codes := v.newRecoveryCodes()
	if len(codes) > 0 {
		s = codesScreen(codes)
	} else if s, err = v.accountDone(lang.T("It has been added.")); err != nil {
		return nil, err
	}
	s.AMR, s.RecoveryCodes = strings.Fields(v.factor(factor).amr()), codes
	return s, nil
}
