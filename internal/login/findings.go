package login

import (
	"bytes"
	"slices"
)

// findings pools what all the readings of one request found.
type findings struct {
	folder
	set  *fieldSet
	name string
	only []string
	seen roles
	// doubtful means that the app may not see the fields that were found.
	doubtful bool
	// named means that a name field is there, whatever its value.
	named bool

	password  string
	passwords int // how often the field came

	// Reused, so that memory does not grow with the number of fields.
	path, decoded []byte
}

func newFindings(set *fieldSet) *findings {
	return &findings{set: set, only: make([]string, len(set.allowed))}
}

// record notes the value of a field with roles r.
func (f *findings) record(r roles, value []byte) error {
	f.named = f.named || r&nameRole != 0
	if r&f.set.password != 0 {
		f.password = string(value)
		f.passwords++
		r &^= f.set.password
	}
	if r&nameRole != 0 && len(value) > 0 && f.name != string(value) {
		if f.name != "" {
			return malformed("the request holds two different user names")
		}
		// PAM and LDAP stop at a NUL, which would give one account endless names.
		if bytes.IndexByte(value, 0) >= 0 {
			return malformed("the user name holds a NUL")
		}
		f.name = string(value)
	}
	for i := range f.only {
		switch role := onlyRole(i); {
		case r&role == 0:
		case f.seen&role == 0:
			f.only[i] = string(value)
		case f.only[i] != string(value):
			return malformed("the request holds two values of a field that tells the kind of login")
		}
	}
	f.seen |= r
	return nil
}

func (f *findings) onlyHolds() bool {
	for i, value := range f.only {
		if f.seen&onlyRole(i) == 0 || !slices.Contains(f.set.allowed[i], value) {
			return false
		}
	}
	return true
}

// scratch returns the shared buffer, empty and with room for n bytes.
func (f *findings) scratch(n int) []byte {
	f.decoded = slices.Grow(f.decoded[:0], n)
	return f.decoded
}
