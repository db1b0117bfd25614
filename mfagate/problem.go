package mfagate

import (
	"net/http"

	"github.com/caddyauthguard/caddy-authguard/internal/lang"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// problem is a rejection. Any other error in a visit is a failing store.
type problem struct {
	status int
	code   string
	// message is for people, and hint for whoever writes a client.
	message lang.Text
	hint    string
	// title is set if there is no form to try again with.
	title     lang.Text
	remaining *int
	until     int64
	// hidden marks the rejections that opaque makes one.
	hidden bool
	// refusal is the reason under which a refused attempt is audited, with its rule and cause.
	refusal, rule string
	cause         error
}

func (p *problem) Error() string { return p.code + ": " + p.message.String() }

func forbidden(code string, message lang.Text, hint string) *problem {
	return &problem{status: http.StatusForbidden, code: code, message: message, hint: hint}
}

func errWrong(code string, message lang.Text, remaining int) *problem {
	if remaining > 0 && remaining <= 10 {
		message = lang.Join(message, lang.N(remaining, "You have %d try left.", "You have %d tries left."))
	}
	return &problem{status: http.StatusForbidden, code: code, message: message, remaining: &remaining, hidden: true}
}

func errLocked(now, until int64) *problem {
	message := lang.T("There have been too many wrong tries. Ask the site’s administrator to unlock your account.")
	if until != limiter.Never {
		message = lang.T("There have been too many wrong tries. Try again in %s.", lang.Span(limiter.Wait(now, until)))
	}
	return &problem{status: http.StatusTooManyRequests, code: "locked", message: message, until: until, hidden: true}
}

func errSuspended(until int64) *problem {
	return &problem{
		status: http.StatusForbidden, code: "account_suspended", title: lang.T("This account is suspended"),
		message: lang.T("Ask the site’s administrator about it."), until: until, hidden: true, refusal: limiter.Suspended.String(),
	}
}

func errStepToken(cause string) *problem {
	p := forbidden("invalid_step_token", lang.T("That page was open too long. Please try again."),
		"step_token is not valid: "+cause+". Ask for the guarded URL, or ?authguard=account, for a new one.")
	p.hidden = true
	return p
}

func errOpaque() *problem {
	return forbidden("denied", lang.T("That did not work. Check what you entered, or try again later."), "")
}

func errNoAnswer() *problem {
	return &problem{status: http.StatusBadRequest, code: "code_required", message: lang.T("Enter a code to continue."), hint: "Send code, or passkey."}
}

func errNoPassword() *problem {
	return forbidden("password_required", lang.T("Enter your password to continue."), "Send password.")
}

func errAlreadyEnrolled() *problem {
	return forbidden("already_enrolled", lang.T("Two-step sign-in is already set up for this account."),
		"To add a factor, verify first, then enroll with the session cookie and a fresh code.")
}

func errNotEnrolling() *problem {
	return forbidden("not_enrolling", lang.T("That setup is no longer open. Please start again."),
		"Confirm takes the step_token that enroll gave, and only while the account's factors are unchanged.")
}

func errNotEnrolled() *problem {
	return forbidden("not_enrolled", lang.T("That is not set up for this account."), "The account has no such factor; see ?authguard=account.")
}

func errSignIn() *problem {
	return forbidden("mfa_required", lang.T("Please sign in again first."), "This action needs the session cookie that verify gives.")
}

func errFactor(hint string) *problem {
	return &problem{status: http.StatusBadRequest, code: "unknown_factor", message: lang.T("That cannot be set up here."), hint: hint}
}

func errTooManyMails(now, until int64) *problem {
	return &problem{
		status: http.StatusTooManyRequests, code: "too_many_emails", until: until, refusal: limiter.Limited.String(), rule: "email user",
		message: lang.T("We sent a code a short while ago. You can ask for another in %s.", lang.Span(limiter.Wait(now, until))),
	}
}

func errUnavailable(code string, message lang.Text) *problem {
	return &problem{status: http.StatusServiceUnavailable, code: code, message: message}
}

func errMailFailed() *problem {
	return errUnavailable("email_unavailable", lang.T("We could not send the email. Try again in a minute, or use another way."))
}

func errStore() *problem {
	p := errUnavailable("unavailable", lang.T("Please try again in a moment. If this goes on, tell the site’s administrator."))
	p.title = lang.T("Sign-in is unavailable")
	return p
}

func errRequest(status int, code string, message lang.Text) *problem {
	return &problem{status: status, code: code, title: lang.T("That request did not work"), message: message}
}

func errBody(status int, cause string) *problem {
	return errRequest(status, "malformed_body", lang.Plain("The request's body cannot be read: "+cause+"."))
}

func errMethod(allowed string) *problem {
	return errRequest(http.StatusMethodNotAllowed, "method_not_allowed", lang.Plain("This action takes "+allowed+"."))
}

func errUnknownAction() *problem {
	return errRequest(http.StatusBadRequest, "unknown_action", lang.Plain("The actions are enroll, confirm, verify, email, account, recovery, disable, notices and logout."))
}

func errCrossSite() *problem {
	return errRequest(http.StatusForbidden, "cross_site", lang.T("It came from another site, so nothing was changed."))
}

func errNoIdentity(code string, cause error) *problem {
	p := forbidden(code, lang.T("This site could not tell who you are. Its administrator will find the cause in the log."), "")
	p.title, p.refusal, p.cause = lang.T("You cannot sign in here"), code, cause
	return p
}
