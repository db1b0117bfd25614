// Package mailer sends short plain-text mails through one SMTP server, within
// bounds on time and concurrency so that a slow server holds up nothing else.
package mailer

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/mail"
	"os"
	"slices"
	"time"

	gomail "github.com/wneessen/go-mail"
)

const (
	sendTimeout = 10 * time.Second
	quitTimeout = time.Second
	maxSends    = 16
)

var errBusy = errors.New("smtp: too many mails are being sent at once")

// Mailer is safe for concurrent use.
type Mailer struct {
	server  server
	from    *mail.Address
	timeout time.Duration
	places  chan struct{}
	notices *noticeQueue
}

// New checks the settings without touching the network. rawURL is
// smtps://[user:password@]host[:port][?ca_file=path], or the same with smtp://,
// which requires STARTTLS unless the host is loopback.
func New(rawURL, from string) (*Mailer, error) {
	server, err := parseServer(rawURL)
	if err != nil {
		return nil, fmt.Errorf("smtp: %w", err)
	}
	sender, err := parseSender(from)
	if err != nil {
		return nil, fmt.Errorf("smtp: %w", err)
	}
	m := &Mailer{server: server, from: sender, timeout: sendTimeout, places: make(chan struct{}, maxSends)}
	m.notices = newNoticeQueue(m.deliver)
	return m, nil
}

// Send delivers msg over a connection of its own, within 10 seconds. With 16
// mails under way it fails at once.
func (m *Mailer) Send(ctx context.Context, msg Message) error {
	select {
	case m.places <- struct{}{}:
		defer func() { <-m.places }()
		return m.deliver(ctx, msg)
	default:
		return errBusy
	}
}

// Notify sends msg in the background, and tries again for some hours unless the
// server refuses it for good. Each try that fails calls failed, which may be
// nil; when the queue is full, it does so before it returns.
func (m *Mailer) Notify(msg Message, failed func(error)) {
	if failed == nil {
		failed = func(error) {}
	}
	m.notices.push(notice{msg: msg, failed: failed})
}

// Close gives queued notices one short try, fails the rest and leaves no
// goroutine. Requests outlive a reload, so Send and Notify still work afterwards.
func (m *Mailer) Close() {
	m.notices.flush()
}

func (m *Mailer) deliver(ctx context.Context, msg Message) error {
	out, err := compose(m.from, msg)
	if err != nil {
		return fmt.Errorf("smtp: %w", err)
	}
	ctx, cancel := context.WithTimeoutCause(ctx, m.timeout,
		fmt.Errorf("no answer within %s: %w", m.timeout, context.DeadlineExceeded))
	defer cancel()
	if err := m.exchange(ctx, out); err != nil {
		if ctx.Err() != nil {
			err = context.Cause(ctx)
		}
		return fmt.Errorf("smtp: sending through %s: %w", m.server.address(), err)
	}
	return nil
}

// exchange talks to the server until it is done or ctx ends.
func (m *Mailer) exchange(ctx context.Context, out *gomail.Msg) error {
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", m.server.address())
	if err != nil {
		return err
	}
	// The library renews its deadline at each step and leaves the connection
	// open after some errors, so the connection's life is tied to ctx instead.
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	client, err := gomail.NewClient(m.server.host, m.options(conn)...)
	if err != nil {
		return err
	}
	session, err := client.DialToSMTPClientWithContext(ctx)
	if err != nil {
		return err
	}
	offersUTF8, _ := session.Extension("SMTPUTF8")
	needsUTF8 := func(a *mail.Address) bool { return !isASCII(a.Address) }
	if !offersUTF8 && (needsUTF8(m.from) || slices.ContainsFunc(out.GetTo(), needsUTF8)) {
		return errNoUTF8
	}
	if err := client.SendWithSMTPClient(session, out); err != nil {
		return withoutRecipient(err)
	}
	// The mail is accepted, however the goodbye goes.
	defer time.AfterFunc(quitTimeout, hangUp).Stop()
	_ = client.CloseWithSMTPClient(session)
	return nil
}

func (m *Mailer) options(conn net.Conn) []gomail.Option {
	s := &m.server
	hostname, _ := os.Hostname() // without one, the address serves
	dial := func(context.Context, string, string) (net.Conn, error) {
		if s.implicitTLS {
			return tls.Client(conn, s.tls), nil
		}
		return conn, nil
	}
	options := []gomail.Option{
		gomail.WithPort(s.port), gomail.WithTLSConfig(s.tls), gomail.WithDialContextFunc(dial),
		gomail.WithHELO(helloName(hostname, conn.LocalAddr())),
		gomail.WithTimeout(2 * m.timeout), gomail.WithoutNoop(), gomail.WithoutRset(),
	}
	switch {
	case s.implicitTLS:
		options = append(options, gomail.WithSSL())
	case s.allowPlain:
		options = append(options, gomail.WithTLSPolicy(gomail.TLSOpportunistic))
	default:
		options = append(options, gomail.WithTLSPolicy(gomail.TLSMandatory))
	}
	if s.user != "" {
		// Servers often list challenge mechanisms that their password store cannot serve.
		preferred := gomail.WithOpportunisticSMTPAuth(gomail.SMTPAuthPlain, gomail.SMTPAuthLogin)
		if s.allowPlain {
			preferred = gomail.WithOpportunisticSMTPAuth(gomail.SMTPAuthPlainNoEnc, gomail.SMTPAuthLoginNoEnc)
		}
		options = append(options, gomail.WithUsername(s.user), gomail.WithPassword(s.password), preferred)
	}
	return options
}
