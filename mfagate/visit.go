package mfagate

import (
	"net/http"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/page"
)

// visit is a request that the gate answers itself.
type visit struct {
	caller
	w      http.ResponseWriter
	action string
	// form, token and began are set for a POST.
	form  *form
	token *stepToken
	began time.Time
}

// posts is the actions that take a form.
var posts = map[string]func(*visit) (*screen, error){
	"enroll": (*visit).enroll, "confirm": (*visit).confirm, "verify": (*visit).verify, "email": (*visit).email,
	"recovery": (*visit).renewRecovery, "disable": (*visit).disable, "logout": (*visit).logout,
}

// answer acts, unless the request has already met an error, and sends the result.
func (v *visit) answer(err error) {
	var s *screen
	if err == nil {
		s, err = v.act()
	}
	if err != nil {
		s = v.failed(err)
	}
	v.send(s)
}

func (v *visit) act() (*screen, error) {
	post := posts[v.action]
	switch {
	case v.action == "":
		return v.challenge()
	case v.action == "account" && v.r.Method != http.MethodGet && v.r.Method != http.MethodHead:
		return nil, v.wrongMethod(http.MethodGet)
	case v.action == "account":
		return v.accountScreen()
	case post == nil:
		return nil, errUnknownAction()
	}

	switch browsing := v.r.Method == http.MethodGet && page.Wanted(v.r); {
	case browsing && v.action == "logout": // so that an app can link to it
		return v.signOutScreen()
	case browsing: // a reload, or the back button
		return &screen{redirect: true}, nil
	case v.r.Method != http.MethodPost:
		return nil, v.wrongMethod(http.MethodPost)
	case v.origins.Check(v.r) != nil:
		return nil, errCrossSite()
	}
	var err error
	if v.form, err = readForm(v.w, v.r); err != nil {
		return nil, err
	}
	v.began = time.Now() // only now, or a slow body could use up the floor
	if err := v.readToken(); err != nil {
		return nil, err
	}
	return post(v)
}

func (v *visit) wrongMethod(allowed string) error {
	v.w.Header().Set("Allow", allowed)
	return errMethod(allowed)
}
