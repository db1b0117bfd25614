package importer

import (
	"cmp"
	"encoding/json"
	"errors"
	"regexp"
	"slices"
	"strconv"
)

// securityUser is one user in the local database of caddy-security.
type securityUser struct {
	Username string          `json:"username"`
	Disabled bool            `json:"disabled"`
	Enabled  *bool           `json:"enabled"`
	Emails   []struct{}      `json:"email_addresses"`
	Tokens   []securityToken `json:"mfa_tokens"`
}

type securityToken struct {
	Type      string      `json:"type"`
	Secret    string      `json:"secret"`
	Algorithm string      `json:"algorithm"`
	Period    json.Number `json:"period"`
	Digits    json.Number `json:"digits"`
	Disabled  bool        `json:"disabled"`
	Expired   bool        `json:"expired"`
}

var (
	securityUsers    = regexp.MustCompile(`"users"\s*:\s*\[`)
	errSecurityShape = errors.New("expected a list of users, each with a username and mfa_tokens")
)

func isCaddySecurity(text string) bool { return securityUsers.MatchString(text) }

func readCaddySecurity(text string, l *list) error {
	l.Format = "caddy-security's users.json"
	j := newJSONReader(text)
	err := j.object(func(key string) error {
		if key != "users" {
			return j.value(new(json.RawMessage))
		}
		if token, err := j.next(); err != nil || token != json.Delim('[') {
			return cmp.Or(err, atLine(j.line, errSecurityShape))
		}
		for j.decoder.More() {
			var user securityUser
			line := j.lineAhead()
			if err := j.value(&user); err != nil {
				return err
			}
			if err := user.addTo(l, line); err != nil {
				return err
			}
		}
		_, err := j.next()
		return err
	})
	return cmp.Or(err, j.end())
}

func (u *securityUser) addTo(l *list, line int) error {
	if trim(u.Username) == "" {
		return atLine(line, errSecurityShape)
	}
	if len(u.Emails) > 0 { // where a gate mails codes, an address would be a factor that the user never had
		l.noteOnce(line, "passwords and email addresses were not used")
	}
	if len(u.Tokens) == 0 {
		return l.note(line, u.Username, "the user has no token")
	}
	taken := false
	for i, t := range slices.Backward(u.Tokens) {
		// The key is the secret's own text.
		r := record{key: []byte(t.Secret)}
		r.text[fieldUser], r.text[fieldAlgorithm] = trim(u.Username), trim(t.Algorithm)
		r.text[fieldPeriod], r.text[fieldDigits] = t.Period.String(), t.Digits.String()
		switch {
		case u.Disabled || u.Enabled != nil && !*u.Enabled:
			r.dead = "the user is disabled"
		case t.Disabled || t.Expired:
			r.dead = "it is marked as disabled or expired"
		case canonical(t.Type) != typeTOTP:
			r.dead = "it is a security key, or of another type than totp"
		case taken:
			r.dead = "it is number " + strconv.Itoa(i+1) + " of several, and an account holds only the newest"
		default:
			taken = true
		}
		if err := l.add(line, r); err != nil {
			return err
		}
	}
	return nil
}
