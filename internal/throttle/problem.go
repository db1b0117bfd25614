package throttle

import (
	"bytes"
	"encoding/json"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/lang"
	"github.com/caddyauthguard/caddy-authguard/internal/page"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// problem is a throttle's own answer, as RFC 9457 lays it out. It holds none of the client's text.
type problem struct {
	Title      lang.Text `json:"title"`
	Status     int       `json:"status"`
	Detail     lang.Text `json:"detail"`
	Reason     string    `json:"reason,omitempty"`
	RetryAfter int64     `json:"retry_after,omitempty"`
	// Trust is where the owner can enter a code, if anywhere.
	Trust string `json:"trust,omitempty"`

	retryAfter string
	// Each body is made once, since one problem may answer a flood.
	noticeOnce, jsonOnce sync.Once
	notice               page.Notice
	json                 bytes.Buffer
}

// write sends a page or JSON; room may be nil. Neither can fail to render: their fields are plain text and numbers.
func (p *problem) write(w http.ResponseWriter, r *http.Request, pages *page.Set, room []string) {
	if page.Wanted(r) {
		p.noticeOnce.Do(func() { p.notice.Title, p.notice.Text, p.notice.OffersTrust = p.Title, p.Detail, p.Trust != "" })
		pages.Notify(w, r, p.Status, &p.notice)
		return
	}
	p.jsonOnce.Do(func() { _ = json.NewEncoder(&p.json).Encode(p) })
	h, values := w.Header(), append(room, "application/problem+json", "no-store")
	h["Content-Type"], h["Cache-Control"] = values[:1:1], values[1:]
	w.WriteHeader(p.Status)
	_, _ = w.Write(p.json.Bytes()) // fails only if the client has gone
}

// refusals keeps the latest 429s, by their seconds to wait.
type refusals [64]atomic.Pointer[problem]

func (c *refusals) of(reason limiter.Reason, wait time.Duration, trust string) *problem {
	seconds := secondsOf(wait)
	slot := &c[seconds%int64(len(c))]
	if p := slot.Load(); p != nil && p.RetryAfter == seconds && p.Reason == reason.String() {
		return p
	}
	p := newRefusal(reason, wait)
	p.Trust = trust
	slot.Store(p)
	return p
}

// secondsOf gives zero for a wait that has no end.
func secondsOf(wait time.Duration) int64 {
	if wait == limiter.Forever {
		return 0
	}
	return page.Seconds(wait)
}

func newRefusal(reason limiter.Reason, wait time.Duration) *problem {
	seconds := secondsOf(wait)
	p := &problem{
		Title: lang.T("Too many attempts"), Status: http.StatusTooManyRequests, Detail: lang.T("Ask the site’s administrator to let you back in."),
		Reason: reason.String(), RetryAfter: seconds, retryAfter: strconv.FormatInt(seconds, 10),
	}
	if seconds > 0 {
		p.Detail = lang.T("Please try again in %s.", lang.Span(wait))
	}
	return p
}
