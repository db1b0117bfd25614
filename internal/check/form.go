package check

import (
	"cmp"
	"io"
	"net/url"
	"strings"

	"golang.org/x/net/html"
)

// pageForm is a login form as a browser would fill it in.
type pageForm struct {
	Form
	values url.Values
}

// findForm gives the page's first form that has exactly one password field, or nil. One with two sets a new password.
func findForm(page io.Reader) *pageForm {
	doc, err := html.Parse(page)
	if err != nil {
		return nil
	}
	for node := range doc.Descendants() {
		if node.Type != html.ElementNode || node.Data != "form" {
			continue
		}
		if form, passwords := readForm(node); passwords == 1 {
			return form
		}
	}
	return nil
}

func readForm(node *html.Node) (form *pageForm, passwords int) {
	form = &pageForm{Form: Form{Path: attribute(node, "action")}, values: url.Values{}}
	submitted := false
	for field := range node.Descendants() {
		name, kind := attribute(field, "name"), strings.ToLower(attribute(field, "type"))
		if field.Type != html.ElementNode || name == "" || field.Data != "input" && field.Data != "button" {
			continue
		}
		if field.Data == "button" {
			kind = cmp.Or(kind, "submit")
		}
		switch kind {
		case "password":
			form.PasswordField = name
			passwords++
		case "", "text", "email", "tel":
			if passwords == 0 { // the last one before the password
				form.UserField = name
			}
		case "hidden":
			form.values.Add(name, attribute(field, "value"))
		case "submit":
			if !submitted {
				form.values.Add(name, attribute(field, "value"))
			}
			submitted = true
		}
	}
	return form, passwords
}

func attribute(node *html.Node, key string) string {
	for _, a := range node.Attr {
		if a.Key == key {
			return a.Val
		}
	}
	return ""
}
