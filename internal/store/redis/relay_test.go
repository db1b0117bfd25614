package redis

import (
	"bytes"
	"net"
	"sync/atomic"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
)

// relay stands before a server and shows sees all that is sent to it. If
// that says so, the server's next answer is lost, with the connection.
func relay(t *testing.T, server *redistest.Server, sees func(sent []byte) (lose bool)) (url string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	pipe := func(to, from net.Conn, passes func([]byte) bool) {
		defer func() { _ = to.Close() }()
		for buf := make([]byte, 64<<10); ; {
			n, err := from.Read(buf)
			if err != nil || !passes(buf[:n]) {
				return
			}
			_, _ = to.Write(buf[:n])
		}
	}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			upstream, err := net.Dial("tcp", server.Addr())
			if err != nil {
				_ = client.Close()
				continue
			}
			var lost atomic.Bool
			go pipe(client, upstream, func([]byte) bool { return !lost.Load() })
			go pipe(upstream, client, func(sent []byte) bool {
				lost.CompareAndSwap(false, sees(sent))
				return true
			})
		}
	}()
	return "redis://" + listener.Addr().String()
}

// tap counts the round trips that name an account or a count.
func tap(t *testing.T, server *redistest.Server) (url string, trips *atomic.Int32) {
	trips = new(atomic.Int32)
	return relay(t, server, func(sent []byte) bool {
		if bytes.Contains(sent, []byte("}:a:")) || bytes.Contains(sent, []byte("}:c:")) {
			trips.Add(1)
		}
		return false
	}), trips
}
