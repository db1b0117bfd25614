package mfagate

import (
	"net/http"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/page"
	"github.com/caddyauthguard/caddy-authguard/internal/request"
)

// visit is a request that the gate answers itself.
type visit struct {
	caller
	w      http.ResponseWriter
	action string
	// back is the address of a form that was not sent, or "".
	back string

	// These are set for a POST.
	form  *form
	token *stepToken
	began time.Time
	// seed is what secretFor derives from.
	seed string
	// cause is what the log should know of a wrong answer. The client never sees it.
	cause error
}

// post is an action that takes a form.
type post struct {
	do func(*visit) (*screen, error)
	// done gives the answer once do has made its change, given the factor that passed. A repeat of the form gets it too.
	done func(v *visit, factor string) (*screen, error)
}

var posts = map[string]post{
	"enroll":   {(*visit).enroll, (*visit).enrolling},
	"confirm":  {(*visit).confirm, (*visit).confirmed},
	"verify":   {(*visit).verify, (*visit).verified},
	"email":    {(*visit).email, (*visit).emailed},
	"recovery": {(*visit).renewRecovery, (*visit).renewed},
	"disable":  {(*visit).disable, (*visit).disabled},
	"notices":  {(*visit).notices, (*visit).noticesAsked},
	"logout":   {(*visit).logout, (*visit).loggedOut},
}

// answer acts, unless the request has already met an error, and sends the result.
func (v *visit) answer(err error) {
	if err == nil && v.action == "" && asksForWorker(v.r) {
		sendWorker(v.w)
		return
	}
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
	case v.action == "account" && !isFetch(v.r):
		return nil, v.wrongMethod(http.MethodGet)
	case v.action == "account":
		return v.accountScreen()
	case post.do == nil:
		return nil, errUnknownAction()
	}

	switch browsing := v.r.Method == http.MethodGet && page.Wanted(v.r); {
	case browsing && v.action == "logout": // so that an app can link to it
		return v.signOutScreen()
	case browsing: // a reload, or the back button
		return &screen{redirect: true}, nil
	case v.r.Method != http.MethodPost:
		return nil, v.wrongMethod(http.MethodPost)
	case request.CrossOrigin(v.r, v.Secure, v.Proxied):
		return nil, errCrossSite()
	}
	var err error
	if v.form, err = readForm(v.w, v.r); err != nil {
		return nil, err
	}
	v.began = time.Now() // only now, or a slow body could use up the floor
	err = v.readToken()
	if v.action == "verify" && v.fromBrowser() && v.signedIn(v.account) {
		// Another tab has signed the browser in. This one's code is most likely the same, and stays unread.
		return v.onward(v.session(v.account).Factor), nil
	}
	if err != nil {
		return nil, err
	}
	return v.once(post)
}

func (v *visit) wrongMethod(allowed string) error {
	v.w.Header().Set("Allow", allowed)
	return errMethod(allowed)
}
