package audit

import (
	"time"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// Instant is a stored instant rounded up to a second, or the zero time for none or never.
func Instant(ms int64) time.Time {
	if ms == 0 || ms >= limiter.Never {
		return time.Time{}
	}
	return time.UnixMilli(ms + 999).UTC().Truncate(time.Second)
}
