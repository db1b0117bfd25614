package operate

// Request is the body of an admin route. Names travel here because Caddy logs every admin URL.
type Request struct {
	Realm string `json:"realm,omitempty"`
	User  string `json:"user,omitempty"`
	// IP and Key each take the place of User in an unlock.
	IP  string `json:"ip,omitempty"`
	Key string `json:"key,omitempty"`
	// For is the length of a suspension or an invitation, such as 2h or 7d.
	For string `json:"for,omitempty"`
	// New lets a name that has never been seen be suspended.
	New bool `json:"new,omitempty"`
	// To is the new name of Realm, in a rename.
	To string `json:"to,omitempty"`
	// Confirm must be set to start afresh.
	Confirm bool `json:"confirm,omitempty"`
}
