package authguard

import (
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
)

var placeholderPattern = regexp.MustCompile(`\{([^{}\s]+)\}`)

// placeholder is configured text that is expanded for each request. The zero placeholder is unset.
type placeholder struct {
	text string
	keys []string
	// single means that text is one placeholder and nothing else, which needs no parsing.
	single bool
}

func newPlaceholder(text string) placeholder {
	p := placeholder{text: text}
	for _, match := range placeholderPattern.FindAllStringSubmatch(text, -1) {
		p.keys, p.single = append(p.keys, match[1]), match[0] == text
	}
	return p
}

func isPlaceholder(text string) bool { return placeholderPattern.MatchString(text) }

// value fails if any part is unknown or empty, so that such requests never share one identity.
func (p *placeholder) value(repl *caddy.Replacer) (string, error) {
	if p.single {
		if value, _ := repl.GetString(p.keys[0]); value != "" {
			return value, nil
		}
	} else if value, err := repl.ReplaceOrErr(p.text, true, true); err == nil {
		return value, nil
	}
	return "", fmt.Errorf("%s has no value in this request", p.text)
}

// repeated reports whether a header, cookie or query key that p reads comes more than once.
// Caddy would join the values or take the first, while the app may take any one of them.
// A query with a fragment has two readings as well: Caddy keeps it, and many servers drop it.
func (p *placeholder) repeated(r *http.Request) bool {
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

// reads reports whether any part of p starts with one of the prefixes.
func (p *placeholder) reads(prefixes ...string) bool {
	return slices.ContainsFunc(p.keys, func(key string) bool { return hasAnyPrefix(key, prefixes) })
}

// fromServer reports whether p holds only what a first factor or the operator has set.
func (p *placeholder) fromServer() bool {
	return !slices.ContainsFunc(p.keys, func(key string) bool {
		return !hasAnyPrefix(key, []string{"http.auth.user.", forwardedHeader, "env."})
	})
}

// fromClient reports whether p holds something that a client can choose.
func (p *placeholder) fromClient() bool {
	return p.reads("http.request.header.", "http.request.cookie.", "http.request.uri", "http.request.orig_uri", "http.request.body")
}

const forwardedHeader = "http.reverse_proxy.header."

func hasAnyPrefix(s string, prefixes []string) bool {
	return slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(s, prefix) })
}

// expandGlobal fills in {env.X} and {file.X}. Other braces may be part of a
// password, so they stay, and no error quotes more than the placeholder.
func expandGlobal(text string) (expanded string, err error) {
	repl := caddy.NewReplacer()
	expanded = placeholderPattern.ReplaceAllStringFunc(text, func(match string) string {
		key := match[1 : len(match)-1]
		value, known := repl.GetString(key)
		switch {
		case !known && hasAnyPrefix(key, []string{"http.", "file.", "env."}), known && value == "":
			err = fmt.Errorf("%s is unset, empty or unreadable", match)
		case !known:
			return match
		}
		return value
	})
	return expanded, err
}
