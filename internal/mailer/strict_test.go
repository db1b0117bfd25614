package mailer

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/mailer/mailtest"
)

func TestHelloIsAFullNameOrAnAddress(t *testing.T) {
	for _, c := range []struct{ hostname, local, want string }{
		{"Web1.example.com.", "192.0.2.1:1", "web1.example.com"},
		{"web1", "192.0.2.1:1", "[192.0.2.1]"},
		{"", "[::ffff:192.0.2.1]:1", "[192.0.2.1]"},
		{"my_box.lan", "[fe80::1%eth0]:1", "[IPv6:fe80::1]"},
		{"10.0.0.1", "192.0.2.1:1", "[192.0.2.1]"},
	} {
		if got := helloName(c.hostname, net.TCPAddrFromAddrPort(netip.MustParseAddrPort(c.local))); got != c.want {
			t.Errorf("%q gave %q, want %q", c.hostname, got, c.want)
		}
	}
}

func TestAddressesBeyondASCII(t *testing.T) {
	plain, modern := mailtest.Start(t, mailtest.Options{}), mailtest.Start(t, mailtest.Options{UTF8: true})
	m, err := New(plain.URL(), "login@bücher.example")
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(m.Send(t.Context(), Message{To: "alice@Bücher.example"}), newMailer(t, modern.URL()).Send(t.Context(), Message{To: "josé@example.com"})); err != nil {
		t.Fatal(err)
	}
	const domain = "@xn--bcher-kva.example"
	if got := plain.Messages()[0]; got.To != "alice"+domain || got.From != "login"+domain || got.Header.Get("To") != "<alice"+domain+">" {
		t.Errorf("got %+v", got)
	}
	if got := modern.Messages()[0].To; got != "josé@example.com" {
		t.Errorf("sent to %q", got)
	}
	if err := m.Send(t.Context(), Message{To: "josé@example.com"}); !errors.Is(err, errNoUTF8) || len(plain.Messages()) != 1 {
		t.Errorf("without SMTPUTF8: %v", err)
	}
}

func TestARefusalGivesItsCodeButNotTheRecipient(t *testing.T) {
	server := mailtest.Start(t, mailtest.Options{})
	m := newMailer(t, server.URL())
	server.Refuse(550, 451)
	for _, code := range []string{"550 5.", "451 4."} {
		err := m.Send(t.Context(), hello())
		wantError(t, err, code)
		if strings.Contains(err.Error(), "alice") || permanent(err) != (code[0] == '5') {
			t.Errorf("%v, permanent: %v", err, permanent(err))
		}
	}
}

func TestANoticeOutlivesA451(t *testing.T) {
	server := mailtest.Start(t, mailtest.Options{})
	m := newMailer(t, server.URL())
	server.Refuse(451)
	m.Notify(hello(), func(err error) { wantError(t, err, "trying again in 2s") })
	server.Wait(1)
}

func TestRetriesBackOffAndEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start, tries := time.Now(), map[string][]time.Duration{}
		q := newNoticeQueue(func(_ context.Context, msg Message) error {
			tries[msg.To] = append(tries[msg.To], time.Since(start))
			if msg.To == "unknown" {
				return &sendFault{code: 550}
			}
			return errors.New("away")
		})
		push := func(to string) { q.push(notice{msg: Message{To: to}, failed: func(error) {}}) }
		push("away")
		time.Sleep(time.Minute)
		push("unknown")
		time.Sleep(24*time.Hour - time.Minute)
		push("late")
		time.Sleep(time.Second)
		q.flush()
		if len(tries["away"]) != len(retryDelays)+1 || tries["away"][2] != 17*time.Second ||
			!slices.Equal(tries["unknown"], []time.Duration{time.Minute}) ||
			!slices.Equal(tries["late"], []time.Duration{24 * time.Hour, 24*time.Hour + time.Second}) {
			t.Errorf("tried at %v", tries)
		}
	})
}
