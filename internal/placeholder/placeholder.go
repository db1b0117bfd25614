// Package placeholder expands configured text, such as {http.auth.user.id}, for each request.
package placeholder

import (
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
)

const (
	// UserID is set by Caddy's own authentication, such as basic_auth.
	UserID = "http.auth.user.id"
	// ForwardedHeader starts the keys of the headers that forward_auth was answered with.
	ForwardedHeader = "http.reverse_proxy.header."
)

// Pattern finds the placeholders in a text.
var Pattern = regexp.MustCompile(`\{([^{}\s]+)\}`)

// Values knows one request's placeholders.
type Values interface {
	GetString(key string) (string, bool)
	ReplaceOrErr(text string, errOnEmpty, errOnUnknown bool) (string, error)
}

// Text is configured text with placeholders in it. The zero Text is unset.
type Text struct {
	text string
	keys []string
	// single means that text is one placeholder and nothing else, which needs no parsing.
	single bool
}

// New prepares a text.
func New(text string) Text {
	p := Text{text: text}
	for _, match := range Pattern.FindAllStringSubmatch(text, -1) {
		p.keys, p.single = append(p.keys, match[1]), match[0] == text
	}
	return p
}

// In reports whether text holds a placeholder.
func In(text string) bool { return Pattern.MatchString(text) }

// String is the text as configured.
func (p *Text) String() string { return p.text }

// Value fails if any part is unknown or empty, so that such requests never share one identity.
func (p *Text) Value(values Values) (string, error) {
	if p.single {
		if value, _ := values.GetString(p.keys[0]); value != "" {
			return value, nil
		}
	} else if value, err := values.ReplaceOrErr(p.text, true, true); err == nil {
		return value, nil
	}
	return "", fmt.Errorf("%s has no value in this request", p.text)
}

// Repeated reports whether a header, cookie or query key that p reads comes more than once.
// Caddy would join the values or take the first, while the app may take any one of them.
// A query with a fragment has two readings as well: Caddy keeps it, and many servers drop it.
func (p *Text) Repeated(r *http.Request) bool {
	return slices.ContainsFunc(p.keys, func(key string) bool {
		if name, ok := strings.CutPrefix(key, "http.request.header."); ok {
			return len(r.Header.Values(name)) > 1
		}
		if name, ok := strings.CutPrefix(key, "http.request.cookie."); ok {
			named := slices.DeleteFunc(r.Cookies(), func(c *http.Cookie) bool { return !strings.EqualFold(c.Name, name) })
			return slices.ContainsFunc(named, func(c *http.Cookie) bool { return c.Value != named[0].Value })
		}
		name, ok := strings.CutPrefix(key, "http.request.uri.query.")
		return ok && (len(r.URL.Query()[name]) > 1 || strings.Contains(r.URL.RawQuery, "#"))
	})
}

// Reads reports whether any part of p starts with one of the prefixes.
func (p *Text) Reads(prefixes ...string) bool {
	return slices.ContainsFunc(p.keys, func(key string) bool { return hasAnyPrefix(key, prefixes) })
}

// FromServer reports whether p holds only what a first factor or the operator has set.
func (p *Text) FromServer() bool {
	return !slices.ContainsFunc(p.keys, func(key string) bool {
		return !hasAnyPrefix(key, []string{"http.auth.user.", ForwardedHeader, "env."})
	})
}

// FromClient reports whether p holds something that a client can choose.
func (p *Text) FromClient() bool {
	return p.Reads("http.request.header.", "http.request.cookie.", "http.request.uri", "http.request.orig_uri", "http.request.body")
}

func hasAnyPrefix(s string, prefixes []string) bool {
	return slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(s, prefix) })
}
