package page

import (
	"bytes"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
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
