package audit

import (
	"time"
	"unicode/utf8"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// Event names. Each is the message of its log line.
const (
	LoginFailed     = "login_failed"
	LoginSucceeded  = "login_succeeded"
	AttemptRefused  = "attempt_refused"
	LimitReached    = "limit_reached"
	LimitHammered   = "limit_hammered"
	Locked          = "locked"
	Unlocked        = "unlocked"
	EnrollStarted   = "mfa_enroll_started"
	Enrolled        = "mfa_enrolled"
	MFASucceeded    = "mfa_succeeded"
	MFAFailed       = "mfa_failed"
	RecoveryUsed    = "mfa_recovery_used"
	RecoveryRenewed = "mfa_recovery_renewed"
	EmailSent       = "mfa_email_sent"
	EmailFailed     = "mfa_email_failed"
	Disabled        = "mfa_disabled"
	SignInFailed    = "sign_in_failed"
	TrustGranted    = "trust_granted"
	TrustFailed     = "trust_failed"
	TrustCodeSent   = "trust_code_sent"
	Logout          = "logout"
	AddressChanged  = "notice_address_changed"
	AccountChanged  = "account_changed"
	StoreFailed     = "store_failed"

	// eventDropped reports a Caddy event that was not delivered; its reason names that event.
	eventDropped = "event_dropped"
)

// maxText is the most bytes logged of a value that the client chooses.
const maxText = 256

// Entry is one audited fact. Empty fields are left out of the log.
type Entry struct {
	Event, Realm, Action, User, ClientIP, Host, Path, Reason, Rule, Factor string

	Status       int // of the app's answer
	Remaining    int
	HasRemaining bool          // tells "none remaining" from "does not apply"
	RetryAfter   time.Duration // logged as whole seconds, rounded up
	Until        time.Time     // logged as RFC 3339 text in UTC
	Count        int
	Observed     bool // the request was let through, in mode observe
	Err          error
}

func (e *Entry) level() zapcore.Level {
	switch e.Event {
	case StoreFailed:
		return zapcore.ErrorLevel
	case LoginFailed, MFAFailed, SignInFailed, TrustFailed, AttemptRefused, LimitReached, LimitHammered, Locked, EmailFailed, eventDropped:
		return zapcore.WarnLevel
	default:
		return zapcore.InfoLevel
	}
}

// fields has a fixed order. client_ip precedes all text that a client chooses,
// so that a fail2ban filter cannot be steered to another address.
func (e *Entry) fields() []zap.Field {
	fields := make([]zap.Field, 0, 16)
	text := func(key, value string) {
		if value != "" {
			fields = append(fields, zap.String(key, value))
		}
	}
	text("realm", e.Realm)
	text("action", e.Action)
	text("client_ip", e.ClientIP)
	text("user", e.User)
	text("host", e.Host)
	text("path", e.Path)
	text("reason", e.Reason)
	text("rule", e.Rule)
	text("factor", e.Factor)
	if e.Status != 0 {
		fields = append(fields, zap.Int("status", e.Status))
	}
	if e.HasRemaining {
		fields = append(fields, zap.Int("remaining", e.Remaining))
	}
	if e.RetryAfter > 0 {
		fields = append(fields, zap.Int64("retry_after", wholeSeconds(e.RetryAfter)))
	}
	if !e.Until.IsZero() {
		text("until", e.Until.UTC().Format(time.RFC3339))
	}
	if e.Count > 0 {
		fields = append(fields, zap.Int("count", e.Count))
	}
	if e.Observed {
		fields = append(fields, zap.Bool("observed", true))
	}
	if e.Err != nil {
		text("error", e.Err.Error())
	}
	return fields
}

func wholeSeconds(d time.Duration) int64 {
	seconds := int64(d / time.Second)
	if d%time.Second > 0 {
		seconds++
	}
	return seconds
}

// cut shortens s to maxText bytes without splitting a rune.
func cut(s string) string {
	if len(s) <= maxText {
		return s
	}
	end := maxText
	for end > maxText-utf8.UTFMax+1 && !utf8.RuneStart(s[end]) {
		end--
	}
	return s[:end]
}
