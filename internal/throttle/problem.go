package throttle

import (
	"bytes"
	"encoding/json"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/page"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// problem is a throttle's own answer, as RFC 9457 lays it out. It holds none of the client's text.
type problem struct {
	Title      string `json:"title"`
	Status     int    `json:"status"`
	Detail     string `json:"detail"`
	Reason     string `json:"reason,omitempty"`
	RetryAfter int64  `json:"retry_after,omitempty"`

	retryAfter string
	// Each body is made once, since one problem may answer a flood.
	html, json body
}

type body struct {
	once sync.Once
	bytes.Buffer
}

// write sends a page or JSON. Neither can fail to render: their fields are plain text and numbers.
func (p *problem) write(w http.ResponseWriter, r *http.Request, pages *page.Set) {
	if page.Wanted(r) {
		p.html.once.Do(func() { _ = pages.ExecuteTemplate(&p.html, "message", page.Message{Title: p.Title, Text: p.Detail}) })
		pages.Write(w, p.Status, p.html.Bytes())
		return
	}
	p.json.once.Do(func() { _ = json.NewEncoder(&p.json).Encode(p) })
	h, values := w.Header(), []string{"application/problem+json", "no-store"}
	h["Content-Type"], h["Cache-Control"] = values[:1:1], values[1:]
	w.WriteHeader(p.Status)
	_, _ = w.Write(p.json.Bytes()) // fails only if the client has gone
}

// refusals keeps the latest 429s, by their seconds to wait.
type refusals [64]atomic.Pointer[problem]

func (c *refusals) of(reason limiter.Reason, wait time.Duration) *problem {
	var seconds int64
	if wait != limiter.Forever {
		seconds = page.Seconds(wait)
	}
	slot := &c[seconds%int64(len(c))]
	if p := slot.Load(); p != nil && p.RetryAfter == seconds && p.Reason == reason.String() {
		return p
	}
	p := &problem{
		Title: "Too many attempts", Status: http.StatusTooManyRequests, Detail: "Ask the site’s administrator to let you back in.",
		Reason: reason.String(), RetryAfter: seconds, retryAfter: strconv.FormatInt(seconds, 10),
	}
	if seconds > 0 {
		p.Detail = "Please try again in " + page.Span(wait) + "."
	}
	slot.Store(p)
	return p
}
