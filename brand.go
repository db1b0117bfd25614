package authguard

import (
	"errors"
	"fmt"

	"github.com/caddyauthguard/caddy-authguard/internal/caddyhost"
	"github.com/caddyauthguard/caddy-authguard/internal/page"
)

// brandOption's texts may all hold {env.X}. Its files are read when the configuration loads.
type brandOption struct {
	// Stands at the top of every page, and under every mail.
	Name string `json:"name,omitempty"`

	// A PNG, JPEG, GIF, WebP or SVG image: a file of up to 64 KiB, which every page then carries, or an https URL.
	Logo string `json:"logo,omitempty"`

	// The colour of buttons and links, such as "#0b7a55".
	Color string `json:"color,omitempty"`

	// Where users get help: an email address, a web address, or any line of text.
	Contact string `json:"contact,omitempty"`

	// CSS that follows the built-in style: a file of up to 64 KiB, or an https URL.
	Stylesheet string `json:"stylesheet,omitempty"`
}

func (o brandOption) load() (brand *page.Brand, err error) {
	for _, text := range []*string{&o.Name, &o.Logo, &o.Color, &o.Contact, &o.Stylesheet} {
		if *text, err = caddyhost.ExpandGlobal(*text); err != nil {
			return nil, fmt.Errorf("brand: %w", err)
		}
	}
	if brand, err = page.LoadBrand(page.BrandOptions(o)); err != nil {
		return nil, fmt.Errorf("brand %w", err)
	}
	return brand, nil
}

func (p parser) brandLine(o *brandOption) option {
	return once("brand { name, logo, color, contact, stylesheet }", func(args []string) error {
		if err := fields()(args); err != nil {
			return err
		}
		return p.Block(options{
			"name":       once(`name "<text>"`, fields(word(&o.Name))),
			"logo":       once("logo <file> | <https URL>", fields(word(&o.Logo))),
			"contact":    once(`contact <email address> | <URL> | "<text>"`, fields(word(&o.Contact))),
			"stylesheet": once("stylesheet <file> | <https URL>", fields(word(&o.Stylesheet))),
			"color": once(`color "#0b7a55"`, func(args []string) error {
				if len(args) == 0 {
					return errors.New("the colour needs quotes, since # starts a comment")
				}
				return fields(word(&o.Color))(args)
			}),
		})
	})
}
