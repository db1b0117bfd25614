package importer

import (
	"errors"
	"slices"
	"strings"
	"time"
)

// The words by which lists say that a token is no longer valid, or still is.
var (
	deadWords = []string{
		"revoked", "disabled", "deleted", "expired", "suspended", "blocked", "inactive", "deactivated",
		"lost", "stolen", "compromised", "removed", "retired", "locked",
	}
	liveWords = []string{"active", "enabled", "activated", "valid", "confirmed", "verified"}
	yesWords  = []string{"1", "true", "t", "yes", "y", "on", "x"}
	noWords   = []string{"0", "false", "f", "no", "n", "off"}
)

var errUnclear = errors.New("does not clearly say whether the token is still valid; write yes or no, or as a status active or revoked")

// A validity is a column that says whether a token may still be used.
type validity int

const (
	otherColumn  validity = iota
	deadIfSet             // revoked, is_disabled, deleted_at
	liveIfSet             // active, is_enabled
	statusColumn          // a word, such as "active"
	expiryColumn          // a date
)

// validityNamed takes a canonical name.
func validityNamed(name string) validity {
	for _, prefix := range []string{"token", "totp", "otp", "mfa", "2fa", "user", "account", "is"} {
		name = strings.TrimPrefix(name, prefix)
	}
	has := func(word string) bool { return strings.HasPrefix(name, word) || strings.HasSuffix(name, word) }
	switch {
	case strings.HasPrefix(name, "password"):
		return otherColumn
	case slices.ContainsFunc(deadWords, has), has("revocation"):
		return deadIfSet
	case slices.Contains(liveWords, name):
		return liveIfSet
	case name == "status":
		return statusColumn
	case has("expir"), name == "validuntil", name == "validto", name == "notafter":
		return expiryColumn
	default:
		return otherColumn
	}
}

// verdict says why a value makes its token invalid, or "". A value that may mean either is an error.
func (v validity) verdict(value string, now time.Time) (string, error) {
	word := canonical(value)
	among := func(words []string) bool { return slices.Contains(words, word) }
	// A tick or a cross has no letters, yet unlike a dash it is no empty cell.
	if v != otherColumn && word == "" && strings.Trim(value, "-–—") != "" {
		return "", errUnclear
	}
	// A spreadsheet writes "1.0", and Go's zero time means never.
	if n, ok := wholeNumber(value, 2); ok && n < 2 {
		word = [...]string{"0", "1"}[n]
	} else if word == "null" || word == "none" || word == "never" || strings.HasPrefix(value, "0001-01-01") {
		word = ""
	}
	switch {
	case among(deadWords):
		return "it is marked as " + word, nil
	case v == otherColumn, v != liveIfSet && word == "":
		return "", nil
	case v == deadIfSet && among(noWords), v == expiryColumn && word == "0":
		return "", nil
	case v == deadIfSet:
		return "it is marked as no longer valid", nil
	case v == expiryColumn:
		return expired(value, now)
	case among(liveWords), among(yesWords), word == "ok", word == "assigned", word == "inuse", word == "enrolled":
		return "", nil
	case among(noWords):
		return "it is marked as not active", nil
	default:
		return "", errUnclear
	}
}

func expired(date string, now time.Time) (string, error) {
	switch end, err := parseDate(date); {
	case err != nil:
		return "", err
	case end.Before(now):
		return "it has expired", nil
	default:
		return "", nil
	}
}

// parseDate takes only dates that start with the year, since 01/02/2030 may be two days.
func parseDate(text string) (time.Time, error) {
	text = strings.Replace(trim(text), " ", "T", 1)
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05", "2006-01-02T15:04", time.DateOnly} {
		if date, err := time.Parse(layout, text); err == nil {
			return date, nil
		}
	}
	return time.Time{}, errors.New("is not a date of the form 2030-12-31")
}
