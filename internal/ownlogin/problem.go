package ownlogin

import (
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/lang"
	"github.com/caddyauthguard/caddy-authguard/internal/page"
)

//go:embed problem.html
var templates embed.FS

// problem is an answer that the gate gives in place of the app's.
type problem struct {
	Code    string    `json:"error"`
	Message lang.Text `json:"message"`
	Title   lang.Text `json:"-"`
	// Home is where the page leads on to.
	Home string `json:"-"`

	status int
	// event is what it is logged as, if at all, with its user and cause.
	event, user string
	cause       error
}

func (p *problem) Error() string { return p.Code }

func errLoginRequired() *problem {
	return &problem{
		Code: "login_required", status: http.StatusForbidden,
		Title: lang.T("Please sign in"), Message: lang.T("You are not signed in, or the sign-in took too long. Start again with your password."),
	}
}

func errTokenRequired() *problem {
	return &problem{
		Code: "token_required", status: http.StatusForbidden, event: audit.AttemptRefused, Title: lang.T("That request did not work"),
		Message: lang.T("This site has two-step sign-in, so it takes a password only on its login page. Make an access token in the app, and use that in place of the password."),
	}
}

func errDenied(cause error) *problem {
	p := errTokenRequired()
	p.Code, p.cause = "route_denied", cause
	return p
}

func errUnknownRealm() *problem {
	return &problem{
		Code: "unknown_realm", status: http.StatusForbidden, event: audit.AttemptRefused,
		cause: errors.New("the request has none of the values that the realm line allows"),
		Title: lang.T("You cannot sign in here"), Message: lang.T("This site could not tell who you are. Its administrator will find the cause in the log."),
	}
}

func errUncertainName(user string) *problem {
	p := errUnknownRealm()
	p.Code, p.user = "no_user", user
	p.cause = errors.New("under who login, a name outside ASCII may be another spelling of someone else's; if it is a user's own, invite them")
	return p
}

func errNameTaken(user, owner string) *problem {
	cause := "the account was enrolled under another spelling of this name, which the app may take for another user"
	if user == owner {
		cause = "the account was enrolled by a user of this name with another id in the app"
	}
	return &problem{
		Code: "name_conflict", status: http.StatusForbidden, event: audit.AttemptRefused, user: user,
		cause:   errors.New(cause + "; rename one of them, or reset the account if its owner has gone"),
		Title:   lang.T("You cannot sign in here"),
		Message: lang.T("Two-step sign-in was set up by another account whose name is the same as yours, or looks like it. Check how you spelled your name, or ask the site’s administrator."),
	}
}

func errWho(cause error) *problem {
	return &problem{
		Code: "who_failed", status: http.StatusBadGateway, event: audit.SignInFailed, cause: cause,
		Title:   lang.T("Sign-in is unavailable"),
		Message: lang.T("The app did not say who you are, so you are signed out. Please try again. If this goes on, tell the site’s administrator."),
	}
}

// errStore gives nil for nil.
func errStore(cause error) *problem {
	if cause == nil {
		return nil
	}
	return &problem{
		Code: "unavailable", status: http.StatusServiceUnavailable, event: audit.StoreFailed, cause: cause,
		Title: lang.T("Sign-in is unavailable"), Message: lang.T("Please try again in a moment. If this goes on, tell the site’s administrator."),
	}
}

func (v *visit) entry(event string) audit.Entry {
	e := audit.Entry{Event: event, Realm: v.realm, ClientIP: v.request.ClientIP, Host: v.r.Host, Path: v.request.URL.Path}
	if v.signIn.SignIn != nil {
		e.User = v.signIn.User
	}
	return e
}

func (v *visit) log(p *problem) {
	if p.event == "" || p.event == audit.StoreFailed && v.r.Context().Err() != nil { // a client that hangs up is no fault of the store
		return
	}
	e := v.entry(p.event)
	e.Reason, e.Err = p.Code, p.cause
	if p.user != "" {
		e.User = p.user
	}
	v.shared.Log.Fold(e)
}

// logFault tells why a cookie has left a browser signed out.
func (v *visit) logFault(reason, cookie string, cause error) {
	v.log(&problem{Code: reason, event: audit.SignInFailed, cause: fmt.Errorf("the cookie %.80q: %w", cookie, cause)})
}

func (v *visit) refuse(w http.ResponseWriter, p *problem) {
	v.log(p)
	v.request.Answered = true
	h := w.Header()
	h.Set("Cache-Control", "no-store")
	switch {
	case page.Wanted(v.r):
		p.Home = v.prefix + "/"
		v.pages.Send(w, v.r, p.status, "problem", p)
	case strings.HasPrefix(v.r.UserAgent(), "git/"): // which shows its user only plain text
		http.Error(w, p.Message.String(), p.status)
	default:
		h.Set("Content-Type", "application/json")
		h.Set("X-Content-Type-Options", "nosniff")
		w.WriteHeader(p.status)
		_ = json.NewEncoder(w).Encode(p) // fails only if the client has gone
	}
}

func (v *visit) signedOutAlready(w http.ResponseWriter) {
	w.Header().Set("Cache-Control", "no-store")
	if page.Wanted(v.r) {
		http.Redirect(w, v.r, v.prefix+"/", http.StatusSeeOther)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_, _ = io.WriteString(w, "{}\n") // fails only if the client has gone
}

// refuseInstead answers in place of the app, none of whose headers may go out.
func (v *visit) refuseInstead(w http.ResponseWriter) {
	maps.DeleteFunc(w.Header(), func(name string, _ []string) bool {
		return name != "Strict-Transport-Security" && name != "Alt-Svc"
	})
	v.refuse(w, v.problem)
}
