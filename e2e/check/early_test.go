package check_test

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// deaf hears nothing once it is told to, so that no handshake of its can finish.
type deaf struct {
	net.PacketConn
	on atomic.Bool
}

func (d *deaf) ReadFrom(p []byte) (int, net.Addr, error) {
	for {
		if n, from, err := d.PacketConn.ReadFrom(p); err != nil || !d.on.Load() {
			return n, from, err
		}
	}
}

func TestEarlyDataIsTurnedAway(t *testing.T) {
	t.Parallel()
	caddy := rig.Start(t, "{\nauto_https disable_redirects\n}\nhttps://localhost:{$PORT} {\n"+expand("a",
		"tls internal; log; auth_throttle /throttle REALM; "+password+"mfa_gate /gate* REALM; respond in; handle_errors 425 {; respond in 200; }")+"\n}")
	address, err := net.ResolveUDPAddr("udp", "127.0.0.1:"+caddy.Var("PORT"))
	rig.Must(t, err)

	for path, password := range map[string]string{"/throttle": "wrong", "/gate": right} {
		socket, err := net.ListenPacket("udp", "127.0.0.1:0")
		rig.Must(t, err)
		conn, tickets := &deaf{PacketConn: socket}, tls.NewLRUClientSessionCache(1)
		udp := &quic.Transport{Conn: conn}
		get := func(ctx context.Context, method, path string) error {
			transport := &http3.Transport{
				TLSClientConfig: &tls.Config{InsecureSkipVerify: true, ClientSessionCache: tickets},
				Dial: func(ctx context.Context, _ string, t *tls.Config, q *quic.Config) (*quic.Conn, error) {
					return udp.DialEarly(ctx, address, t, q)
				},
			}
			defer func() { _ = transport.Close() }()
			r, _ := http.NewRequestWithContext(ctx, method, "https://localhost"+path, nil)
			r.SetBasicAuth("alice", password)
			answer, err := transport.RoundTrip(r)
			if err == nil {
				err = answer.Body.Close()
			}
			return err
		}
		// On a slow machine the server may give up on the handshake first, so each round starts over.
		rig.Eventually(t, "a 425 for early data at "+path, func() bool {
			conn.on.Store(false)
			if get(t.Context(), http.MethodGet, "/") != nil {
				return false
			}
			conn.on.Store(true)
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			_ = get(ctx, http3.MethodGet0RTT, path) // the answer is never heard
			return slices.ContainsFunc(caddy.Log("handled request", "status", "425"), func(line rig.Fields) bool {
				return strings.Contains(line.Get("request"), path)
			})
		})
		_, _ = udp.Close(), socket.Close()
	}
	if lines := caddy.Log("login_failed"); len(lines) > 0 {
		t.Errorf("early data was counted: %v", lines)
	}
}
