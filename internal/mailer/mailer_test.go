package mailer

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/mailer/mailtest"
)

const password = "hunter2/?#%@ é"

func hello() Message {
	return Message{To: "alice@example.com", Subject: "Código for Zoë", Body: "Your code is 1234 5678.\n.\nÀ bientôt = " + strings.Repeat("x", 100) + "\n"}
}

func withLogin(security mailtest.Security) mailtest.Options {
	return mailtest.Options{Security: security, User: "relay@example.com", Password: password}
}

func newMailer(t *testing.T, url string) *Mailer {
	t.Helper()
	m, err := New(url, "Sign-in <login@example.com>")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(m.Close)
	return m
}

func wantError(t *testing.T, err error, cause string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "hunter") {
		t.Errorf("error %v, want one with %q and without the password", err, cause)
	}
}

func TestSend(t *testing.T) {
	for name, options := range map[string]mailtest.Options{
		"plain":          {},
		"plain login":    withLogin(mailtest.Plain),
		"starttls":       {Security: mailtest.STARTTLS},
		"starttls login": withLogin(mailtest.STARTTLS),
		"tls":            {Security: mailtest.ImplicitTLS},
		"tls login":      withLogin(mailtest.ImplicitTLS),
	} {
		t.Run(name, func(t *testing.T) {
			server := mailtest.Start(t, options)
			if err := newMailer(t, server.URL()).Send(t.Context(), hello()); err != nil {
				t.Fatal(err)
			}
			got := server.Messages()[0]
			if (Message{got.To, got.Subject, got.Body}) != hello() || got.From != "login@example.com" ||
				got.TLS != (options.Security != mailtest.Plain) ||
				!strings.HasPrefix(got.Header.Get("Content-Type"), "text/plain") ||
				!strings.HasSuffix(got.Header.Get("Message-Id"), "@example.com>") {
				t.Errorf("received %+v", got)
			}
		})
	}
}

func TestWrongPassword(t *testing.T) {
	server := mailtest.Start(t, withLogin(mailtest.STARTTLS))
	m := newMailer(t, strings.Replace(server.URL(), "hunter2", "hunter3", 1))
	wantError(t, m.Send(t.Context(), hello()), "535")
}

func TestServerDown(t *testing.T) {
	server := mailtest.Start(t, mailtest.Options{})
	m := newMailer(t, server.URL())
	server.Stop()
	wantError(t, m.Send(t.Context(), hello()), "refused")
}

func TestRemoteServerMustOfferSTARTTLS(t *testing.T) {
	for security, works := range map[mailtest.Security]bool{mailtest.Plain: false, mailtest.STARTTLS: true} {
		m := newMailer(t, mailtest.Start(t, withLogin(security)).URL())
		m.server.allowPlain = false // as for any host but loopback
		if err := m.Send(t.Context(), hello()); !works {
			wantError(t, err, "does not support STARTTLS")
		} else if err != nil {
			t.Error(err)
		}
	}
}

func TestCertificates(t *testing.T) {
	address := func(security mailtest.Security) string {
		address, _, _ := strings.Cut(mailtest.Start(t, mailtest.Options{Security: security}).URL(), "?")
		return address
	}
	_, otherCA, _ := strings.Cut(mailtest.Start(t, mailtest.Options{Security: mailtest.STARTTLS}).URL(), "?")

	wantError(t, newMailer(t, address(mailtest.ImplicitTLS)).Send(t.Context(), hello()), "certificate")
	wantError(t, newMailer(t, address(mailtest.STARTTLS)+"?"+otherCA).Send(t.Context(), hello()), "certificate")
	if err := newMailer(t, address(mailtest.STARTTLS)).Send(t.Context(), hello()); err != nil {
		t.Errorf("a self-signed relay on loopback: %v", err)
	}
}

func TestStalledServer(t *testing.T) {
	stages := []mailtest.Stage{mailtest.Greeting, mailtest.Hello, mailtest.Auth, mailtest.Sender, mailtest.Recipient, mailtest.Data}
	for _, security := range []mailtest.Security{mailtest.STARTTLS, mailtest.ImplicitTLS} {
		for _, stage := range stages {
			t.Run(string(stage), func(t *testing.T) {
				server := mailtest.Start(t, withLogin(security))
				server.Stall(stage)
				m := newMailer(t, server.URL())
				ctx, cancel := context.WithCancel(t.Context())
				result := make(chan error, 1)
				go func() { result <- m.Send(ctx, hello()) }()
				server.WaitStalled(1)
				cancel()
				if err := <-result; !errors.Is(err, context.Canceled) {
					t.Errorf("after cancelling: %v", err)
				}

				m.timeout = 50 * time.Millisecond
				wantError(t, m.Send(t.Context(), hello()), "no answer within 50ms")
			})
		}
	}
}

func TestSendsAreBoundedApartFromNotices(t *testing.T) {
	server := mailtest.Start(t, mailtest.Options{})
	server.Stall(mailtest.Data)
	m := newMailer(t, server.URL())
	m.Notify(hello(), func(err error) { t.Error(err) })
	server.WaitStalled(1)
	results := make(chan error, maxSends)
	for range maxSends {
		go func() { results <- m.Send(t.Context(), hello()) }()
	}
	server.WaitStalled(maxSends + 1)
	if err := m.Send(t.Context(), hello()); !errors.Is(err, errBusy) {
		t.Errorf("one too many: %v", err)
	}
	server.Resume()
	for range maxSends {
		if err := <-results; err != nil {
			t.Error(err)
		}
	}
	if err := m.Send(t.Context(), hello()); err != nil {
		t.Errorf("once places are free: %v", err)
	}
	server.Wait(maxSends + 2)
}

func TestCloseSendsQueuedNotices(t *testing.T) {
	server := mailtest.Start(t, mailtest.Options{})
	m := newMailer(t, server.URL())
	m.notices.grace = time.Minute
	for range 5 {
		m.Notify(hello(), func(err error) { t.Error(err) })
	}
	m.Close()
	if got := len(server.Messages()); got != 5 {
		t.Errorf("%d of 5 notices sent", got)
	}
	m.Notify(hello(), nil)
	server.Wait(6)
}

func TestEveryLostNoticeIsReported(t *testing.T) {
	server := mailtest.Start(t, mailtest.Options{})
	server.Stall(mailtest.Greeting)
	m := newMailer(t, server.URL())
	m.notices.grace = time.Millisecond
	var full, closed atomic.Int32
	failed := func(err error) {
		if errors.Is(err, errQueueFull) {
			full.Add(1)
		} else if errors.Is(err, errClosed) {
			closed.Add(1)
		}
	}
	m.Notify(hello(), failed)
	server.WaitStalled(1)
	for range maxNotices + 3 {
		m.Notify(hello(), failed)
	}
	m.Close()
	if full.Load() != 3 || closed.Load() != maxNotices+1 {
		t.Errorf("%d refused and %d abandoned, want 3 and %d", full.Load(), closed.Load(), maxNotices+1)
	}
}

func TestNoHeaderCanBeAdded(t *testing.T) {
	server := mailtest.Start(t, mailtest.Options{})
	m := newMailer(t, server.URL())
	wantError(t, m.Send(t.Context(), Message{To: "a@example.com\r\nBcc: b@example.com"}), "recipient")
	for i, subject := range []string{
		"Hi\r\nBcc: b@example.com", "Hi\nBcc: b@example.com\n\nbody", "é\rBcc: b", "Hi\u2028Bcc: b\x00", strings.Repeat("x", 5000) + "\nBcc: b",
	} {
		if err := m.Send(t.Context(), Message{To: "a@example.com", Subject: subject, Body: "text\n"}); err != nil {
			t.Fatal(err)
		}
		got := server.Messages()[i]
		if got.Header.Get("Bcc") != "" || got.To != "a@example.com" || got.Body != "text\n" || strings.ContainsAny(got.Subject, "\r\n") {
			t.Errorf("subject %q gave %+v", subject, got)
		}
	}
}

func TestValidAddress(t *testing.T) {
	longest := strings.Repeat("a", 242) + "@example.com"
	for _, s := range []string{"a@example.com", "o'neil+x@mail.example.com", "josé@example.com", "root@localhost", longest} {
		if !ValidAddress(s) {
			t.Errorf("refused %q", s)
		}
	}
	for _, s := range []string{
		"", "alice", "@example.com", "a@", "A <a@example.com>", "<a@example.com>", "a@example.com(A)", " a@example.com",
		"a@example.com,b@example.com", "g:a@example.com;", "a@example.com\n", "a\u0085@example.com", "a\u202e@example.com",
		"a\xff@example.com", `"a>b"@example.com`, "a" + longest,
	} {
		if ValidAddress(s) {
			t.Errorf("accepted %q", s)
		}
	}
}

func TestSettings(t *testing.T) {
	for url, want := range map[string]struct {
		port       int
		allowPlain bool
	}{
		"smtps://mail.example.com":     {465, false},
		"smtps://localhost":            {465, false},
		"smtp://mail.example.com/":     {587, false},
		"smtp://localhost.example.com": {587, false},
		"smtp://192.0.2.1:25":          {25, false},
		"smtp://localhost:25":          {25, true},
		"SMTP://[::1]":                 {587, true},
	} {
		s, err := parseServer(url)
		if err != nil || s.port != want.port || s.allowPlain != want.allowPlain || s.tls.InsecureSkipVerify != want.allowPlain {
			t.Errorf("%s gave %+v, %v", url, s, err)
		}
	}
}

func TestBadSettings(t *testing.T) {
	for url, cause := range map[string]string{
		"":                                    "malformed",
		"u:hunter2@localhost":                 "malformed",
		"smtp://u:hunter2%zz@localhost":       "percent-encoded",
		"smtp://u:hunter2/x@localhost":        "percent-encoded",
		"smtp://u:12/hunter2@localhost":       "percent-encoded",
		"smtp://u:12#hunter2@localhost":       "percent-encoded",
		"smtp://u:12?hunter2@localhost":       "percent-encode",
		"http://u:hunter2@localhost":          "scheme",
		"smtp://hunter2@localhost":            "both a user and a password",
		"smtp://u:hunter2@localhost:70000":    "port",
		"smtp://localhost?password=hunter2":   "only option",
		"smtp://localhost?ca_file=absent.pem": "absent.pem",
		"smtp://localhost?ca_file=mailer.go":  "no PEM certificate",
	} {
		_, err := New(url, "login@example.com")
		wantError(t, err, cause)
	}
	for _, from := range []string{"", "login", "a@example.com\r\nBcc: b@example.com", "smtp://u:hunter2@localhost"} {
		_, err := New("smtp://localhost", from)
		wantError(t, err, "sender")
	}
}
