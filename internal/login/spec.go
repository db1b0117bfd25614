package login

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/option"
	"github.com/caddyauthguard/caddy-authguard/internal/placeholder"
)

const defaultMaxBody = 64 << 10

// The sources of a name.
const (
	FromBasic = "basic"
	FromField = "field"
	FromValue = "value"
	FromNone  = "none"
)

// Username says where the name is: From, with its Fields or its Value.
type Username struct {
	From   string
	Fields []string
	Value  string
}

// check vets the option, which may be nil. A profile may give a fixed name, for an app that has one user.
func (u *Username) check(inProfile bool) error {
	switch {
	case u == nil:
		return nil
	case u.From == "", (u.From == FromField) != (len(u.Fields) > 0), (u.From == FromValue) != (u.Value != ""):
		return errors.New("username is basic, none, field with one or more names, or value with a placeholder")
	case u.From == FromValue && !inProfile && !placeholder.In(u.Value):
		return fmt.Errorf("username value takes a placeholder, not %q", u.Value)
	}
	return option.Choice("username", u.From, FromBasic, FromField, FromValue, FromNone)
}

// Password says where a form's password is.
type Password struct{ Fields []string }

// Options describe an app's login requests.
type Options struct {
	Username *Username
	Password *Password
	// CSRF names the fields that do not keep two logins from being the same.
	CSRF []string
	// Methods carry a login in their query alone.
	Methods []string
	Only    []Only
	MaxBody int64
	// InProfile means that no matcher leaves out the GET of the form, so a plain GET is never an attempt.
	InProfile bool
	// NamedOnly makes only a request with the name field an attempt.
	NamedOnly bool
}

// Spec tells which requests are login attempts, and whose.
type Spec struct {
	From  string
	Value placeholder.Text

	methods []string
	// skipsPlainGET and namedOnly narrow what is an attempt.
	skipsPlainGET, namedOnly bool
	// reader is nil if nothing is to be read from queries and bodies.
	reader *Reader
}

var methodPattern = regexp.MustCompile(`^[A-Za-z-]+$`)

// NewSpec takes the source of the name for options that give none.
func NewSpec(o Options, from string) (_ *Spec, err error) {
	switch {
	case slices.ContainsFunc(o.Methods, func(m string) bool { return !methodPattern.MatchString(m) }):
		return nil, errors.New("methods takes HTTP methods, such as GET")
	case o.MaxBody < 0:
		return nil, errors.New("max_body must be above zero")
	case o.Password != nil && len(o.Password.Fields) == 0:
		return nil, errors.New("password takes one or more fields")
	}
	if err := o.Username.check(o.InProfile); err != nil {
		return nil, err
	}
	u := cmp.Or(o.Username, &Username{From: from})
	s := &Spec{From: u.From, Value: placeholder.New(u.Value), methods: o.Methods, namedOnly: o.NamedOnly}
	s.skipsPlainGET = u.From == FromField || o.InProfile && u.From != FromBasic
	if o.NamedOnly && o.Username != nil && u.From != FromField {
		return nil, errors.New("named_only works only with username field")
	}
	if len(u.Fields)+len(o.Only) > 0 || o.Password != nil {
		s.reader, err = NewReader(u.Fields, o.Only, cmp.Or(o.MaxBody, defaultMaxBody))
	}
	if err == nil && o.Password != nil {
		err = s.reader.ReadPasswords(o.Password.Fields, o.CSRF)
	}
	return s, err
}

// Read tells whether a request is an attempt, and whose. Every error is an *Unreadable.
func (s *Spec) Read(w http.ResponseWriter, r *http.Request, values placeholder.Values) (who Login, isAttempt bool, err error) {
	who.Proves = true
	needsBody := s.skipsPlainGET && s.NeedsBody(r) // to be an attempt
	if needsBody && !HasBody(r) {
		return Login{}, false, nil
	}
	switch s.From {
	case FromBasic:
		if who, isAttempt, err = Basic(r); !isAttempt {
			return who, false, nil
		}
	case FromField:
		if s.namedOnly {
			return s.reader.ReadNamed(w, r)
		}
	case FromValue:
		if err = Repeated(r, s.Value); err == nil {
			who.Name, _ = s.Value.Value(values) // no value is no name
		}
	}
	if err != nil {
		return who, true, err
	}
	who, err = s.ReadFields(w, r, who)
	if needsBody && !HasBody(r) { // a proxy in front may pass a plain GET on with an unknown length
		return Login{}, false, nil
	}
	return who, true, err
}

// MayBeAttempt is false for most requests that Read would find no attempt in, and reads no body.
func (s *Spec) MayBeAttempt(r *http.Request) bool {
	if s.From == FromBasic {
		return len(r.Header["Authorization"]) > 0
	}
	return !s.skipsPlainGET || r.ContentLength != 0 || !s.NeedsBody(r)
}

// ReadFields adds to a login what the query and the body say.
func (s *Spec) ReadFields(w http.ResponseWriter, r *http.Request, who Login) (Login, error) {
	if s.reader == nil {
		return who, nil
	}
	found, err := s.reader.Read(w, r)
	found.Name, found.Proves = cmp.Or(found.Name, who.Name), found.Proves && who.Proves
	return found, err
}

// NeedsBody reports whether r can carry a login only in a body. Many apps run the code for GET on HEAD and OPTIONS as well.
func (s *Spec) NeedsBody(r *http.Request) bool {
	safe := r.Method == http.MethodGet || r.Method == http.MethodHead || r.Method == http.MethodOptions
	return safe && (r.URL.RawQuery == "" || !slices.ContainsFunc(s.methods, func(m string) bool {
		return strings.EqualFold(m, r.Method) || strings.EqualFold(m, http.MethodGet)
	}))
}

// Repeated refuses a request that has two readings of one of the placeholders.
func Repeated(r *http.Request, keys ...placeholder.Text) error {
	if slices.ContainsFunc(keys, func(p placeholder.Text) bool { return p.Repeated(r) }) {
		return malformed("a header, cookie or query key that identifies the client comes more than once, or beside a fragment")
	}
	return nil
}
