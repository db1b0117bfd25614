package ownlogin

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/answer"
	"github.com/caddyauthguard/caddy-authguard/internal/profile"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const (
	whoTimeout = 5 * time.Second
	maxWho     = 1 << 20
)

// userAfter finds out who the browser is to the app, once it has the cookies that the answer sets.
func (v *visit) userAfter(changed, set []cookie, judged bool) (user profile.User, err error) {
	switch who := v.app.Who; {
	case who.From == profile.FromFixed && (judged || v.signedIn()):
		user.Name = who.Value
	case who.From == profile.FromLogin && judged:
		user.Name = norm.NFKC.String(strings.TrimSpace(v.attempt.Name))
	case who.Checks():
		// The new ones alone come first, or an old cookie could vouch for someone else's.
		user, err = v.whose(changed)
		if all := merged(v.opened, set); err == nil && user.Name == "" && len(alive(all)) > len(changed) {
			user, err = v.whose(all)
		}
	}
	if err != nil || user.Name == "" {
		return profile.User{}, err
	}
	folded := limiter.Fold(user.Name)
	if folded == "" || len(folded) > account.MaxName || len(user.ID) > account.MaxName ||
		!utf8.ValidString(user.Name) || !utf8.ValidString(user.ID) || strings.ContainsFunc(user.Name, unicode.IsControl) {
		return profile.User{}, fmt.Errorf("the user's name is blank, not text, or longer than %d bytes", account.MaxName)
	}
	return user, nil
}

// vetProfile looks at the answer to a right password for signs of a session cookie that the profile does not name,
// as when the app's has been renamed. The password alone would then sign in, and all might seem well.
func (v *visit) vetProfile(set []cookie, otherLines []string, now time.Time) *problem {
	var others []cookie
	var names []string
	for _, line := range otherLines {
		if c := parseSetCookie(line); !answer.Deletes(c.value, c.attributes, now) {
			others = append(slices.DeleteFunc(others, c.sameName), c)
			names = append(names, c.name)
		}
	}
	missed := !v.app.Who.Checks() && len(alive(set)) == 0
	if v.app.Who.Asks() {
		if user, _ := v.whose(others); user.Name != "" { // a failure names no one
			guest, _ := v.ask(nil) // some apps have a name for those who are signed out
			missed = user != guest
		}
	}
	if !missed {
		return nil
	}
	return errWho(fmt.Errorf("the profile's session line lacks the cookie that signs a user in; the app's answer sets %.80q", slices.Compact(names)))
}

// mayBeAnothers reports whether the app may take a typed name for that of another account, which would then enrol twice.
// Databases ignore accents, and a newer Unicode than ours makes letters of more signs. So the operator must know the name.
func (v *visit) mayBeAnothers(name string, a *account.Account) bool {
	known := a.Owner.User != "" || len(a.Factors()) > 0 || a.Invite.Expires > v.signIns.Now()
	return v.app.Who.From == profile.FromLogin && !known && strings.ContainsFunc(name, func(r rune) bool { return r > unicode.MaxASCII })
}

func alive(cookies []cookie) []cookie {
	return slices.DeleteFunc(slices.Clone(cookies), func(c cookie) bool { return c.deleted })
}

// whose puts cookies to the test. Where the profile has none, they are no one's.
func (v *visit) whose(cookies []cookie) (user profile.User, err error) {
	if len(cookies) == 0 || !v.app.Who.Checks() {
		return user, nil
	}
	if v.app.Who.Asks() {
		return v.ask(alive(cookies))
	}
	for _, c := range alive(cookies) {
		switch named, err := v.app.Who.InCookie(c.name, c.value); {
		case err != nil:
			return profile.User{}, fmt.Errorf("the cookie %s cannot be read: %w", c.name, err)
		case named.Name == "":
		case user.Name != "" && user != named:
			return profile.User{}, errors.New("the app's cookies name two users")
		default:
			user = named
		}
	}
	return user, nil
}

// questionKey marks the context of a who request. A header could be forged.
type questionKey struct{}

// letQuestionBy reports whether r is a who request, and notes that it has come as far as the gate.
func letQuestionBy(r *http.Request) bool {
	reply, isQuestion := r.Context().Value(questionKey{}).(*whoReply)
	if isQuestion {
		reply.pastGate = true
		r.Header.Del("Authorization")
	}
	return isQuestion
}

// ask sends the app the cookies and nothing else of the client's, or Bob's token could get Alice's cookie named as his.
func (v *visit) ask(cookies []cookie) (profile.User, error) {
	reply := &whoReply{header: http.Header{}}
	ctx, cancel := context.WithTimeout(context.WithValue(context.WithoutCancel(v.r.Context()), questionKey{}, reply), whoTimeout)
	defer cancel()
	reply.stop = cancel
	path := v.prefix + v.app.Who.Path
	question, err := http.NewRequestWithContext(ctx, http.MethodGet, path, http.NoBody)
	if err != nil {
		return profile.User{}, err
	}
	question.Header.Set("Accept", "text/html")
	if v.app.Who.From == profile.FromJSON {
		question.Header.Set("Accept", "application/json")
	}
	addCookies(question.Header, cookies)
	if v.basicAuth != nil {
		question.Header["Authorization"] = v.basicAuth
	}
	whole := v.request.Server.Reenter(reply, question, v.r)

	var user profile.User
	switch status := reply.status; {
	case !reply.pastGate:
		err = fmt.Errorf("it is not the app's: a directive before mfa_gate gave a %d, or the path is outside the gate's block", status)
	case reply.tooLarge:
		err = fmt.Errorf("it is over %d MiB", maxWho>>20)
	case ctx.Err() != nil:
		err = fmt.Errorf("it took more than %v", whoTimeout)
	case !whole:
		err = errors.New("it broke off")
	case status == http.StatusUnauthorized, status == http.StatusForbidden, status/100 == 3, status == http.StatusNoContent:
	case status/100 != 2:
		err = fmt.Errorf("its status is %d", status)
	case reply.header.Get("Content-Encoding") != "":
		err = errors.New("it is compressed, though that was not asked for")
	default:
		user, err = v.app.Who.InAnswer(reply.body.Bytes())
	}
	if err != nil {
		err = fmt.Errorf("the app's answer to GET %s is of no use: %w", path, err)
	}
	return user, err
}

// whoReply is the ResponseWriter of a who request. The cookies that it sets go nowhere.
type whoReply struct {
	header             http.Header
	status             int
	body               bytes.Buffer
	pastGate, tooLarge bool
	stop               context.CancelFunc
}

func (w *whoReply) Header() http.Header { return w.header }

func (w *whoReply) WriteHeader(status int) {
	if status >= http.StatusOK && w.status == 0 {
		w.status = status
	}
}

func (w *whoReply) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	if w.body.Len()+len(p) > maxWho {
		w.tooLarge = true
		w.stop()
		return 0, http.ErrContentLength
	}
	return w.body.Write(p)
}

func (*whoReply) Flush() {}
