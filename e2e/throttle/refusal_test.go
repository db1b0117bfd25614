package throttle_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func TestRefusal(t *testing.T) {
	const (
		proxiedErrors = "handle_errors {\n" + proxy + "}\n"
		problemType   = "application/problem+json"
	)
	closed := func(lines ...string) string { return throttle("/* custom", append(lines, "limit ip 0 1h")...) + proxy }
	ownAnswer := func(t *testing.T, s *site) {
		r := login(s.stranger(), "alice", right)
		wantRefusal(t, r, "limited", 3600)
		same(t, "the type", r.Header.Get("Content-Type"), problemType)
		same(t, "Cache-Control", r.Header.Get("Cache-Control"), "no-store")
		same(t, "the status in the body", r.JSON().Int("status"), 429)
		same(t, "retry_after", r.JSON().Get("retry_after"), r.Header.Get("Retry-After"))
		s.wantSeen(0)
	}
	noGuessArrives := func(t *testing.T, s *site) {
		t.Helper()
		for _, got := range s.seen() {
			if strings.Contains(got.uri+got.body, right) || got.header.Get("Authorization") != "" {
				t.Errorf("the app got a refused guess: %.200q", got)
			}
		}
	}
	proxiedGuesses := func(t *testing.T, s *site) {
		c := s.stranger()
		login(c, "alice", right)
		chunked(t, c, http.MethodPost, "user=alice&password="+right)
		c.PostForm("/login?user=alice&password=" + right)
		large := c.PostForm("/login", "user", "alice", "password", right, "pad", strings.Repeat("x", 2000))
		encoded := login(c.With("Content-Encoding", "x"), "alice", right)
		noGuessArrives(t, s)
		large.Want(413)
		encoded.Want(415)
	}
	run(t,
		// The other sites of this server have error routes.
		scenario{name: "problem JSON", config: closed(form), test: ownAnswer},
		scenario{name: "an error route for other errors", config: closed(form) + "handle_errors 404 5xx {\nrespond lost\n}", test: ownAnswer},
		scenario{name: "page", config: closed(form), test: func(t *testing.T, s *site) {
			r := login(s.stranger().Browser(), "<script>alice", right).Want(429, "Too many attempts", "60 minutes")
			same(t, "the type", r.Header.Get("Content-Type"), "text/html; charset=utf-8")
			same(t, "Cache-Control", r.Header.Get("Cache-Control"), "no-store")
			same(t, "Retry-After", r.Header.Get("Retry-After"), "3600")
			same(t, "whether it has the name", strings.Contains(r.Body, "alice"), false)
		}},
		scenario{
			name:   "handle_errors",
			config: closed(form) + "handle_errors {\nrespond \"{err.status_code} {http.authguard.reason} {http.authguard.remaining} {http.authguard.retry_after}.\"\n}",
			test: func(t *testing.T, s *site) {
				r := login(s.stranger(), "alice", right).Want(429, "429 limited 0 3600.")
				same(t, "Retry-After", r.Header.Get("Retry-After"), "3600")
				same(t, "Cache-Control", r.Header.Get("Cache-Control"), "no-store")
				s.stranger().PostForm("/login", "user", "a", "user", "b").Want(400, "400 unreadable  .")
				s.wantSeen(0)
			},
		},
		scenario{name: "an error page from the app", config: closed("username none", "success status 302") + "handle_errors {\nrewrite * /errors/{err.status_code}\n" + proxy + "}", test: func(t *testing.T, s *site) {
			login(s.stranger(), "alice", right).Want(200, "the app's answer")
			same(t, "the path", s.last().uri, "/errors/429")
			noGuessArrives(t, s)
		}},
		scenario{name: "an error route proxies a form", config: closed(form, "max_body 1KiB") + proxiedErrors, test: func(t *testing.T, s *site) {
			proxiedGuesses(t, s)
			s.wantSeen(3)
		}},
		scenario{
			name:   "an error route after forward_auth",
			config: "forward_auth {$UPSTREAM} {\nuri /check?\n}\nhandle {\n" + closed(form, "max_body 1KiB") + "}\n" + proxiedErrors,
			test:   proxiedGuesses,
		},
		scenario{name: "an error route proxies Basic", config: closed() + proxiedErrors, test: func(t *testing.T, s *site) {
			basic(s.stranger(), "alice", right).Want(200)
			noGuessArrives(t, s)
		}},
		scenario{name: "an error route would proxy a guess in a header", config: closed("username none", "success status 302") + proxiedErrors, test: ownAnswer},
		scenario{name: "an error route would proxy an API call", config: closed("count all") + proxiedErrors, test: ownAnswer},
		scenario{
			name:   "a throttle in an error route",
			config: throttle("", "success status 207") + "reverse_proxy 127.0.0.1:{$PORT_CLOSED}\nhandle_errors 502 {\n" + throttle("", "success status 207") + proxy + "}",
			test: func(_ *testing.T, s *site) {
				c := s.stranger()
				for range 5 {
					basic(c, "alice", wrong).Want(401)
				}
				basic(c, "alice", right).Want(429)
				s.wantSeen(5)
			},
		},
		scenario{name: "a refusal in an error route", config: "error 404\nhandle_errors {\n" + closed(form) + "}", test: ownAnswer},
		scenario{
			name:   "remaining",
			config: throttle("/*", form) + "reverse_proxy {$UPSTREAM} {\nheader_up X-Left {http.authguard.remaining}\n}",
			test: func(t *testing.T, s *site) {
				c := s.stranger()
				for _, want := range []string{"4", "3", "2", "1", "0"} {
					guess(t, c, "alice", 1)
					same(t, "the placeholder", s.last().header.Get("X-Left"), want)
				}
			},
		},
		scenario{name: "before the body is asked for", config: closed(), test: func(t *testing.T, s *site) {
			wantStatuses(t, rig.Parallel(3, func(int) rig.Response {
				return s.stranger().Basic("alice", right).With("Expect", "100-continue").Send(http.MethodPut, "/file", "", "text")
			}), map[int]int{429: 3})
			s.wantSeen(0)
		}},
	)
}
