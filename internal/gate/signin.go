package gate

import (
	"net/http"
	"time"
)

// This file is the steps of Serve, for a caller that names the user by an app's own login.

// Check reports whether the visitor may go on to the app, and whether they have a live session. It writes no answer.
func (v *Visitor) Check() (passes, hasSession bool, err error) {
	v.pass, hasSession, err = v.gate.secondStep.Check(v.HTTP, v.identity())
	return v.pass.AMR != "", hasSession, err
}

// Answer asks for the second step, or does the action that the request names. Check must not have let a plain request pass.
func (v *Visitor) Answer(w http.ResponseWriter) {
	if v.gate.secondStep.Admit(w, v.HTTP, v.identity()).AMR != "" { // the account has changed since
		http.Redirect(w, v.HTTP, "?"+v.request.URL.RawQuery, http.StatusSeeOther)
	}
	v.gate.warnOfDomain(v.HTTP.Host)
}

// Repeat answers one of the gate's forms that is sent a second time, and reports whether this is one.
func (v *Visitor) Repeat(w http.ResponseWriter) bool {
	return v.gate.secondStep.Repeat(w, v.HTTP, v.identity())
}

// Passed implements mfagate.Site. The throttle has counted by the name that was typed, so that gets the credit too.
func (v *Visitor) Passed(w http.ResponseWriter) {
	v.Visitor.Passed(w)
	if v.SignIn != nil && v.SignIn.Typed != "" {
		v.gate.Visitor(v.HTTP, v.request, v.SignIn.Typed).Visitor.Passed(w)
	}
}

// Lifetimes gives the longest that the visitor's sign-in lasts at this gate, and the longest that it lasts unused.
func (v *Visitor) Lifetimes() (session, idle time.Duration) {
	s := &v.gate.plans.Of(v.Name, v.Folded).secondStep
	return s.Session, s.Idle
}
