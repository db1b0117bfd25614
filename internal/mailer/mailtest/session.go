package mailtest

import (
	"io"
	"mime"
	"mime/quotedprintable"
	"net/mail"
	"strings"

	"github.com/emersion/go-sasl"
	"github.com/emersion/go-smtp"
)

type session struct {
	server   *Server
	conn     *smtp.Conn
	loggedIn bool
	from     string
	to       []string
}

func (s *Server) newSession(conn *smtp.Conn) (smtp.Session, error) {
	s.reach(Hello)
	if !strings.ContainsAny(conn.Hostname(), ".[") {
		return nil, &smtp.SMTPError{Code: 504, Message: "need a fully qualified host name"}
	}
	return &session{server: s, conn: conn}, nil
}

func (s *session) AuthMechanisms() []string { return []string{sasl.Plain} }

func (s *session) Auth(string) (sasl.Server, error) {
	s.server.reach(Auth)
	return sasl.NewPlainServer(func(_, user, password string) error {
		if s.loggedIn = user == s.server.options.User && password == s.server.options.Password; !s.loggedIn {
			return smtp.ErrAuthFailed
		}
		return nil
	}), nil
}

func (s *session) Mail(from string, _ *smtp.MailOptions) error {
	s.server.reach(Sender)
	if s.server.options.User != "" && !s.loggedIn {
		return smtp.ErrAuthRequired
	}
	s.from = from
	return nil
}

func (s *session) Rcpt(to string, _ *smtp.RcptOptions) error {
	s.server.reach(Recipient)
	if err := s.server.refusal(to); err != nil {
		return err
	}
	s.to = append(s.to, to)
	return nil
}

func (s *session) Data(r io.Reader) error {
	s.server.reach(Data)
	parsed, err := mail.ReadMessage(r)
	if err != nil {
		return err
	}
	subject, err := new(mime.WordDecoder).DecodeHeader(parsed.Header.Get("Subject"))
	if err != nil {
		return err
	}
	if parsed.Header.Get("Content-Transfer-Encoding") == "quoted-printable" {
		parsed.Body = quotedprintable.NewReader(parsed.Body)
	}
	body, err := io.ReadAll(parsed.Body)
	if err != nil {
		return err
	}
	_, secure := s.conn.TLSConnectionState()

	s.server.mu.Lock()
	defer s.server.mu.Unlock()
	s.server.messages = append(s.server.messages, Message{
		From: s.from, To: strings.Join(s.to, ","), Header: parsed.Header, TLS: secure,
		Subject: subject, Body: strings.ReplaceAll(string(body), "\r\n", "\n"),
	})
	return nil
}

func (s *session) Reset() { s.from, s.to = "", nil }

func (s *session) Logout() error { return nil }
