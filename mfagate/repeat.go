package mfagate

import (
	"crypto/rand"
	"encoding/base64"
	"errors"
	"slices"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/keys"
	"github.com/caddyauthguard/caddy-authguard/internal/page"
)

// A browser may send one form twice: by a double click, or by a reload. The first request leaves a receipt in the
// account, in the writes that it makes anyway, and the second is answered from that, on whichever instance it arrives.
//
// The answer's secrets, such as the session token, are in no receipt. Both requests derive them from the form, the
// browser's random cookie and the server's secret, and the store has neither of the first two.

const (
	// repeatWindow is how long the same form from the same browser is a repeat.
	repeatWindow = 10 * time.Second
	// repeatPatience is how long a repeat waits for the first request, which may be asking the reauth URL.
	repeatPatience = 12 * time.Second
	maxReceipts    = 8
	// browserLife is counted from the last page, and outlasts every step token.
	browserLife = time.Hour
)

// errRepeat means that another request has taken on this very form.
var errRepeat = errors.New("the form has been sent before")

// browserKey is the random cookie that came with the gate's page, or "".
func (v *visit) browserKey() string {
	const shortest, longest = 26, 64
	if key := v.cookie(browserCookie); len(key) >= shortest && len(key) <= longest {
		return key
	}
	return ""
}

// markBrowser gives a browser its random cookie, or renews it.
func (v *visit) markBrowser() {
	key := v.browserKey()
	if key == "" {
		key = rand.Text()
	}
	v.setCookie(browserCookie, key, browserLife)
}

// fromBrowser reports whether the request is a browser's, or that of a script in one.
func (v *visit) fromBrowser() bool { return page.Wanted(v.r) || v.browserKey() != "" }

// secretFor gives 256 bits that are the same for one browser and these parts. Without the cookie, they hold for this request alone.
func (v *visit) secretFor(parts ...string) []byte {
	if v.seed == "" {
		v.seed = v.browserKey()
	}
	if v.seed == "" {
		v.seed = rand.Text()
	}
	return v.Ring.MAC(keys.Browser, append([]string{v.seed, v.Realm, v.User}, parts...)...)
}

// formSecret is the same for a form and its repeats.
func (v *visit) formSecret(purpose string) []byte { return v.secretFor(purpose, v.action, v.form.raw) }

func (v *visit) formToken(purpose string) string {
	return base64.RawURLEncoding.EncodeToString(v.formSecret(purpose)[:24])
}

// receipt gives the receipt by which this request is a repeat, or nil.
func (v *visit) receipt(a *account.Account) *account.Receipt {
	if len(a.Receipts) == 0 || v.browserKey() == "" {
		return nil
	}
	if v.action == "logout" && v.form.Browser == "" && v.session(a) != nil { // it has signed in again, and means to sign out again
		return nil
	}
	form := v.formToken("receipt")
	for i := range a.Receipts {
		r := &a.Receipts[i]
		// The page that a change led to can be reloaded for as long as its step token lasts, but only with the session.
		reloaded := r.Done && r.Failure == "" && v.action != "email" && r.Revision == a.Revision
		if r.Form == form && (v.justSent(r) || reloaded && v.signedIn(a)) {
			return r
		}
	}
	return nil
}

func (v *visit) justSent(r *account.Receipt) bool {
	return v.now-r.At <= repeatWindow.Milliseconds() && r.At <= v.now+clockSlack
}

// openReceipt notes that this request is dealing with its form.
func (v *visit) openReceipt(a *account.Account) {
	v.dropReceipt(a)
	a.Receipts = slices.DeleteFunc(a.Receipts, func(r account.Receipt) bool { return v.now-r.At > enrolLife.Milliseconds() })
	if v.browserKey() != "" {
		a.Receipts = append(a.Receipts[max(len(a.Receipts)-maxReceipts+1, 0):], account.Receipt{Form: v.formToken("receipt"), At: v.now})
	}
}

// closeReceipt notes how the form ended.
func (v *visit) closeReceipt(a *account.Account, factor, failure string) {
	v.openReceipt(a)
	if v.browserKey() != "" {
		r := &a.Receipts[len(a.Receipts)-1]
		r.Done, r.Revision, r.Factor, r.Failure = true, a.Revision, factor, failure
	}
}

// dropReceipt lets the form be sent again, as one that has had no effect.
func (v *visit) dropReceipt(a *account.Account) {
	form := v.formToken("receipt")
	a.Receipts = slices.DeleteFunc(a.Receipts, func(r account.Receipt) bool { return r.Form == form })
}

// once does what a form asks, or answers as the request did that has done it.
func (v *visit) once(p post) (*screen, error) {
	for deadline := time.Now().Add(repeatPatience); time.Now().Before(deadline); {
		switch r := v.receipt(v.account); {
		case r == nil:
			if s, err := p.do(v); !errors.Is(err, errRepeat) {
				return s, err
			}
		case r.Done:
			return v.repeat(p, r)
		}
		select {
		case <-v.r.Context().Done():
			return nil, v.r.Context().Err()
		case <-time.After(25 * time.Millisecond):
		}
		if err := v.identify(); err != nil {
			return nil, err
		}
	}
	return nil, errors.New("the first copy of a repeated form was left unfinished")
}

func (v *visit) repeat(p post, r *account.Receipt) (*screen, error) {
	if err := v.refuseSuspended(v.account); err != nil {
		return nil, err
	}
	switch {
	case r.Failure == mailFailed:
		return nil, errMailFailed()
	case r.Failure != "":
		d, remaining := v.standing()
		if remaining == 0 && d.Until != 0 {
			return nil, errLocked(v.now, d.Until)
		}
		return nil, v.wrongAnswer(r.Failure, remaining)
	case r.Revision != v.account.Revision:
		return v.formAgain()
	case r.Factor != "" && v.justSent(r): // the browser has thrown the first answer away, with its cookies
		v.Site.Passed(v.w)
	}
	return p.done(v, r.Factor)
}
