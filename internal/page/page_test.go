package page

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/internal/lang"
)

func TestWanted(t *testing.T) {
	for accept, want := range map[string]bool{
		"text/html,application/xhtml+xml,*/*;q=0.8": true, "application/json, TEXT/HTML ;level=1;q=0.1": true,
		"": false, "*/*": false, "application/json": false, "text/html;q=0": false, "text/htmlx": false,
	} {
		if got := Wanted(&http.Request{Header: http.Header{"Accept": {accept}}}); got != want {
			t.Errorf("%q: got %t", accept, got)
		}
	}
}

func TestAMessageStaysTextAndMayRunNoScript(t *testing.T) {
	w, notice := httptest.NewRecorder(), &Notice{Title: lang.Plain("</title><script>"), Text: lang.Plain("<script>")}
	New(nil, "").Notify(w, httptest.NewRequest(http.MethodGet, "/", nil), http.StatusTooManyRequests, notice)
	if body := w.Body.String(); strings.Contains(body, "<script>") || strings.Count(body, "&lt;script&gt;") != 3 {
		t.Errorf("page: %s", body)
	}
	policy := w.Header().Get("Content-Security-Policy")
	if !strings.HasPrefix(policy, "default-src 'none';") || !strings.Contains(policy, "frame-ancestors 'none'") || strings.Contains(policy, "script-src") {
		t.Errorf("policy: %s", policy)
	}
}

// bodiless is a ResponseWriter that costs nothing.
type bodiless struct{ header http.Header }

func (w *bodiless) Header() http.Header          { return w.header }
func (*bodiless) WriteHeader(int)                {}
func (*bodiless) Write(data []byte) (int, error) { return len(data), nil }

func TestANoticeIsRenderedOnceALanguage(t *testing.T) {
	set, notice := New(nil, ""), &Notice{Title: lang.T("Too many attempts"), OffersTrust: true}
	w, r := &bodiless{http.Header{}}, httptest.NewRequest(http.MethodGet, "/", nil)
	r.Header.Set("Accept-Language", "de-DE,de;q=0.9")
	if n := testing.AllocsPerRun(100, func() { set.Notify(w, r, http.StatusTooManyRequests, notice) }); n > 4 {
		t.Errorf("a repeat costs %v allocations, which is more than its headers", n)
	}
}
