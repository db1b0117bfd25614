package limiter

// Rule names the rule that gave this reason on a key, as the operator wrote it.
func (r Reason) Rule(key string) string {
	switch r {
	case Limited:
		return "limit " + key
	case Delayed:
		return "delay " + key
	case Locked:
		return "lockout " + key
	case Busy:
		return "wait " + key
	}
	return ""
}
