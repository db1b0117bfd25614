package page

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"net/http"
	"reflect"
	"slices"
	"strings"
)

// policy allows a page its own style, script and images, and nothing else.
//
// It has no form-action, because browsers hold every redirect after a form to
// that, and the app's first answer may lead to its identity provider, to a
// port on the user's machine, or to a native app's own scheme.
func policy(brand *Brand, css, js string) string {
	p := "default-src 'none'; style-src " + digest(css) + sourceOf(brand.StylesheetURL) +
		"; img-src data:" + sourceOf(string(brand.Logo)) + "; font-src data:; object-src 'none'; base-uri 'none'; frame-ancestors 'none'"
	if js != "" {
		p += "; script-src " + digest(js)
	}
	return p
}

func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}

// sourceOf gives what a policy needs to allow one https URL.
func sourceOf(url string) string {
	if !strings.HasPrefix(url, "https://") {
		return ""
	}
	url, _, _ = strings.Cut(url, "?")
	return " " + strings.NewReplacer(";", "%3B", ",", "%2C", "'", "%27").Replace(url)
}

const permissions = "publickey-credentials-get=(self), publickey-credentials-create=(self), clipboard-write=(self)"

// setHeaders overrules those headers of a site that would break a page or have it cached.
func (s *Set) setHeaders(h http.Header, kind string) {
	// With no-referrer a browser would post "Origin: null", which looks cross-site.
	values := []string{kind, s.policy, "no-store", "nosniff", "same-origin"}
	for i, name := range [...]string{"Content-Type", "Content-Security-Policy", "Cache-Control", "X-Content-Type-Options", "Referrer-Policy"} {
		h[name] = values[i : i+1 : i+1]
	}
	delete(h, "Content-Security-Policy-Report-Only")
	delete(h, "Feature-Policy") // the forerunner of Permissions-Policy
	// Of two entries for one feature the last counts.
	if site := h["Permissions-Policy"]; len(site) > 0 && !slices.Contains(site, permissions) {
		h.Add("Permissions-Policy", permissions)
	}
}

// contentType keeps a page from Caddy's templates, which would run what a visitor has typed.
// They hold an answer back in a buffer, if its type has "text/html" in lower case. Browsers take any case.
func contentType(w http.ResponseWriter) string {
	for {
		if recorder, ok := w.(interface{ Buffer() *bytes.Buffer }); ok && recorder.Buffer() != nil {
			return "Text/html; charset=utf-8"
		}
		wrapper, ok := w.(interface{ Unwrap() http.ResponseWriter })
		if !ok {
			return "text/html; charset=utf-8"
		}
		w = wrapper.Unwrap()
	}
}

// AfterSiteHeaders has mend called after the site's deferred `header`
// directives have changed the answer, if it has any.
//
// Caddy applies them in a wrapper around the response, and offers no hook
// behind it. Going round the wrapper would lose the site's other headers,
// such as Strict-Transport-Security, so we put a writer of our own inside it.
func AfterSiteHeaders(w http.ResponseWriter, mend func(http.Header)) {
	if inner := behindSiteHeaders(w); inner.IsValid() {
		inner.Set(reflect.ValueOf(&mender{inner.Interface().(http.ResponseWriter), mend}))
	}
}

// DefersHeaders reports whether AfterSiteHeaders would call mend.
func DefersHeaders(w http.ResponseWriter) bool { return behindSiteHeaders(w).IsValid() }

// behindSiteHeaders gives the field that holds the writer inside the last such wrapper, if there is one.
func behindSiteHeaders(w http.ResponseWriter) reflect.Value {
	var last reflect.Value
	for {
		if v := reflect.Indirect(reflect.ValueOf(w)); v.Kind() == reflect.Struct && strings.HasSuffix(v.Type().PkgPath(), "/caddyhttp/headers") {
			last = v
		}
		wrapper, ok := w.(interface{ Unwrap() http.ResponseWriter })
		if !ok {
			break
		}
		w = wrapper.Unwrap()
	}
	if !last.IsValid() {
		return last
	}
	if inner := last.FieldByName("ResponseWriter"); inner.CanSet() && inner.Type() == reflect.TypeFor[http.ResponseWriter]() {
		return inner
	}
	return reflect.Value{}
}

type mender struct {
	http.ResponseWriter
	mend func(http.Header)
}

func (m *mender) WriteHeader(status int) {
	m.mend(m.Header())
	m.ResponseWriter.WriteHeader(status)
}

func (m *mender) Unwrap() http.ResponseWriter { return m.ResponseWriter }
