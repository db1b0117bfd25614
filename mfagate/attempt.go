package mfagate

import (
	"context"
	"crypto/subtle"
	"errors"
	"math/rand/v2"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/lang"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// check is what an action wants checked, and what it does when all is right.
type check struct {
	password, invite bool
	// mails means that the action goes on to send a mail, and closes the form's receipt itself.
	mails bool
	// allowed says whether the action may happen at all. It is asked at both
	// writes, since another request may change the account in between.
	allowed func(a *account.Account) error
	// spend checks the answer, and names the factor. It is nil if no answer is needed.
	spend func(a *account.Account) (string, verdict, error)
	// then makes the action's change, in the same write that spends the answer.
	then func(a *account.Account, factor string)
}

// charge is the failure that an attempt is stored as until it proves right.
type charge struct {
	tag uint64
	// during is the lock that a recovery code is being tried in. Nothing is charged then.
	during *problem
	// lockedUntil is the end of the lock that this charge started.
	lockedUntil int64
}

// result is how an attempt ended.
type result struct {
	factor string
	// failure is the reason for the audit log, or empty if all was right.
	failure string
	// undecided means that the password could not be checked.
	undecided bool
}

// attempt is the one path by which a code, passkey, password or invitation is
// checked. Right and wrong answers both take two writes, so a failing store
// treats them alike, and the first is a failure, so a crash gives no free guess.
func (v *visit) attempt(t check) (factor string, err error) {
	// A client that hangs up must not cut the steps short.
	v.r = v.r.WithContext(context.WithoutCancel(v.r.Context()))

	// 1. Reserve a try under the rules that are not kept with the account.
	if err := v.refuseSuspended(v.account); err != nil {
		return "", err
	}
	reserved, err := v.reserve()
	defer reserved.settle(limiter.Ignored)
	if err != nil {
		return "", err
	}

	// 2. Check the account's state, and store the attempt.
	c, err := v.storeAttempt(t)
	if err != nil {
		return "", err
	}

	// 3. Check the password, which takes the network and so cannot be part of a write.
	var before result
	var reauthErr error
	if t.password {
		var ok bool
		if ok, reauthErr = v.checkPassword(); reauthErr != nil {
			before.undecided = true
		} else if !ok {
			before.failure = "wrong_password"
		}
	}

	// 4. Check the answer, spend it and make the change, as one write.
	was, f := v.account, before
	var notAllowed error
	err = v.update(func(a *account.Account) (err error) {
		if notAllowed = v.allowed(t, a); notAllowed == nil {
			f, err = v.conclude(t, c, before, a)
		} else {
			c.refund(a)
		}
		switch {
		case notAllowed != nil, f.undecided, f.failure != "" && c.during != nil:
			v.dropReceipt(a)
		case f.failure != "" || !t.mails:
			v.closeReceipt(a, f.factor, f.failure)
		}
		return err
	})
	if err = errors.Join(err, notAllowed); err != nil {
		return "", err
	}

	// 5. Audit.
	switch {
	case f.undecided:
		entry := v.entry(audit.AttemptRefused)
		entry.Reason, entry.Err = "reauth_failed", reauthErr
		v.Log.Fold(entry)
		return "", errUnavailable("reauth_unavailable", lang.T("We could not check your password. Please try again in a moment."))
	case f.failure != "" && c.during != nil:
		return "", c.during
	case f.failure != "":
		return "", v.reject(f, c, reserved)
	case t.spend != nil:
		reserved.settle(limiter.Success)
		v.recordPass(was, f.factor, c)
	}
	return f.factor, nil
}

func (v *visit) allowed(t check, a *account.Account) error {
	if err := v.refuseSuspended(a); err != nil {
		return err
	}
	return t.allowed(a)
}

// admission is the account's own verdict on a try now. It ages a's failures.
func (v *visit) admission(a *account.Account) (d limiter.Decision, clockStepped bool) {
	clockStepped = a.Failures.Age(&v.settings.Rule, v.now)
	d = a.Failures.Verdict(&v.settings.Rule, v.now)
	// A lock is the user's, whichever gate's rule started it.
	if until := a.Standing().LockedUntil; until > max(v.now, d.Until) {
		d.Reason, d.Until = limiter.Locked, until
	}
	return d, clockStepped
}

// recoveryEnds reports whether a recovery code works during a refusal.
func (v *visit) recoveryEnds(d limiter.Decision) bool {
	return d.Until != limiter.Never && !v.ShareLockout
}

func (v *visit) refusal(d limiter.Decision, key string) *problem {
	p := errLocked(v.now, d.Until)
	p.refusal, p.rule = d.Reason.String(), d.Reason.Rule(key)
	return p
}

func (v *visit) storeAttempt(t check) (c charge, err error) {
	var refused *problem
	err = v.update(func(a *account.Account) error {
		c, refused = charge{tag: rand.Uint64()}, nil
		if v.receipt(a) != nil {
			return errRepeat
		}
		if err := v.allowed(t, a); err != nil {
			return err
		}
		d, clockStepped := v.admission(a)
		switch {
		case d.Reason == limiter.Admitted:
			a.Streak++
			if a.Failures.Charge(&v.settings.Rule, limiter.Event{At: v.now, Spelling: c.tag}) || a.Streak == account.MaxStreak {
				c.lockedUntil = a.Standing().LockedUntil
			}
		case v.recoveryEnds(d) && t.spend != nil && !t.password && v.form.isRecoveryCode():
			// 120 bits need no throttle, but a password does, so none rides along.
			c.during = v.refusal(d, v.settings.Rule.Key)
		default:
			refused = v.refusal(d, v.settings.Rule.Key)
			if !clockStepped {
				return account.ErrUnchanged
			}
			return nil
		}
		v.openReceipt(a)
		return nil
	})
	if err == nil && refused != nil {
		err = refused
	}
	return c, err
}

// refund takes a charge back, and nothing else: only a passed second step clears failures.
func (c charge) refund(a *account.Account) {
	if c.during != nil || !a.Failures.Forgive(c.tag) && a.Streak == 0 {
		return
	}
	a.Streak = max(a.Streak-1, 0)
	if c.lockedUntil != 0 && a.Failures.LockedUntil <= c.lockedUntil {
		a.Failures.LockedAt, a.Failures.LockedUntil = 0, 0
	}
}

func (v *visit) conclude(t check, c charge, f result, a *account.Account) (result, error) {
	if f.failure == "" && t.invite {
		hash := v.id.InviteHash(v.form.Invite)
		if a.Invite.Expires <= v.now || subtle.ConstantTimeCompare([]byte(hash), []byte(a.Invite.Hash)) != 1 {
			f.failure = "wrong_invite"
		}
	}
	switch {
	case f.undecided, f.failure == "" && t.spend == nil:
		c.refund(a)
		return f, nil
	case f.failure != "":
		return f, nil
	}

	factor, got, err := t.spend(a)
	if err != nil {
		return f, err
	}
	f.factor = factor
	switch got {
	case right:
		a.Unlock()
		if t.then != nil {
			t.then(a, factor)
		}
	case replayed:
		f.failure = "replayed"
	case cloned:
		f.failure = "sign_count"
	default:
		f.failure = "wrong_code"
	}
	return f, nil
}

// standing gives the account's verdict on a further try, and how many are left.
func (v *visit) standing() (d limiter.Decision, remaining int) {
	a := v.account.Clone()
	d, _ = v.admission(a)
	remaining = max(account.MaxStreak-a.Streak, 0)
	if d.Reason == limiter.Locked || d.Reason == limiter.Limited {
		remaining = 0
	} else if d.Quota.Remaining >= 0 {
		remaining = min(remaining, d.Quota.Remaining+1) // the quota is as it would be after one more
	}
	return d, remaining
}

// reject audits a failure, and says how things stand after it.
func (v *visit) reject(f result, c charge, reserved *reservations) error {
	d, remaining := v.standing()
	remaining = reserved.remaining(remaining)

	entry := v.entry(audit.MFAFailed)
	entry.Factor, entry.Reason, entry.Remaining, entry.HasRemaining, entry.Err = f.factor, f.failure, remaining, true, v.cause
	v.Log.Write(entry)

	until := reserved.settle(limiter.Failure)
	if c.lockedUntil != 0 && d.Reason == limiter.Locked {
		v.recordLock(v.action, "user", d.Until)
		until = max(until, d.Until)
	}
	if until == 0 {
		return v.wrongAnswer(f.failure, remaining)
	}
	v.notify(v.account, lang.T("Your account was locked at %s", v.issuer()),
		lang.T("Too many wrong codes were entered after your password, so your account has been locked."))
	return errLocked(v.now, max(until, d.Until))
}

func (v *visit) wrongAnswer(failure string, remaining int) *problem {
	switch {
	case failure == "wrong_password":
		return errWrong("wrong_password", lang.T("That password is not right."), remaining)
	case failure == "wrong_invite":
		return errWrong("invalid_invite", lang.T("That invitation code is not right, or has expired."), remaining)
	case v.form.Passkey != "":
		return errWrong("invalid_code", lang.T("That passkey was not accepted."), remaining)
	case failure == "replayed":
		return errWrong("invalid_code", lang.T("That code has already been used. Enter a new one."), remaining)
	}
	p := errWrong("invalid_code", lang.T("That code is not right."), remaining)
	// This goes by the count alone. Going by the code would tell a guesser that it was nearly right.
	if fromApp := v.account.TOTP != nil || v.token.Pending != nil; fromApp && v.account.Streak > 1 && !v.form.isRecoveryCode() {
		p.message = lang.Join(p.message, lang.T("If your app’s codes keep failing, check that its device sets the time automatically."))
	}
	return p
}

func (v *visit) recordLock(action, key string, until int64) {
	entry := v.entry(audit.Locked)
	entry.Action, entry.Rule, entry.Until = action, limiter.Locked.Rule(key), audit.Instant(until)
	v.Log.Write(entry)
}

// recordPass audits a pass, and tells those who should know.
func (v *visit) recordPass(was *account.Account, factor string, c charge) {
	v.record(audit.MFASucceeded, factor)
	if factor == account.Recovery {
		entry := v.entry(audit.RecoveryUsed)
		entry.Remaining, entry.HasRemaining = len(was.Recovery)-1, true
		v.Log.Write(entry)
		v.notify(was, lang.T("A recovery code was used at %s", v.issuer()), lang.T("One of your recovery codes was used."))
	}
	if c.during != nil {
		v.record(audit.Unlocked, factor)
	}
	v.Site.Passed(v.w)
}
