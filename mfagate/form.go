package mfagate

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
)

const (
	maxForm     = 64 << 10
	formTimeout = 10 * time.Second
)

// form is what a POST to the gate may carry.
type form struct {
	StepToken, Password, Invite string
	// Code is normalised.
	Code string
	// Passkey is the JSON of a WebAuthn answer, which stands in for a code.
	Passkey string
	// Factor and Key say what to add or remove, and Name names a new passkey.
	Factor, Key, Name string
	// Then is the action whose page asked for a mail.
	Then string
	// Address is a new one for notices.
	Address string
	// Browser and Everywhere say whom to sign out. Forget and Remember are about this browser.
	Browser                      string
	Everywhere, Forget, Remember bool

	// raw is the body, by which a repeat is known.
	raw string
}

func (f *form) answered() bool { return f.Code != "" || f.Passkey != "" }

func readForm(w http.ResponseWriter, r *http.Request) (*form, error) {
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Now().Add(formTimeout)) // where it cannot be set, the server's own applies
	body, err := io.ReadAll(io.LimitReader(r.Body, maxForm+1))
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return nil, errBody(http.StatusRequestTimeout, "it took too long to arrive")
	case err != nil:
		return nil, errBody(http.StatusBadRequest, "it ended early, or is over the server's size limit")
	case len(body) > maxForm:
		return nil, errBody(http.StatusRequestEntityTooLarge, "it is over 64 KiB")
	}
	_ = control.SetReadDeadline(time.Time{})
	if r.Header.Get("Content-Encoding") != "" || strings.HasPrefix(strings.ToLower(r.Header.Get("Content-Type")), "multipart/") {
		return nil, errBody(http.StatusUnsupportedMediaType, "it must be JSON or a URL-encoded form, not compressed")
	}
	return parseForm(body, strings.Contains(r.Header.Get("Content-Type"), "json"))
}

func parseForm(body []byte, declaredJSON bool) (*form, error) {
	var values url.Values
	var err error
	// Telling by the first byte spares curl users a header.
	if body = bytes.TrimSpace(bytes.TrimPrefix(body, []byte("\uFEFF"))); declaredJSON || bytes.HasPrefix(body, []byte("{")) {
		if values, err = jsonValues(body); err != nil {
			return nil, err
		}
	} else if values, err = url.ParseQuery(string(body)); err != nil {
		return nil, errBody(http.StatusBadRequest, "it is not a valid form")
	}

	// A page has two fields for a code. A password manager may fill in the first while the user types a recovery code.
	var code string
	for _, typed := range values["code"] {
		if normal := account.Normalize(typed); len(normal) > len(code) {
			code = normal
		}
	}
	get := func(name string) string { return cmp.Or(values[name]...) }
	return &form{
		StepToken: strings.TrimSpace(get("step_token")), Password: get("password"), Invite: get("invite"),
		Code: code, Passkey: get("passkey"),
		Factor: get("factor"), Key: get("key"), Name: get("name"), Then: get("then"),
		Address: strings.TrimSpace(get("address")), Browser: get("browser"),
		Everywhere: get("everywhere") == "true", Forget: get("forget") == "true", Remember: get("remember") == "true",
		raw: string(body),
	}, nil
}

func jsonValues(body []byte) (url.Values, error) {
	var fields map[string]json.RawMessage
	if err := json.Unmarshal(body, &fields); err != nil {
		return nil, errBody(http.StatusBadRequest, "it is not a valid JSON object")
	}
	values := url.Values{}
	for name, raw := range fields {
		var text string
		switch {
		case json.Unmarshal(raw, &text) == nil:
		case name == "passkey" || name == "everywhere" || name == "forget" || name == "remember":
			text = string(raw)
		case slices.Contains([]string{"code", "step_token", "password", "invite", "factor", "key", "address", "browser"}, name):
			// A code sent as a number would lose its leading zeros one time in ten.
			return nil, errBody(http.StatusBadRequest, name+" must be a JSON string")
		}
		values.Set(name, text)
	}
	return values, nil
}
