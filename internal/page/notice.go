package page

import (
	"bytes"
	"html/template"
	"net/http"
	"sync"

	"github.com/caddyauthguard/caddy-authguard/internal/lang"
)

// Notice is a page of a title and one paragraph. It is rendered once a
// language, so one that is kept can answer a flood. It belongs to one Set.
type Notice struct {
	Title, Text lang.Text
	// OffersTrust adds the button that leads the owner of a locked name to the throttle's way in.
	OffersTrust bool
	// rendered maps a *lang.Language to the parts of its page.
	rendered sync.Map
}

// message is the data of the "message" template.
type message struct {
	Title, Text string
	OffersTrust bool
}

// gap stands for a notice's words in its frame. A brand can hold no control character.
const gap = "\x01"

// noticeFrame gives what goes around a notice's title, heading and text.
// All notices share it, or each would hold a copy of the style and the logo.
func (s *Set) noticeFrame(l *lang.Language, offersTrust bool) [][]byte {
	var html bytes.Buffer
	_ = s.render(&html, l, "message", message{Title: gap, Text: gap, OffersTrust: offersTrust}) // our own template, with plain text
	return bytes.Split(html.Bytes(), []byte(gap))
}

// Notify answers with a notice, in the request's language.
func (s *Set) Notify(w http.ResponseWriter, r *http.Request, status int, n *Notice) {
	l := lang.Of(r)
	parts, ok := n.rendered.Load(l)
	if !ok {
		around := s.editions[l.Index()].notice[n.OffersTrust]()
		title, text := []byte(template.HTMLEscapeString(n.Title.In(l))), []byte(template.HTMLEscapeString(n.Text.In(l)))
		parts = [][]byte{around[0], title, around[1], title, around[2], text, around[3]}
		n.rendered.Store(l, parts)
	}
	s.write(w, status, parts.([][]byte)...)
}
