package notify

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/caddyauthguard/caddy-authguard/internal/audit"
)

// chat stands in for a webhook under the test's own clock. It gives its answers in turn, and then accepts.
type chat struct {
	*Notifier
	log *observer.ObservedLogs

	mu    sync.Mutex
	texts []string
	times []time.Duration
}

func newChat(answers ...error) *chat {
	core, lines := observer.New(zap.InfoLevel)
	c, start := &chat{log: lines}, time.Now()
	c.Notifier = &Notifier{logger: zap.New(core), closing: make(chan struct{}), post: func(_ context.Context, text string) error {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.texts, c.times = append(c.texts, text), append(c.times, time.Since(start))
		if len(c.texts) <= len(answers) {
			return answers[len(c.texts)-1]
		}
		return nil
	}}
	return c
}

func locked(user string) audit.Entry { return audit.Entry{Event: audit.Locked, User: user} }

func TestAFloodBecomesAFewSummaries(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newChat()
		const seconds = 3600
		for i := range seconds {
			c.Add(locked(fmt.Sprint("user", i)))
			c.Add(audit.Entry{Event: audit.LoginFailed})
			if i == 1000 {
				c.Add(audit.Entry{Event: audit.Enrolled, User: "carol"})
			}
			time.Sleep(time.Second)
		}
		c.Close()
		sum := 0
		for _, text := range c.texts {
			count := 1
			if _, after, ok := strings.Cut(text, "A lock began ("); ok {
				if _, err := fmt.Sscan(after, &count); err != nil {
					t.Fatal(err)
				}
			}
			sum += count
		}
		if sum != seconds || len(c.texts) > 15 || c.times[0] != 0 || !strings.Contains(strings.Join(c.texts, ""), "user `carol`") {
			t.Errorf("%d locks in %q at %v", sum, c.texts, c.times)
		}
	})
}

func TestATrickleIsFoldedToo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newChat()
		for range 360 {
			c.Add(locked("alice"))
			time.Sleep(10 * time.Second)
		}
		c.Close()
		if len(c.texts) > 15 {
			t.Errorf("sent at %v", c.times)
		}
	})
}

func TestRetriesLoseNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newChat(errors.New("away"), &refusal{status: 503}, &refusal{status: 429, retryAfter: time.Minute}, nil, &refusal{status: 404})
		c.Add(locked("alice"))
		time.Sleep(10 * time.Second)
		c.Add(locked("bob"))
		time.Sleep(time.Hour)
		c.Add(locked("carol"))
		time.Sleep(time.Hour)
		c.Close()
		const s = time.Second
		if !slices.Equal(c.times, []time.Duration{0, 2 * s, 6 * s, 66 * s, 3610 * s}) ||
			c.texts[3] != "authguard: A lock began (2 times).\n- user `alice`\n- user `bob`" ||
			c.log.Len() != 4 || c.log.FilterField(zap.Bool("will_retry", false)).Len() != 1 {
			t.Errorf("sent %q at %v, and logged %v", c.texts, c.times, c.log.All())
		}
	})
}

func TestASilentWebhookHoldsUpNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, start := newChat(), time.Now()
		c.post = func(ctx context.Context, _ string) error { <-ctx.Done(); return ctx.Err() }
		for range 1000 {
			c.Add(locked("alice"))
		}
		c.Close()
		if time.Since(start) != closeGrace || c.log.FilterField(zap.Int("events", 1000)).FilterField(zap.Bool("will_retry", false)).Len() != 1 {
			t.Errorf("closed after %v, and logged %v", time.Since(start), c.log.All())
		}
	})
}

func TestANameStaysText(t *testing.T) {
	for name, want := range map[string]string{
		"Zoë O'Neil":        "Zoë O'Neil",
		"@everyone":         "＠everyone",
		"<!channel> <@U1>":  "%3C%21channel%3E %3C＠U1%3E",
		"`[a](https://b.c)": "%60%5Ba%5D%28https:%2F%2Fb.c%29",
		"a\r\nTitle: b":     "a%0D%0ATitle: b",
		"a\u202e\xff":       "a%E2%80%AE%EF%BF%BD",
	} {
		if got := inert(name); got != want {
			t.Errorf("%q gave %q, want %q", name, got, want)
		}
	}
}

func TestEveryTopicFitsInOneMessage(t *testing.T) {
	long := strings.Repeat("😀", 64)
	var s summary
	for _, event := range []string{audit.StoreFailed, audit.AccountChanged, audit.Enrolled, audit.Locked, audit.LimitHammered, audit.LimitReached} {
		e := audit.Entry{Event: event, Reason: "reset", User: long, Host: long, Realm: long, ClientIP: "2001:db8::1", Until: time.Unix(0, 0)}
		topic, ok := topicOf(&e)
		if !ok {
			t.Fatalf("%s is not sent", event)
		}
		for range 10 {
			s[topic].add(e)
		}
	}
	if text := s.text(); len(text) > maxText || strings.Count(text, "(10 times)") != int(topics) || strings.Count(text, "\n- user") != int(topics)-1 {
		t.Errorf("%d bytes: %s", len(text), text)
	}
}

func TestEachServiceGetsItsForm(t *testing.T) {
	got := make(chan string, 1)
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		_, password, _ := r.BasicAuth()
		got <- fmt.Sprint(r.Method, " ", password, " ", r.Header.Get("Content-Type"), " ", string(body))
	}))
	defer server.Close()
	const forSlack = `application/json {"text":"hi","unfurl_links":false,"unfurl_media":false}`
	const forDiscord = `application/json {"content":"hi","flags":4,"allowed_mentions":{"parse":[]}}`
	for path, want := range map[string]string{
		"/alerts?priority=high": "text/plain; charset=utf-8 hi", "/services": "text/plain; charset=utf-8 hi",
		"/services/T1/B2/x": forSlack, "/hooks/x": forSlack, "/api/webhooks/1/x/slack": forSlack,
		"/api/webhooks/1/x": forDiscord, "/api/v10/webhooks/1/x?thread_id=2": forDiscord,
	} {
		hook, err := newWebhook(strings.Replace(server.URL, "//", "//:token@", 1) + path + "\n")
		if err == nil {
			err = hook.post(t.Context(), "hi")
		}
		if err != nil {
			t.Fatal(err)
		}
		if request := <-got; request != "POST token "+want {
			t.Errorf("%s got %s", path, request)
		}
	}
}

func TestErrorsNameTheCauseButNotTheURL(t *testing.T) {
	redirecting := httptest.NewServer(http.RedirectHandler("/hunter2", http.StatusFound))
	defer redirecting.Close()
	untrusted := httptest.NewUnstartedServer(http.NotFoundHandler())
	untrusted.Config.ErrorLog = log.New(io.Discard, "", 0)
	untrusted.StartTLS()
	defer untrusted.Close()
	for address, cause := range map[string]string{
		redirecting.URL: "302 Found", untrusted.URL: "certificate", strings.Replace(redirecting.URL, "http", "https", 1): "scheme",
		"ntfy://127.0.0.1": "must start with", "127.0.0.1": "must start with", "https://127.0.0.1:x": "must start with",
	} {
		hook, err := newWebhook(address + "/hunter2")
		if err == nil {
			err = hook.post(t.Context(), "hi")
		}
		if text := fmt.Sprint(err); !strings.Contains(text, cause) || strings.Contains(text, "hunter2") || strings.Contains(text, "127.") {
			t.Errorf("%s gave %q, want %q", address, text, cause)
		}
	}
	if err := withoutURL(&url.Error{Op: "Post", URL: "hunter2", Err: context.DeadlineExceeded}); err.Error() != "the webhook did not answer in time" {
		t.Errorf("got %v", err)
	}
}
