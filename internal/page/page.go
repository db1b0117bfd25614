// Package page is the frame, style and headers of every page that the guards show.
package page

import (
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"fmt"
	"html/template"
	"net/http"
	"strconv"
	"strings"
	"time"
)

var (
	//go:embed frame.html
	frame string
	//go:embed style.css
	style string
)

// Set is pages that share a frame and a content security policy.
type Set struct {
	*template.Template
	policy string
}

// NewSet gives the frame's templates, "top", "bottom" and "message", to which
// a caller may add. The one script that the pages may run is the "script" function.
func NewSet(script string) *Set {
	digest := func(text string) string {
		sum := sha256.Sum256([]byte(text))
		return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
	}
	// Browsers hash text after turning CRLF, which a Windows checkout may have, into LF.
	css, js := strings.ReplaceAll(style, "\r\n", "\n"), strings.ReplaceAll(script, "\r\n", "\n")
	// Browsers apply form-action to redirects too, and the app's first answer may be one to its identity provider.
	policy := "default-src 'none'; style-src " + digest(css) + "; img-src data:; form-action 'self' https:; " +
		"object-src 'none'; base-uri 'none'; frame-ancestors 'none'"
	if js != "" {
		policy += "; script-src " + digest(js)
	}
	funcs := template.FuncMap{
		"style":  func() template.CSS { return template.CSS(css) },
		"script": func() template.JS { return template.JS(js) },
	}
	return &Set{Template: template.Must(template.New("").Funcs(funcs).Parse(frame)), policy: policy}
}

// Message is the data of the "message" page.
type Message struct{ Title, Text string }

// Write sends a rendered page.
func (s *Set) Write(w http.ResponseWriter, status int, html []byte) {
	h := w.Header()
	h.Set("Content-Type", "text/html; charset=utf-8")
	h.Set("Content-Security-Policy", s.policy)
	h.Set("Cache-Control", "no-store")
	h.Set("X-Content-Type-Options", "nosniff")
	// With no-referrer a browser would post "Origin: null", which looks cross-site.
	h.Set("Referrer-Policy", "same-origin")
	h.Set("Content-Length", strconv.Itoa(len(html)))
	w.WriteHeader(status)
	_, _ = w.Write(html) // a client that has gone needs no page
}

// Wanted reports whether the client asks for HTML.
func Wanted(r *http.Request) bool {
	for _, accept := range r.Header["Accept"] {
		for choice := range strings.SplitSeq(accept, ",") {
			kind, params, _ := strings.Cut(choice, ";")
			if strings.EqualFold(strings.TrimSpace(kind), "text/html") {
				_, weight, _ := strings.Cut(params, "q=")
				q, err := strconv.ParseFloat(strings.TrimSpace(weight), 64)
				return err != nil || q > 0
			}
		}
	}
	return false
}

// Seconds rounds a wait up to whole seconds, as Retry-After takes it.
func Seconds(wait time.Duration) int64 { return max((wait.Milliseconds()+999)/1000, 1) }

// Span says a wait in words, rounded up.
func Span(wait time.Duration) string {
	n, unit := Seconds(wait), "second"
	switch {
	case n > 48*3600:
		n, unit = (n+86399)/86400, "day"
	case n > 2*3600:
		n, unit = (n+3599)/3600, "hour"
	case n >= 60:
		n, unit = (n+59)/60, "minute"
	}
	if n != 1 {
		unit += "s"
	}
	return fmt.Sprint(n, " ", unit)
}
