package operate

import "fmt"

// Cause says what kind of mistake a request made.
type Cause uint8

const (
	// Invalid is a malformed or ambiguous request or file.
	Invalid Cause = iota
	// Unknown is a user, address, key or realm that nothing knows of.
	Unknown
	// Conflict is a request that makes no sense as things stand.
	Conflict
)

// Refusal is an error that is the request's fault; nothing has been changed.
// Its text may hold a user's name, so it is not for the log.
type Refusal struct {
	Cause   Cause
	Message string
}

func (r *Refusal) Error() string { return r.Message }

func refuse(cause Cause, format string, args ...any) error {
	return &Refusal{cause, fmt.Sprintf(format, args...)}
}
