package account

import (
	"cmp"
	"encoding/base64"
	"slices"

	"github.com/caddyauthguard/caddy-authguard/internal/keys"
)

// maxSignIns is how many sign-ins without a session one account keeps. Those with one are bounded by the sessions.
const maxSignIns = 32

// maxBrowsers is as many as an account can have sessions and remembered browsers.
const maxBrowsers = 48

// SignIn is a browser that has given the password at a login page. It holds the key that seals that browser's cookies.
type SignIn struct {
	Hash string `json:"hash"`
	// User is the exact name. App is the profile whose login it was, and AppID that app's id of the user, if it gives one.
	User  string `json:"user"`
	App   string `json:"app,omitempty"`
	AppID string `json:"app_id,omitempty"`
	// Typed is the name that was given with the password, if that is another, such as an email address.
	Typed string `json:"typed,omitempty"`
	// Key is the sealing key, itself sealed under the secret, in Base64.
	Key     string `json:"key"`
	Started int64  `json:"started"`
	// Seen and Pause are as in a Session.
	Seen  int64 `json:"seen"`
	Pause int64 `json:"pause,omitempty"`
	// Until is its end, unless it has Passed. Then it ends with its last session.
	Until  int64 `json:"until"`
	Passed bool  `json:"passed,omitempty"`
	// Judged means that it began with a password that was seen to be right, and not, say, with a reset link.
	Judged bool `json:"judged,omitempty"`
	// Browsers are the IDs under which gates have let an auth_form's sign-in pass. It is never changed in place.
	Browsers []string `json:"browsers,omitempty"`
}

// Owner is who enrolled through an app's own login. To the app, other names that fold alike may be other people.
type Owner struct {
	User string `json:"user"`
	// IDs has each app's id of the user.
	IDs map[string]string `json:"ids,omitempty"`
}

// SignIn gives the sign-in with this hash, or nil if there is none or it has ended. The account may be nil.
func (a *Account) SignIn(hash string, now int64) *SignIn {
	if a == nil {
		return nil
	}
	for i := range a.SignIns {
		if s := &a.SignIns[i]; s.Hash == hash && a.lasts(s, now) {
			return s
		}
	}
	return nil
}

func (a *Account) lasts(s *SignIn, now int64) bool {
	if s.Passed {
		return a.hasSession(s)
	}
	return now < s.Until
}

func (a *Account) hasSession(s *SignIn) bool {
	return slices.ContainsFunc(a.Sessions, func(session Session) bool { return session.SignIn == s.Hash })
}

// AddSignIn drops those that have ended. Of those without a session, the ones that would end first make way.
func (a *Account) AddSignIn(s SignIn, now int64) {
	slices.SortStableFunc(a.SignIns, func(x, y SignIn) int { return cmp.Compare(y.Until, x.Until) })
	kept, room := []SignIn{s}, maxSignIns-1
	for _, old := range a.SignIns {
		switch {
		case !a.lasts(&old, now):
		case a.hasSession(&old):
			kept = append(kept, old)
		case room > 0:
			kept, room = append(kept, old), room-1
		}
	}
	a.SignIns = kept
}

// ExtendSignIn makes a sign-in last until an instant. It gives ErrUnchanged if it does already, or has ended.
func (a *Account) ExtendSignIn(hash string, until, now int64) error {
	s := a.SignIn(hash, now)
	if s == nil || s.Until >= until {
		return ErrUnchanged
	}
	s.Until = until
	return nil
}

// TieSignIn adds to a sign-in's Browsers. It gives ErrUnchanged if that has the ID already, or has ended.
func (a *Account) TieSignIn(hash, browser string, now int64) error {
	s := a.SignIn(hash, now)
	if s == nil || slices.Contains(s.Browsers, browser) {
		return ErrUnchanged
	}
	s.Browsers = slices.Concat([]string{browser}, s.Browsers[:min(len(s.Browsers), maxBrowsers-1)])
	return nil
}

// PassSignIn notes that a second step has passed for an app's sign-in, whose user thereby owns the account.
func (a *Account) PassSignIn(s *SignIn) {
	s.Passed = true
	if a.Owner.User != s.User {
		a.Owner = Owner{User: s.User}
	}
	if s.AppID == "" {
		return
	}
	if a.Owner.IDs == nil {
		a.Owner.IDs = map[string]string{}
	}
	a.Owner.IDs[s.App] = s.AppID
}

// BelongsToAnother reports whether someone else, whose name folds alike, has enrolled. The account may be nil.
func (a *Account) BelongsToAnother(s *SignIn) bool {
	if a == nil || a.Owner.User == "" {
		return false
	}
	id := a.Owner.IDs[s.App]
	return a.Owner.User != s.User || id != "" && s.AppID != "" && id != s.AppID
}

// EndSignIn removes a sign-in with its sessions, and reports whether there was one.
func (a *Account) EndSignIn(hash string) bool {
	before := len(a.SignIns)
	a.SignIns = slices.DeleteFunc(a.SignIns, func(s SignIn) bool { return s.Hash == hash })
	a.Sessions = slices.DeleteFunc(a.Sessions, func(s Session) bool { return s.SignIn != "" && s.SignIn == hash })
	return len(a.SignIns) < before
}

// SignOutEverywhere ends every session and sign-in, and forgets every browser.
func (a *Account) SignOutEverywhere() {
	a.Sessions, a.SignIns, a.Remembered, a.Receipts = nil, nil, nil, nil
}

// SealKey encrypts a sign-in's key, bound to one account.
func SealKey(ring *keys.Ring, id ID, key []byte) (string, error) {
	sealed, err := ring.Seal(key, id.Hash("sign-in"))
	return base64.RawStdEncoding.EncodeToString(sealed), err
}

// OpenKey reverses SealKey.
func OpenKey(ring *keys.Ring, id ID, sealed string) ([]byte, error) {
	return ring.Open(decodeKey(sealed), id.Hash("sign-in"))
}

func decodeKey(sealed string) []byte {
	raw, _ := base64.RawStdEncoding.DecodeString(sealed) // what is damaged fails to open
	return raw
}

// OlderSignInSecrets gives the IDs of the ring's older secrets that the keys of sign-ins are sealed under.
func (a *Account) OlderSignInSecrets(ring *keys.Ring) (ids []string) {
	for _, s := range a.SignIns {
		if id := keys.SealedBy(decodeKey(s.Key)); id != ring.Current() && ring.Has(id) {
			ids = append(ids, id)
		}
	}
	return ids
}

// ResealSignIns ends those whose key cannot be opened: that costs a password, and must not hold up a change of secret.
func (a *Account) ResealSignIns(ring *keys.Ring) error {
	for i := len(a.SignIns) - 1; i >= 0; i-- {
		s := &a.SignIns[i]
		key, err := OpenKey(ring, a.ID, s.Key)
		if err != nil {
			a.EndSignIn(s.Hash)
			continue
		}
		if s.Key, err = SealKey(ring, a.ID, key); err != nil {
			return err
		}
	}
	return nil
}
