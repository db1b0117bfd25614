package page

import (
	"fmt"
	"html/template"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/lang"
)

// wordsIn gives the functions by which templates speak a language:
//
//	{{T "Code from %s" .Source}}                      a literal, as lang.T
//	{{T .Title}}                                      a lang.Text
//	{{N .Left "%d is left." "%d are left."}}          as lang.N
//	{{TLink "See <your account page>." .URL}}         the marked part is a link
//	{{TStrong "<Scan this> with your app."}}          the marked part is bold
func wordsIn(l *lang.Language) template.FuncMap {
	translate := func(english string, args ...any) string { return lang.T(english, args...).In(l) }
	return template.FuncMap{
		"language": l.String,
		"T": func(text any, args ...any) (string, error) {
			switch text := text.(type) {
			case lang.Text:
				return text.In(l), nil
			case string:
				return translate(text, args...), nil
			}
			return "", fmt.Errorf("the function T takes a text, not %T", text)
		},
		"N": func(count int, singular, plural string, args ...any) string {
			return lang.N(count, singular, plural, args...).In(l)
		},
		"TLink": func(english string, url any) (template.HTML, error) {
			return mark("link", translate(english), url)
		},
		"TStrong": func(english string) (template.HTML, error) { return mark("strong", translate(english), nil) },
	}
}

var marks = template.Must(template.New("").Parse(
	`{{define "link"}}{{.Before}}<a href="{{.URL}}">{{.Marked}}</a>{{.After}}{{end}}` +
		`{{define "strong"}}{{.Before}}<strong>{{.Marked}}</strong>{{.After}}{{end}}`))

// mark wraps the part of words between < and >. The URL is a string, or a template.URL that needs no check.
func mark(kind, words string, url any) (template.HTML, error) {
	before, rest, _ := strings.Cut(words, "<")
	marked, after, _ := strings.Cut(rest, ">")
	var html strings.Builder
	err := marks.ExecuteTemplate(&html, kind, struct {
		Before, Marked, After string
		URL                   any
	}{before, marked, after, url})
	return template.HTML(html.String()), err
}
