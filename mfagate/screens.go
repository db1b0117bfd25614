package mfagate

import (
	"net/http"
	"slices"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/lang"
	"github.com/caddyauthguard/caddy-authguard/internal/mailer"
	"github.com/caddyauthguard/caddy-authguard/internal/page"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// newScreen starts a screen with a step token: a fresh one, unless a mailed code belongs to the posted one.
func (v *visit) newScreen(name string, title lang.Text) (*screen, *stepToken, error) {
	t := v.token
	if t == nil || !t.Mailed || v.account.MailCode.Expires <= v.now {
		t = v.newToken()
		if err := v.sign(t, stepLife); err != nil {
			return nil, nil, err
		}
	}
	s := &screen{page: name, View: view{Title: title}}
	s.carry(v, t)
	return s, t, nil
}

// askScreen asks for an answer from any factor that the account may use, for the sake of an action.
func (v *visit) askScreen(title lang.Text, action string) (*screen, error) {
	s, t, err := v.newScreen("ask", title)
	if err != nil {
		return nil, err
	}
	offered := v.offered(v.account)
	for _, f := range offered {
		f.ask(v, t, s)
	}
	s.Factors, s.View.Action, s.View.NoPasskey = names(offered), action, v.whyNoPasskey(v.account)
	if !v.Opaque && action != "" {
		v.showLock(s)
	}
	return s, nil
}

// showLock says that the account is locked, and takes off the page what would only be refused.
func (v *visit) showLock(s *screen) {
	d, _ := v.standing()
	if d.Reason != limiter.Locked && d.Reason != limiter.Limited {
		return
	}
	s.Message, s.Until = errLocked(v.now, d.Until).message, audit.Instant(d.Until)
	s.View.Locked, s.View.Problem, s.View.Recovery = true, s.Message, s.View.Recovery && v.recoveryEnds(d) && (v.Reauth == "" || s.View.Action != "enroll" && s.View.Action != "disable")
}

// challenge is the answer to a request that cannot pass.
func (v *visit) challenge() (s *screen, err error) {
	if v.action == "" && v.suspended(v.account) { // only opaque gets this far
		entry := v.entry(audit.AttemptRefused)
		entry.Reason = limiter.Suspended.String()
		v.Log.Fold(entry)
	}
	if v.action == "" && !isFetch(v.r) && page.Wanted(v.r) {
		v.back = v.formPage() // the guarded URL takes a form, and may have no page to fetch
	}
	enrolled := v.enrolled(v.account)
	if enrolled && (!v.signedIn(v.account) || len(v.acceptedFactors(v.account)) > 0) {
		if s, err = v.askScreen(lang.T("Confirm it’s you"), "verify"); err != nil {
			return nil, err
		}
		s.View.Remember, s.View.Ticked = v.settings.Remember > 0, v.form != nil && v.form.Remember
		s.Error, s.Hint = "mfa_required", "POST step_token and code to this URL with ?authguard=verify."
		switch {
		case len(s.Factors) == 0:
			s.Hint = "None of the account's factors works on this site. Sign in on the site where it does, and add one."
		case slices.Contains(s.Factors, account.Email):
			s.Hint += " For a mailed code, first POST step_token to ?authguard=email."
		}
	} else {
		if s, err = v.chooseScreen(); err != nil {
			return nil, err
		}
		s.Error, s.Hint = "enroll_required", "POST step_token"
		for _, also := range []struct {
			asked bool
			field string
		}{{s.View.Invite, "invite"}, {v.Reauth != "", "password"}, {enrolled, "a fresh code"}} {
			if also.asked {
				s.Hint += " and " + also.field
			}
		}
		s.Hint += " to this URL with ?authguard=enroll."
	}
	hasCookie := slices.ContainsFunc(v.Cookies, func(c Cookie) bool { return strings.Contains(c.name, sessionCookie) })
	if s.Message == nil && hasCookie && v.session(v.account) == nil {
		s.Message = lang.Plain("The session cookie is malformed, or its session has ended.")
	}
	s.status, s.View.Unsent = http.StatusForbidden, v.back != ""
	return s, nil
}

// chooseScreen offers the factors that can be added.
func (v *visit) chooseScreen() (*screen, error) {
	s, _, err := v.newScreen("choose", lang.T("Set up two-step sign-in"))
	if err != nil {
		return nil, err
	}
	s.Factors = names(v.addable())
	s.View.Addable, s.View.Optional = s.Factors, v.settings.Optional && v.lost() == nil
	if s.View.Enrolled = v.enrolled(v.account); s.View.Enrolled {
		s.View.Title, s.View.Optional = lang.T("Add a way to sign in"), false
	} else {
		s.View.Password, s.View.Invite = v.Reauth != "", v.Site.Invited()
	}
	return s, nil
}

// accountScreen shows the account to its signed-in user, or to one who has nothing set up.
func (v *visit) accountScreen() (s *screen, err error) {
	switch {
	case !v.enrolled(v.account) && v.SignIn != nil && v.pass().AMR == "": // a script has nowhere else to get the challenge
		return v.challenge()
	case !v.enrolled(v.account):
		s, err = v.chooseScreen()
	case !v.signedIn(v.account):
		if s, err = v.challenge(); err == nil {
			s.View.Then = "account"
		}
		return s, err
	default:
		if s, err = v.askScreen(lang.T("Two-step sign-in"), ""); err == nil {
			s.page, s.View.Addable = "account", names(v.addable())
			s.Browsers, s.NoticeAddress, s.View.Mails = v.browsers(v.account), v.account.Notices.Address, v.Mailer != nil
		}
	}
	if err != nil {
		return nil, err
	}
	left := len(v.account.Recovery)
	s.RecoveryCodesLeft, s.Methods, s.Factors = &left, v.methods(v.account), []string{}
	for _, m := range s.Methods {
		s.Factors = append(s.Factors, m.Factor)
	}
	s.Factors = slices.Compact(s.Factors)
	return s, nil
}

// accountDone is where a page lands after a change. Other clients get an empty object.
func (v *visit) accountDone(what lang.Text) (*screen, error) {
	if !page.Wanted(v.r) {
		return &screen{}, nil
	}
	v.token = nil
	s, err := v.accountScreen()
	if err == nil {
		s.View.Done = what
	}
	return s, err
}

func codesScreen(codes []string) *screen {
	return &screen{page: "codes", body: body{RecoveryCodes: codes}, View: view{Title: lang.T("Save your recovery codes")}}
}

// formAgain gives the form that the request was posted from, or the nearest one that still makes sense.
func (v *visit) formAgain() (*screen, error) {
	action := v.action
	if action == "email" {
		action = v.form.Then
	}
	if f, err := v.pendingFactor(v.account); err == nil {
		return v.offerScreen(f, v.token)
	}
	if v.token != nil && v.token.Address != nil && v.signedIn(v.account) {
		return v.addressScreen(v.token), nil
	}
	if action == "logout" && v.form.Browser == "" {
		return v.signOutScreen()
	}
	if !v.enrolled(v.account) || !v.signedIn(v.account) || action == "verify" || action == "account" || action == "" {
		s, err := v.challenge()
		if err == nil && v.form.Then == "account" {
			s.View.Then = "account"
		}
		return s, err
	}

	var purpose lang.Text
	switch toRemove := v.toRemove(v.account); {
	case action == "enroll":
		purpose = lang.T("Before you add a way to sign in, we need to check that it’s you.")
	case action == "recovery":
		purpose = lang.T("New recovery codes will replace your old ones.")
	case action == "notices" && v.form.Address == "" && v.account.Notices.Address != "":
		purpose = lang.T("You are about to stop the notices to %s.", v.account.Notices.Address)
	case action == "notices" && mailer.ValidAddress(v.form.Address):
		purpose = lang.T("Before we send notices to %s, we need to check that it’s you.", v.form.Address)
	case action == "disable" && len(toRemove) == 1:
		// The marks keep a right-to-left name from reordering the sentence.
		purpose = lang.T("You are about to remove “\u2068%s\u2069”.", toRemove[0].Name)
		if len(v.methods(v.account)) == 1 && len(v.account.Recovery) > 0 {
			purpose = lang.Join(purpose, lang.T("It is your only way to sign in, so your recovery codes go with it."))
		}
	case action == "disable" && len(toRemove) > 1:
		purpose = lang.T("You are about to remove more than one way to sign in.")
	default:
		return v.accountScreen()
	}
	s, err := v.askScreen(lang.T("Confirm it’s you"), action)
	if err != nil {
		return nil, err
	}
	s.View.Purpose, s.View.Then, s.View.Factor, s.View.Key = purpose, action, v.form.Factor, v.form.Key
	s.View.NewAddress, s.View.Password = v.form.Address, v.Reauth != "" && (action == "enroll" || action == "disable")
	return s, nil
}
