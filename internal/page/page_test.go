package page

import (
	"bytes"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"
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

func TestSpanRoundsUp(t *testing.T) {
	for wait, want := range map[time.Duration]string{
		0: "1 second", 1001 * time.Millisecond: "2 seconds", time.Minute: "1 minute", 61 * time.Second: "2 minutes",
		2 * time.Hour: "120 minutes", 121 * time.Minute: "3 hours", 49 * time.Hour: "3 days",
	} {
		if got := Span(wait); got != want {
			t.Errorf("%s: got %q, want %q", wait, got, want)
		}
	}
}

func TestAMessageStaysTextAndMayRunNoScript(t *testing.T) {
	set, html, w := NewSet(""), new(bytes.Buffer), httptest.NewRecorder()
	if err := set.ExecuteTemplate(html, "message", Message{Title: "</title><script>", Text: "<script>"}); err != nil {
		t.Fatal(err)
	}
	set.Write(w, http.StatusTooManyRequests, html.Bytes())
	if body := w.Body.String(); strings.Contains(body, "<script>") || strings.Count(body, "&lt;script&gt;") != 3 {
		t.Errorf("page: %s", body)
	}
	policy := w.Header().Get("Content-Security-Policy")
	if !strings.HasPrefix(policy, "default-src 'none';") || !strings.Contains(policy, "frame-ancestors 'none'") || strings.Contains(policy, "script-src") {
		t.Errorf("policy: %s", policy)
	}
}
