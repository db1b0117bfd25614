package check

import (
	"crypto/rand"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/trial"
	"github.com/caddyauthguard/caddy-authguard/internal/warn"
)

// Login is what the operator wants tried. As and the fields may be empty, to be found out from the site.
type Login struct {
	URL                      *url.URL
	User, Password           string
	As                       string
	UserField, PasswordField string
	Fields                   map[string]string
}

// Ask is the body of the admin routes: a Host to get a Pass, and then its Ticket to get what was Seen.
type Ask struct {
	Host   string `json:"host,omitempty"`
	Ticket string `json:"ticket,omitempty"`
}

// Pass lets one request go uncounted.
type Pass struct {
	Ticket string `json:"ticket"`
	Logins []Form `json:"logins,omitempty"`
}

// Seen is what the throttles made of that login.
type Seen struct {
	Throttles []trial.Sighting `json:"throttles"`
}

// Admin is the running Caddy.
type Admin struct {
	Pass    func(host string) (*Pass, error)
	Collect func(ticket string) (*Seen, error)
}

// Outcome is how one login went.
type Outcome struct {
	Sent   string `json:"sent"`
	Status int    `json:"status"`
	Seen
	// Gated means that a gate then asked for the second factor.
	Gated bool `json:"gated"`

	userField string
}

// Result is what a wrong and a right login showed.
type Result struct {
	Wrong    Outcome        `json:"wrong"`
	Right    Outcome        `json:"right"`
	Findings []warn.Finding `json:"findings"`
}

// SiteOf finds the site for a host, which may have a port. Sites that name it win over wildcards, and those over the rest.
func SiteOf(sites []Site, host string) *Site {
	if name, port, err := net.SplitHostPort(host); err == nil {
		elsewhere := func(s Site) bool { return !strings.HasSuffix(s.Name, ":"+port) }
		if found := SiteOf(slices.DeleteFunc(slices.Clone(sites), elsewhere), name); found != nil {
			return found
		}
		host = name // a container may publish its port under another number
	}
	host = strings.ToLower(strings.Trim(host, "[]"))
	_, parent, _ := strings.Cut(host, ".")
	var found *Site
	for _, pattern := range []string{host, "*." + parent, ""} {
		for i, s := range sites {
			matches := len(s.Hosts) == 0 && pattern == "" || slices.ContainsFunc(s.Hosts, func(h string) bool { return strings.EqualFold(h, pattern) })
			if matches && (found == nil || len(found.Throttled) == 0) { // the same host on port 80 only redirects
				found = &sites[i]
			}
		}
		if found != nil {
			break
		}
	}
	return found
}

// Try makes one wrong login and one right one, each from a fresh browser.
func Try(admin Admin, l Login) (r *Result, err error) {
	r = &Result{Findings: []warn.Finding{}}
	if r.Wrong, err = try(admin, l, "wrong-"+rand.Text()); err != nil {
		return nil, err
	}
	if r.Right, err = try(admin, l, l.Password); err != nil {
		return nil, err
	}
	r.judge(l.User)
	return r, nil
}

func try(admin Admin, l Login, password string) (o Outcome, err error) {
	v := newVisit(admin, l)
	p, err := v.plan()
	if err != nil {
		return o, err
	}
	answer, err := v.send(p, password)
	if err != nil {
		return o, err
	}
	o = Outcome{Sent: p.String(), Status: answer.status, Seen: answer.seen, userField: p.UserField}
	o.Gated, err = v.meetsGate(p, answer)
	return o, err
}

func (o Outcome) first(verdicts ...string) *trial.Sighting {
	if i := slices.IndexFunc(o.Throttles, func(s trial.Sighting) bool { return slices.Contains(verdicts, s.Verdict) }); i >= 0 {
		return &o.Throttles[i]
	}
	return nil
}

func (r *Result) judge(user string) {
	found := func(problem, fix string) {
		r.Findings = append(r.Findings, warn.Finding{Warning: warn.Warning{Problem: problem, Fix: fix}})
	}
	wrong, right := r.Wrong, r.Right
	tellApart := fmt.Sprintf("write a success line that only a right password meets: success status %d", right.Status)
	if wrong.Status == right.Status {
		tellApart = fmt.Sprintf("both got %d. If the password was right, tell them apart by more than that, as in: success cookie <the session cookie>", right.Status)
	}
	counted := wrong.first(trial.Failure, trial.Counted)
	switch {
	case wrong.first(trial.Unreadable) != nil:
		found("the throttle cannot read this login, and so refuses it: "+wrong.first(trial.Unreadable).Cause, "raise max_body if that is the cause, or else report it as a bug")
		return
	case wrong.first(trial.Success) != nil:
		found("a wrong password was judged a success, so guesses are not counted", tellApart)
	case counted == nil && wrong.first(trial.Ignored) != nil:
		found(fmt.Sprintf("a wrong password got %d and was not counted", wrong.Status),
			"check that the app is up, that the URL needs the password, and that no ignore line matches that answer; else add a failure line for it")
	case counted == nil:
		found("no auth_throttle took this login for an attempt, so guesses are not counted",
			"add an auth_throttle with this login's path and username field. If several Caddy instances serve the site, use the URL of the one whose admin endpoint this is")
		return
	case counted.Observes:
		found("the throttle has mode observe, so it refuses nothing", "remove the line `mode observe`")
	}
	read := wrong.first(trial.Failure, trial.Success, trial.Ignored)
	if read != nil && read.From == "field" && read.User != user && wrong.userField != "" {
		found(fmt.Sprintf("the throttle read the name as %q, so guesses at one account are not counted together", read.User), "write: username field "+wrong.userField)
	}
	switch {
	case right.Status >= http.StatusInternalServerError:
		found(fmt.Sprintf("the right password got %d, so nobody may be able to sign in", right.Status), "see that the app is up, and run: caddy authguard status")
	case right.first(trial.Failure) != nil:
		found("the right password was judged a failure, so its owner will be locked out", tellApart)
	}
}
