package browser

import (
	"context"
	"time"

	"github.com/chromedp/cdproto/page"
	"github.com/chromedp/chromedp"
)

// Await waits, across redirects and reloads, for a loaded page on which a script's expression is true.
func (b *Browser) Await(expression string) {
	b.T.Helper()
	check := chromedp.Evaluate[bool](`document.readyState == "complete" && Boolean(` + expression + `)`)
	for end := time.Now().Add(3 * time.Minute); time.Now().Before(end); time.Sleep(100 * time.Millisecond) {
		// This fails, or gets no answer, while one page gives way to the next.
		ctx, cancel := context.WithTimeout(b.ctx, 20*time.Second)
		holds, err := chromedp.Run(ctx, check)
		cancel()
		if err == nil && holds {
			return
		}
	}
	b.T.Fatalf("waited for %s, on the page %.2000s", expression, b.Eval(`location + "\n" + document.body.innerText`))
}

// AcceptDialogs says yes to a page that asks before it is left, which would otherwise stop the tab.
func (b *Browser) AcceptDialogs() {
	b.T.Helper()
	must(b.T, chromedp.Listen(b.ctx, func(event any) {
		if _, asks := event.(*page.EventJavascriptDialogOpening); asks {
			go func() {
				// An error here shows as a page that does not load.
				_, _ = chromedp.Call(b.ctx, page.HandleJavaScriptDialog, page.HandleJavaScriptDialogParams{Accept: true})
			}()
		}
	}))
}

// Photograph saves the page as it is, if the -screenshots flag asks for that.
func (b *Browser) Photograph(name string) {
	b.T.Helper()
	b.photograph(name)
}
