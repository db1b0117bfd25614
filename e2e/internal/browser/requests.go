package browser

import (
	"strings"
	"sync/atomic"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// AwaitRequest gives a function that waits until the browser has set out for a URL with this start.
// It is for URLs that lead to no page, such as a native app's.
func (b *Browser) AwaitRequest(prefix string) (wait func()) {
	b.T.Helper()
	var seen atomic.Bool
	must(b.T, chromedp.Listen(b.ctx, func(event any) {
		if e, ok := event.(*network.EventRequestWillBeSent); ok && strings.HasPrefix(e.Request.URL, prefix) {
			seen.Store(true)
		}
	}))
	return func() { rig.Eventually(b.T, "a request to "+prefix, seen.Load) }
}
