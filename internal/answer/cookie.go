package answer

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"
)

// setsCookie reports whether a leaves the browser with a cookie whose name fits
// pattern. It parses by hand, as net/http drops cookies that browsers take.
func setsCookie(a Answer, pattern string) bool {
	var deleted []string
	for _, line := range slices.Backward(a.Header["Set-Cookie"]) {
		pair, attributes, _ := strings.Cut(line, ";")
		name, value, ok := strings.Cut(pair, "=")
		name = strings.TrimSpace(name)
		if !ok || !Matches(pattern, name) || slices.Contains(deleted, name) {
			continue
		}
		if !Deletes(value, attributes, a.Now) {
			return true
		}
		deleted = append(deleted, name)
	}
	return false
}

// Deletes reports whether a Set-Cookie line with this value and these attributes takes its cookie away.
func Deletes(value, attributes string, now time.Time) bool {
	value = strings.Trim(value, " \t\"")
	return value == "" || value == "deleted" || expired(attributes, now)
}

// expired lets Max-Age overrule Expires, as browsers do.
func expired(attributes string, now time.Time) bool {
	var hasMaxAge, aged, past bool
	for attribute := range strings.SplitSeq(attributes, ";") {
		key, value, _ := strings.Cut(attribute, "=")
		key, value = strings.TrimSpace(key), strings.Trim(value, " \t\"")
		switch {
		case strings.EqualFold(key, "Max-Age"):
			if seconds, err := strconv.ParseInt(value, 10, 64); err == nil || errors.Is(err, strconv.ErrRange) {
				hasMaxAge, aged = true, seconds <= 0
			}
		case strings.EqualFold(key, "Expires"):
			if t, ok := parseExpires(value); ok {
				past = !t.After(now)
			}
		}
	}
	if hasMaxAge {
		return aged
	}
	return past
}

// parseExpires reads the date formats in use, ignoring the weekday and the zone.
func parseExpires(value string) (time.Time, bool) {
	words := strings.FieldsFunc(value, func(r rune) bool { return r == ' ' || r == '-' || r == ',' })
	for start := 0; start <= 1 && start+4 <= len(words); start++ {
		date := strings.Join(words[start:start+4], " ")
		for _, layout := range [...]string{"2 Jan 2006 15:04:05", "2 Jan 06 15:04:05", "Jan 2 15:04:05 2006", "Jan 2 2006 15:04:05"} {
			if t, err := time.Parse(layout, date); err == nil {
				return t, true
			}
		}
	}
	return time.Time{}, false
}
