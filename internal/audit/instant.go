package audit

import "time"

// lastInstant is the end of the year 9999, past which JSON has no date.
const lastInstant = 253402300799000

// Instant is a stored instant rounded up to a second, or the zero time for none or never.
func Instant(ms int64) time.Time {
	if ms <= 0 || ms > lastInstant {
		return time.Time{}
	}
	return time.Unix((ms+999)/1000, 0).UTC()
}
