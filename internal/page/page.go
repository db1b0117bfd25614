// Package page is the frame, style, language and headers of every page that the guards show.
package page

import (
	"bytes"
	_ "embed"
	"html/template"
	"io"
	"io/fs"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/lang"
)

var (
	//go:embed frame.html
	frame string
	//go:embed style.css
	style string
)

// Set is pages that share a frame, a brand and a content security policy.
type Set struct {
	// source is never run, since only then can it be copied for each language.
	source   *template.Template
	policy   string
	editions []edition
}

// edition is a set in one language. Its parts are made when first needed.
type edition struct {
	templates func() (*template.Template, error)
	// notice has the frame of a Notice, by its OffersTrust.
	notice map[bool]func() [][]byte
}

// New gives the frame's templates, "top" and "bottom", to which ParseFS adds.
// The brand may be nil. The one script that the pages may run is the "script" function.
func New(brand *Brand, script string) *Set {
	if brand == nil {
		brand = &Brand{}
	}
	// Browsers hash text after turning CRLF, which a Windows checkout may have, into LF.
	lf := strings.NewReplacer("\r\n", "\n", "\r", "\n")
	css, js := lf.Replace(style+brand.css), lf.Replace(script)
	s := &Set{policy: policy(brand, css, js)}
	s.source = template.Must(template.New("").Funcs(wordsIn(lang.English)).Funcs(template.FuncMap{
		"style":  func() template.CSS { return template.CSS(css) },
		"script": func() template.JS { return template.JS(js) },
		"brand":  func() *Brand { return brand },
	}).Parse(frame))
	for _, l := range lang.All {
		s.editions = append(s.editions, edition{
			templates: sync.OnceValues(func() (*template.Template, error) {
				copied, err := s.source.Clone()
				if err != nil {
					return nil, err
				}
				return copied.Funcs(wordsIn(l)), nil
			}),
			notice: map[bool]func() [][]byte{
				false: sync.OnceValue(func() [][]byte { return s.noticeFrame(l, false) }),
				true:  sync.OnceValue(func() [][]byte { return s.noticeFrame(l, true) }),
			},
		})
	}
	return s
}

// ParseFS adds templates. It must come before the first page is made.
func (s *Set) ParseFS(files fs.FS, patterns ...string) (*Set, error) {
	_, err := s.source.ParseFS(files, patterns...)
	return s, err
}

// Send answers with a page, in the request's language.
func (s *Set) Send(w http.ResponseWriter, r *http.Request, status int, name string, data any) {
	var html bytes.Buffer
	if err := s.render(&html, lang.Of(r), name, data); err != nil {
		http.Error(w, "The page could not be made: "+err.Error(), http.StatusInternalServerError)
		return
	}
	s.write(w, status, html.Bytes())
}

func (s *Set) render(w io.Writer, l *lang.Language, name string, data any) error {
	templates, err := s.editions[l.Index()].templates()
	if err != nil {
		return err
	}
	return templates.ExecuteTemplate(w, name, data)
}

// write sends a rendered page.
func (s *Set) write(w http.ResponseWriter, status int, parts ...[]byte) {
	length := 0
	for _, part := range parts {
		length += len(part)
	}
	kind := contentType(w)
	s.setHeaders(w.Header(), kind)
	if DefersHeaders(w) {
		AfterSiteHeaders(w, func(h http.Header) { s.setHeaders(h, kind) })
	}
	w.Header().Set("Content-Length", strconv.Itoa(length))
	w.WriteHeader(status)
	for _, part := range parts {
		_, _ = w.Write(part) // a client that has gone needs no page
	}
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
