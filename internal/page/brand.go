package page

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"html/template"
	"io"
	"net/http"
	"net/mail"
	"net/url"
	"os"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/caddyauthguard/caddy-authguard/internal/lang"
)

// maxAsset bounds the logo and the stylesheet, which every page carries, refusals included.
const maxAsset = 64 << 10

// BrandOptions are the operator's words for a brand. Each is optional.
type BrandOptions struct{ Name, Logo, Color, Contact, Stylesheet string }

// Brand is what an operator adds to every page and mail. Nil adds nothing.
type Brand struct {
	Name, Contact, ContactURL, StylesheetURL string
	Logo                                     template.URL
	css                                      string
}

// LoadBrand checks the options and reads their files.
func LoadBrand(o BrandOptions) (*Brand, error) {
	b := &Brand{Name: o.Name, Contact: o.Contact, ContactURL: contactURL(o.Contact)}
	for _, option := range []struct {
		name, value string
		take        func(string) error
	}{
		{"name", o.Name, checkLine}, {"contact", o.Contact, checkLine},
		{"logo", o.Logo, b.takeLogo}, {"color", o.Color, b.takeColor}, {"stylesheet", o.Stylesheet, b.takeStylesheet},
	} {
		if option.value == "" {
			continue
		}
		if err := option.take(option.value); err != nil {
			return nil, fmt.Errorf("%s: %w", option.name, err)
		}
	}
	return b, nil
}

func checkLine(text string) error {
	if !utf8.ValidString(text) || utf8.RuneCountInString(text) > 200 || strings.ContainsFunc(text, unicode.IsControl) {
		return errors.New("must be one line of at most 200 characters")
	}
	return nil
}

// contactURL gives the link for a contact that is an email or web address. Any other is shown as text.
func contactURL(contact string) string {
	if address, err := mail.ParseAddress(contact); err == nil && address.Address == contact {
		return "mailto:" + url.PathEscape(contact)
	}
	if u, err := url.Parse(contact); err == nil && (u.Scheme == "https" || u.Scheme == "http") && u.Host != "" && !strings.Contains(contact, " ") {
		return contact
	}
	return ""
}

// readAsset gives the content of a file, or else an https URL for the browser to fetch.
func readAsset(place string) (content []byte, link string, err error) {
	if strings.Contains(place, "://") {
		u, err := url.Parse(place)
		odd := func(r rune) bool { return r > unicode.MaxASCII || strings.ContainsRune(`*;,'"[`, r) }
		if err != nil || u.Scheme != "https" || u.Host == "" || u.User != nil || u.Fragment != "" || strings.ContainsFunc(u.Host, odd) {
			return nil, "", fmt.Errorf("%q must be a file, or a plain https URL", place)
		}
		return nil, u.String(), nil
	}
	file, err := os.Open(place)
	if err != nil {
		return nil, "", err
	}
	defer func() { _ = file.Close() }() // only read
	content, err = io.ReadAll(io.LimitReader(file, maxAsset+1))
	if err == nil && len(content) > maxAsset {
		err = fmt.Errorf("%s is larger than 64 KiB, and every page would carry it; shrink it, or give an https URL", place)
	}
	return content, "", err
}

func (b *Brand) takeLogo(place string) error {
	image, link, err := readAsset(place)
	if err != nil || link != "" {
		b.Logo = template.URL(link)
		return err
	}
	kind := http.DetectContentType(image)
	if strings.HasPrefix(kind, "text/") && bytes.Contains(image, []byte("<svg")) {
		kind = "image/svg+xml" // in an img element, its scripts do not run
	}
	if !slices.Contains([]string{"image/png", "image/jpeg", "image/gif", "image/webp", "image/svg+xml"}, kind) {
		return fmt.Errorf("%s is not a PNG, JPEG, GIF, WebP or SVG image", place)
	}
	b.Logo = template.URL("data:" + kind + ";base64," + base64.StdEncoding.EncodeToString(image))
	return nil
}

func (b *Brand) takeStylesheet(place string) error {
	content, link, err := readAsset(place)
	if err != nil {
		return err
	}
	css := strings.TrimPrefix(string(content), "\ufeff")
	control := func(r rune) bool { return unicode.IsControl(r) && !unicode.IsSpace(r) }
	switch {
	case !utf8.ValidString(css) || strings.ContainsFunc(css, control):
		return fmt.Errorf("%s is not text in UTF-8", place)
	case strings.Contains(strings.ToLower(css), "</style"):
		return fmt.Errorf("%s holds \"</style\", which would end the style in the page", place)
	}
	b.css, b.StylesheetURL = b.css+css, link
	return nil
}

// Signature gives the lines that end a mail, or "".
func (b *Brand) Signature(l *lang.Language) string {
	if b == nil || b.Name == "" && b.Contact == "" {
		return ""
	}
	lines := "\n-- \n"
	if b.Name != "" {
		lines += b.Name + "\n"
	}
	if b.Contact != "" {
		lines += lang.T("Need help?").In(l) + " " + b.Contact + "\n"
	}
	return lines
}
