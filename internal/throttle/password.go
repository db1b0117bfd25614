package throttle

import (
	"encoding/binary"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/keys"
	"github.com/caddyauthguard/caddy-authguard/internal/login"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// doubledPassword stands for every password that apps could read in two ways.
// They share one count, or sending the field twice would dodge the rule.
const doubledPassword = "\x7fdoubled"

// password gives "" if the attempt has none.
func (a *attempt) password() string {
	switch guess := a.who.Guess; {
	case a.credential != "":
		return login.BasicPassword(a.r)
	case guess == nil:
		return ""
	case guess.Doubled:
		return doubledPassword
	default:
		return guess.Password
	}
}

// reservePassword applies `limit password` to an attempt that the other rules have admitted.
// Only then is it known whether the client is a stranger.
func (a *attempt) reservePassword() {
	if !a.t.byPassword || a.Mode != limiter.Hold || a.Place.Copy != limiter.Strangers {
		return
	}
	shared, password := a.t.shared, a.password()
	try := func() limiter.Decision {
		d, full := shared.Passwords.Reserve(&a.Attempt, password, shared.Store.Now())
		if full {
			a.t.warn(passwordsFull)
		}
		return d
	}
	d := try()
	if d.Reason == limiter.Busy && !a.t.Observes {
		d = shared.Queue.Wait(a.r.Context(), &a.Attempt, d, try)
	}
	if d.Reason == limiter.Admitted {
		return
	}
	a.release(limiter.Ignored)
	a.decision.Reason, a.decision.Rule, a.decision.Until = d.Reason, d.Rule, d.Until
}

// sameLogin gives a keyed hash that two attempts share only if they ask the app the same thing, or nil if that is unknown.
func (a *attempt) sameLogin() []byte {
	parts := []string{a.Policy.Realm}
	switch guess := a.who.Guess; {
	case a.credential != "":
		// A sync client sends it to many URLs, so the request is left out.
		parts = append(parts, a.credential)
	case guess != nil && guess.Password != "":
		parts = append(parts, a.tenant, a.r.Host, a.who.Name, string(guess.Digest[:]))
	default:
		return nil
	}
	for _, name := range slices.Sorted(maps.Keys(a.r.Header)) {
		if name == "Authorization" || namesCode(name) {
			parts = append(append(parts, name), a.r.Header[name]...)
		}
	}
	for pair := range strings.SplitSeq(a.r.URL.RawQuery, "&") {
		name, _, _ := strings.Cut(pair, "=")
		if name, err := url.QueryUnescape(name); err != nil || namesCode(name) {
			parts = append(parts, pair)
		}
	}
	return a.repeatsKey().MAC(keys.Credential, parts...)
}

// namesCode spots a one-time code beside the password, as Gitea takes in a header. Each new code is a new guess.
func namesCode(name string) bool {
	name = strings.ToLower(name)
	return strings.Contains(name, "otp") || strings.Contains(name, "2fa") || strings.Contains(name, "mfa")
}

// repeatsKey keys a hash that goes to the store, of a password that is often near the right one. Only an operator
// who has asked for repeats once with Basic, outside strict, gets a hash that instances share and the secret can crack.
func (a *attempt) repeatsKey() *keys.Ring {
	if a.t.repeatsOnce && a.credential != "" && a.t.config.Preset != limiter.Strict {
		return a.t.shared.Ring
	}
	return a.t.shared.Fleeting
}

// markRepeats lets the rules know this failure again, and reports whether the log has had it within a minute.
func (a *attempt) markRepeats() (logged bool) {
	hash := a.sameLogin()
	if hash == nil {
		return false
	}
	a.Credential = binary.BigEndian.Uint32(hash) | 1
	key := a.seenKey()
	key.Handler, key.Credential = "failed", string(hash)
	return !a.t.shared.Seen.Note(key).Logged.Renew(time.Minute, a.t.shared.Store.Now())
}
