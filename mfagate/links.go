package mfagate

import (
	"net/http"
	"net/url"
	"strings"
)

const actionKey = "authguard"

// ActionOf gives the action that a URL asks of the gate, or "" if it is meant for the app.
func ActionOf(u *url.URL) string {
	if u.RawQuery == "" {
		return ""
	}
	for pair := range strings.SplitSeq(u.RawQuery, "&") {
		if value, ok := actionIn(pair); ok {
			if value == "" {
				return "?"
			}
			return value[:min(len(value), 32)]
		}
	}
	return ""
}

func actionIn(pair string) (value string, ok bool) {
	key, value, _ := strings.Cut(pair, "=")
	if strings.HasPrefix(key, "a") || strings.HasPrefix(key, "%61") { // decoding every key would allocate
		key, _ = url.QueryUnescape(key) // a key that does not decode is not ours
	}
	return value, key == actionKey
}

// queryWith is the query of the guarded URL, with an action in place of the one that it has.
func queryWith(u *url.URL, action string) string {
	var pairs []string
	for pair := range strings.SplitSeq(u.RawQuery, "&") {
		if _, ours := actionIn(pair); !ours && pair != "" {
			pairs = append(pairs, strings.ReplaceAll(pair, "#", "%23")) // or the action would end up in the fragment
		}
	}
	if action != "" {
		pairs = append(pairs, actionKey+"="+action)
	}
	if len(pairs) == 0 {
		return ""
	}
	return "?" + strings.Join(pairs, "&")
}

// linkTo is the guarded URL with an action, or with none. It starts with exactly
// one slash, since a browser reads two as another host.
func linkTo(u *url.URL, action string) string {
	return "/" + strings.TrimLeft(u.EscapedPath(), `/\`) + queryWith(u, action)
}

// knownAction keeps a client's own words out of the audit log.
func knownAction(action string) string {
	if action == "" || action == "account" || posts[action].do != nil {
		return action
	}
	return "unknown"
}

// maxBack keeps a step token, which carries the way back, within its size.
const maxBack = 1024

// formPage gives the address of the page that posted a form here, or else the site's front page.
func (c *caller) formPage() string {
	from, err := url.Parse(c.r.Referer())
	if err != nil || !strings.EqualFold(from.Hostname(), c.hostname()) || c.r.Header.Get("Sec-Fetch-Site") == "same-site" {
		return "/"
	}
	link := linkTo(from, "")
	if len(link)+5*strings.Count(link, "&") > maxBack || strings.ContainsAny(link, `<>"\`) { // JSON spells these at length
		return "/"
	}
	return link
}

// link is the guarded URL with an action. With none, it is where the user was going.
func (v *visit) link(action string) string {
	if action == "" && v.back != "" {
		return v.back
	}
	return linkTo(v.URL, action)
}

func isFetch(r *http.Request) bool { return r.Method == http.MethodGet || r.Method == http.MethodHead }
