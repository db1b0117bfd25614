package mfagate

import (
	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/lang"
)

const (
	// lookAhead is how many codes would pass now: the next one and nine more.
	lookAhead = 10
	// resyncAhead is how far two codes in a row can move the counter.
	resyncAhead = 100
)

// hotpFactor is an imported hardware token (RFC 4226).
type hotpFactor struct{}

func (hotpFactor) name() string { return account.HOTP }
func (hotpFactor) amr() string  { return otpAMR }

func (hotpFactor) usable(_ *caller, a *account.Account) bool { return a.HOTP != nil }

func (hotpFactor) ask(_ *visit, _ *stepToken, s *screen) {
	s.View.Sources = append(s.View.Sources, lang.T("your hardware token"))
}

// spend takes two codes in a row either as two tries or typed together.
func (hotpFactor) spend(v *visit, a *account.Account) (verdict, error) {
	t, code := a.HOTP, v.form.Code
	if len(code) != t.Digits && len(code) != 2*t.Digits {
		return otherShape, nil
	}
	codes, err := v.generator(t)
	if err != nil {
		return wrong, err
	}
	first, end, resync := t.Next, t.Next+lookAhead, t.Resync
	t.Resync = 0
	if len(code) > t.Digits {
		counter, found := codes.find(code[:t.Digits], t.Next, t.Next+resyncAhead)
		if !found {
			return wrong, nil
		}
		code, first, end, resync = code[t.Digits:], counter+1, counter+2, 0
	}

	counter, found := codes.find(code, first, end)
	if !found && resync > t.Next {
		counter, found = codes.find(code, resync, resync+1)
	}
	if found {
		t.Next = counter + 1
		return right, nil
	}
	if _, spent := codes.find(code, back(t.Next, lookAhead), t.Next); spent {
		return replayed, nil
	}
	if counter, ahead := codes.find(code, t.Next+lookAhead, t.Next+resyncAhead); ahead {
		t.Resync = counter + 1
	}
	return wrong, nil
}

func (hotpFactor) list(_ *caller, a *account.Account) []method {
	return listToken(account.HOTP, lang.T("Hardware token"), a.HOTP)
}

func (hotpFactor) remove(a *account.Account, _ string) { a.SetToken(account.HOTP, nil) }
