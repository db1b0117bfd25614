package profile

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"html"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// The ways to learn a user's name.
const (
	FromJSON   = "json"
	FromBody   = "body"
	FromCookie = "cookie"
	FromFixed  = "fixed"
	FromLogin  = "login"
)

// WhoDefinition is a who line.
type WhoDefinition struct {
	// "json" or "body" asks the app at path. "cookie" reads a cookie that the app has set.
	// "fixed" is for an app with one user. "login" takes the name as typed, so no account may have two.
	From string `json:"from"`

	Path   string `json:"path,omitempty"`
	Cookie string `json:"cookie,omitempty"`

	// The dotted path, the regexp whose first group is the name, or the fixed name.
	Value string `json:"value,omitempty"`
}

// User is someone as the app knows them. The zero User is no one.
type User struct{ Name, ID string }

// Who finds a user in what the app says.
type Who struct {
	*WhoDefinition
	name, id finder
	cookie   names
}

// finder gives "" if the text has no value for it.
type finder func(text []byte) (string, error)

func (e *errorList) who(d *WhoDefinition, id string) *Who {
	w := &Who{WhoDefinition: d}
	_, badPath := url.ParseRequestURI(d.Path)
	switch {
	case !slices.Contains([]string{FromJSON, FromBody, FromCookie, FromFixed, FromLogin}, d.From),
		w.Asks() != (d.Path != ""), (d.From == FromCookie) != (d.Cookie != ""), (d.From == FromLogin) != (d.Value == ""):
		e.add(errors.New("who is <path> json <dotted path>, <path> body <regexp>, cookie <name> <regexp>, fixed <name> or login"))
	case w.Asks() && (badPath != nil || d.Path[0] != '/' || strings.ContainsAny(d.Path, "*# ")):
		e.add(fmt.Errorf("who asks at one path of the app, such as /api/me, not at %q", d.Path))
	case d.From == FromCookie:
		w.name, w.cookie = e.finder(d.From, d.Value), e.names([]string{d.Cookie})
	case w.Asks() && id != "":
		w.name, w.id = e.finder(d.From, d.Value), e.finder(d.From, id)
	case w.Asks():
		w.name = e.finder(d.From, d.Value)
	}
	return w
}

func (e *errorList) finder(from, text string) finder {
	if from == FromJSON {
		steps := strings.Split(text, ".")
		if slices.Contains(steps, "") {
			e.add(fmt.Errorf("the dotted path %q has an empty step", text))
		}
		return func(doc []byte) (string, error) { return findInJSON(doc, steps) }
	}
	re := e.regexp(text, 1)
	return func(body []byte) (found string, err error) {
		for _, match := range re.FindAllSubmatch(body, -1) {
			if found != "" && found != string(match[1]) {
				return "", errors.New("the regexp matches twice, with different values")
			}
			found = string(match[1])
		}
		return found, nil
	}
}

func findInJSON(doc json.RawMessage, steps []string) (string, error) {
	if doc = bytes.TrimSpace(bytes.TrimPrefix(doc, []byte("\uFEFF"))); !json.Valid(doc) {
		return "", errors.New("it is not JSON")
	}
	for _, step := range steps {
		var object map[string]json.RawMessage
		var list []json.RawMessage
		switch i, err := strconv.Atoi(step); {
		case json.Unmarshal(doc, &object) == nil:
			doc = object[step]
		case err == nil && json.Unmarshal(doc, &list) == nil && i >= 0 && i < len(list):
			doc = list[i]
		default:
			doc = nil
		}
	}
	var text string
	var number json.Number
	switch {
	case doc == nil, string(doc) == "false", json.Unmarshal(doc, &text) == nil:
		return text, nil
	case json.Unmarshal(doc, &number) == nil:
		return number.String(), nil
	}
	return "", fmt.Errorf("%s is neither text nor a number", strings.Join(steps, "."))
}

// Asks reports whether the name comes from a request to the app.
func (w *Who) Asks() bool { return w.From == FromJSON || w.From == FromBody }

// Checks reports whether any cookie can be put to the test, and not just the answer to a login.
func (w *Who) Checks() bool { return w.Asks() || w.From == FromCookie }

// InAnswer reads the body of the app's answer.
func (w *Who) InAnswer(body []byte) (u User, err error) {
	if u.Name, err = w.name(body); err != nil || u.Name == "" {
		return User{}, err
	}
	if w.From == FromBody {
		u.Name = html.UnescapeString(u.Name)
	}
	if w.id == nil {
		return u, nil
	}
	if u.ID, err = w.id(body); err == nil && u.ID == "" {
		err = errors.New("it has a name but no id")
	}
	return u, err
}

// InCookie reads one of the app's cookies.
func (w *Who) InCookie(name, value string) (User, error) {
	if !w.cookie.spell(name) {
		return User{}, nil
	}
	user, err := w.name([]byte(value))
	if decoded, bad := url.PathUnescape(user); bad == nil {
		user = decoded
	}
	return User{Name: user}, err
}
