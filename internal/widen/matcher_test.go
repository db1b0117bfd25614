package widen

import (
	"context"
	"net/http"
	"net/url"
	"testing"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

func BenchmarkMissed(b *testing.B) {
	m := &Missed{Set: caddyhttp.MatcherSet{&caddyhttp.MatchPath{"/login*"}}, namesPaths: true}
	for name, present := range map[string]string{"as asked": "/posts/1", "rewritten": "/index.php"} {
		ctx := context.WithValue(b.Context(), caddyhttp.OriginalRequestCtxKey, http.Request{URL: &url.URL{Path: "/posts/1"}})
		r := (&http.Request{URL: &url.URL{Path: present}}).WithContext(ctx)
		caddyhttp.NewTestReplacer(r)
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if matches, err := m.MatchWithError(r); matches || err != nil {
					b.Fatal(matches, err)
				}
			}
		})
	}
}
