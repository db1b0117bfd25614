// Package mailtest runs a real SMTP server on loopback for tests. Like a strict
// one, it refuses a bare host name in EHLO.
package mailtest

import (
	"crypto/tls"
	"io"
	"log"
	"net"
	"net/mail"
	"net/url"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/emersion/go-smtp"
)

const patience = 20 * time.Second

// Security is the kind of TLS that a Server offers.
type Security int

// The kinds of Security.
const (
	Plain Security = iota
	STARTTLS
	ImplicitTLS
)

// Stage is a point in the exchange at which a Server can stall.
type Stage string

// The stages, in order. With ImplicitTLS, Greeting comes before the handshake.
const (
	Greeting  Stage = "greeting"
	Hello     Stage = "hello"
	Auth      Stage = "auth"
	Sender    Stage = "sender"
	Recipient Stage = "recipient"
	Data      Stage = "data"
)

// Options configures a Server. The zero value is plain text with no login.
type Options struct {
	Security       Security
	User, Password string // required of clients when User is set
	UTF8           bool   // offer SMTPUTF8
}

// Message is a mail as received, with its subject and body decoded and LF line ends.
type Message struct {
	From, To      string // from the envelope; several recipients are joined by commas
	Subject, Body string
	Header        mail.Header
	TLS           bool
}

// Server collects the mails that it is sent.
type Server struct {
	t       testing.TB
	options Options
	smtp    *smtp.Server
	socket  net.Listener
	caFile  string
	serving sync.WaitGroup

	mu       sync.Mutex
	messages []Message
	refusals []int
	stallAt  Stage
	stalled  int
	resume   chan struct{}
}

// Start runs a Server until the test ends.
func Start(t testing.TB, options Options) *Server {
	t.Helper()
	socket, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	s := &Server{t: t, options: options, socket: socket, resume: make(chan struct{})}
	s.smtp = smtp.NewServer(smtp.BackendFunc(s.newSession))
	s.smtp.Domain = "localhost"
	s.smtp.AllowInsecureAuth = options.Security == Plain
	s.smtp.EnableSMTPUTF8 = options.UTF8
	s.smtp.ErrorLog = log.New(io.Discard, "", 0)
	t.Cleanup(s.Stop)

	var listener net.Listener = stallingListener{socket, s}
	switch options.Security {
	case STARTTLS:
		s.smtp.TLSConfig, s.caFile = selfSigned(t)
	case ImplicitTLS:
		var config *tls.Config
		config, s.caFile = selfSigned(t)
		listener = tls.NewListener(listener, config)
	}
	s.serving.Go(func() { _ = s.smtp.Serve(listener) }) // ends with an error when Stop closes the socket
	return s
}

// URL is the value of the smtp option for this server, with its login and certificate.
func (s *Server) URL() string {
	u := url.URL{Scheme: "smtp", Host: s.socket.Addr().String()}
	if s.options.Security == ImplicitTLS {
		u.Scheme = "smtps"
	}
	if s.options.User != "" {
		u.User = url.UserPassword(s.options.User, s.options.Password)
	}
	if s.caFile != "" {
		u.RawQuery = url.Values{"ca_file": {s.caFile}}.Encode()
	}
	return u.String()
}

// Messages returns the mails received so far.
func (s *Server) Messages() []Message {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.messages)
}

// Wait returns the mails once there are at least n, or fails the test.
func (s *Server) Wait(n int) []Message {
	s.t.Helper()
	s.await("mails", n, func() int { return len(s.messages) })
	return s.Messages()
}

// WaitStalled returns once n connections are stalled, or fails the test.
func (s *Server) WaitStalled(n int) {
	s.t.Helper()
	s.await("stalled connections", n, func() int { return s.stalled })
}

func (s *Server) await(what string, want int, count func() int) {
	s.t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(2 * time.Millisecond) {
		s.mu.Lock()
		got := count()
		s.mu.Unlock()
		if got >= want {
			return
		}
		if time.Now().After(deadline) {
			s.t.Fatalf("the mail server has %d %s, want %d", got, what, want)
		}
	}
}

// Refuse makes the server answer the next recipients with these codes, one each.
func (s *Server) Refuse(codes ...int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.refusals = codes
}

func (s *Server) refusal(recipient string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.refusals) == 0 {
		return nil
	}
	code := s.refusals[0]
	s.refusals = s.refusals[1:]
	return &smtp.SMTPError{Code: code, Message: "<" + recipient + ">: not accepted"}
}

// Stall makes the server fall silent at a stage, until Resume.
func (s *Server) Stall(at Stage) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stallAt = at
}

// Resume lets stalled connections go on.
func (s *Server) Resume() {
	s.mu.Lock()
	defer s.mu.Unlock()
	close(s.resume)
	s.stallAt, s.stalled, s.resume = "", 0, make(chan struct{})
}

// Stop takes the server down, so that connections are refused.
func (s *Server) Stop() {
	s.Resume()
	_ = s.socket.Close() // stopping twice is fine
	s.serving.Wait()
	_ = s.smtp.Close()
}

func (s *Server) reach(stage Stage) {
	s.mu.Lock()
	stall, resume := s.stallAt == stage, s.resume
	if stall {
		s.stalled++
	}
	s.mu.Unlock()
	if stall {
		<-resume
	}
}

type stallingListener struct {
	net.Listener
	server *Server
}

func (l stallingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return &stallingConn{Conn: conn, server: l.server}, nil
}

// stallingConn holds back the server's first bytes.
type stallingConn struct {
	net.Conn
	server *Server
	first  sync.Once
}

func (c *stallingConn) Write(p []byte) (int, error) {
	c.first.Do(func() { c.server.reach(Greeting) })
	return c.Conn.Write(p)
}
