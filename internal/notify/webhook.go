package notify

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"
)

const postTimeout = 10 * time.Second

// A format is the kind of body that a service takes.
type format int

const (
	plain format = iota // as ntfy takes it
	slack
	discord
)

// formatOf goes by the path, so that it also knows the services that copy Slack's webhooks.
func formatOf(u *url.URL) format {
	switch path := u.Path; {
	case strings.HasPrefix(path, "/api/") && strings.Contains(path, "/webhooks/") && !strings.HasSuffix(path, "/slack"):
		return discord
	case strings.HasPrefix(path, "/services/"), strings.Contains(path, "/hooks/"), strings.Contains(path, "/webhooks/"), u.Hostname() == "hooks.slack.com":
		return slack
	default:
		return plain
	}
}

type slackMessage struct {
	Text        string `json:"text"`
	UnfurlLinks bool   `json:"unfurl_links"`
	UnfurlMedia bool   `json:"unfurl_media"`
}

type discordMessage struct {
	Content         string `json:"content"`
	Flags           int    `json:"flags"`
	AllowedMentions struct {
		Parse [0]string `json:"parse"`
	} `json:"allowed_mentions"`
}

func (f format) encode(text string) (body []byte, contentType string, err error) {
	const suppressEmbeds = 1 << 2
	switch f {
	case slack:
		body, err = json.Marshal(slackMessage{Text: text})
	case discord:
		body, err = json.Marshal(discordMessage{Content: text, Flags: suppressEmbeds})
	default:
		return []byte(text), "text/plain; charset=utf-8", nil
	}
	return body, "application/json", err
}

// webhook keeps its URL out of every error: whoever has it can post, and at ntfy also read.
type webhook struct {
	url    string
	format format
	client *http.Client
}

var errURL = errors.New("notify: the URL must start with https:// or http:// and name a host")

func newWebhook(rawURL string) (*webhook, error) {
	u, err := url.Parse(strings.TrimSpace(rawURL))
	if err != nil || u.Scheme != "https" && u.Scheme != "http" || u.Hostname() == "" {
		return nil, errURL
	}
	return &webhook{url: u.String(), format: formatOf(u), client: &http.Client{
		Timeout:   postTimeout,
		Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, DisableKeepAlives: true},
		// Most redirects turn a POST into a GET, which would succeed and deliver nothing.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}, nil
}

func (w *webhook) post(ctx context.Context, text string) error {
	body, contentType, err := w.format.encode(text)
	if err != nil {
		return err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, w.url, bytes.NewReader(body))
	if err != nil {
		return errURL
	}
	request.Header.Set("Content-Type", contentType)
	request.Header.Set("User-Agent", "caddy-authguard")
	answer, err := w.client.Do(request)
	if err != nil {
		return withoutURL(err)
	}
	_ = answer.Body.Close() // the status says all, and the body may repeat the URL
	if answer.StatusCode/100 == 2 {
		return nil
	}
	seconds, _ := strconv.ParseUint(answer.Header.Get("Retry-After"), 10, 16) // 0 unless it is a number
	return &refusal{status: answer.StatusCode, retryAfter: time.Duration(seconds) * time.Second}
}

// withoutURL words the cause anew, since those of net/http quote the URL or its host.
func withoutURL(err error) error {
	var (
		system      *os.SyscallError
		lookup      *net.DNSError
		certificate *tls.CertificateVerificationError
	)
	switch {
	case errors.As(err, &lookup):
		return errors.New("the webhook's host name could not be looked up")
	case errors.As(err, &certificate):
		return errors.New("the webhook's certificate is not valid for its host, or not trusted")
	case errors.As(err, &system):
		return fmt.Errorf("the webhook cannot be reached: %w", system)
	case errors.Is(err, context.Canceled), os.IsTimeout(err):
		return errors.New("the webhook did not answer in time")
	default:
		return errors.New("the webhook gave no valid answer; check the URL's scheme and port")
	}
}

// A refusal is an answer other than 2xx.
type refusal struct {
	status     int
	retryAfter time.Duration
}

func (r *refusal) Error() string {
	return fmt.Sprintf("the webhook answered %d %s", r.status, http.StatusText(r.status))
}

func (r *refusal) temporary() bool {
	return r.status >= 500 || r.status == http.StatusTooManyRequests || r.status == http.StatusRequestTimeout
}
