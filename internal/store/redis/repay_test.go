package redis

import (
	"bytes"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

func TestALongDebtIsSentInPieces(t *testing.T) {
	for failures, credentials := range map[int]bool{2*repayEvents + 1: false, 300: true} {
		server := redistest.Start(t)
		url, trips := tap(t, server)
		in, a := connect(t, Config{URL: url}), from(policy(limit("ip", failures)), "", 1)
		during(server, func() {
			for i := range uint32(failures) {
				if credentials {
					a.Credential = i + 1
				}
				in.fail(1, a)
			}
		}, in)
		in.repaid()
		same(t, "sent in several pieces", trips.Load() > 1, true)
		same(t, "failures on the server", in.failuresOnServer(), failures)
		same(t, "reason", in.look(a).Reason, limiter.Limited)
	}
}

func TestBatchesLoseNoLock(t *testing.T) {
	for failures, names := range map[int]int{20: 400, repayEvents + 1: 1} {
		server, p := redistest.Start(t), policy(lockout(failures, limiter.Forever))
		in, now := clocked(t, server)
		during(server, func() {
			for i := range names {
				in.fail(failures, from(p, fmt.Sprint("user", i), 1))
			}
			now.Add((2 * time.Hour).Milliseconds())
		}, in)
		in.repaid()
		for i := range names {
			same(t, "reason", in.look(from(p, fmt.Sprint("user", i), 1)).Reason, limiter.Locked)
		}
	}
}

func TestAFailureThatIsSentAgainCountsOnce(t *testing.T) {
	t.Parallel()
	server, a := redistest.Start(t), from(policy(lockout(5, limiter.Forever)), "alice", 1)
	var sends atomic.Int32
	in := connect(t, Config{URL: relay(t, server, func(sent []byte) bool {
		return bytes.Contains(sent, []byte("from:")) && sends.Add(1) <= 3
	})})
	during(server, func() { in.fail(2, a) }, in)
	in.repaid()
	same(t, "sent again after each lost answer", sends.Load() > 3, true)
	same(t, "failures on the server", in.failuresOnServer(), 2)
	same(t, "guesses", in.guesses(a), 3)
}

func TestABacklogGetsThroughASlowLink(t *testing.T) {
	t.Parallel()
	server, p := redistest.Start(t), policy(lockout(5, limiter.Forever))
	perByte := 3 * timeout / 2 / time.Duration(repayKeys*len(newScripts().repay)) // too slow for a full batch
	in := connect(t, Config{URL: relay(t, server, func(sent []byte) bool {
		time.Sleep(time.Duration(len(sent)) * perByte)
		return false
	})})
	during(server, func() {
		for i := range repayKeys {
			in.fail(1, from(p, fmt.Sprint("user", i), 1))
		}
	}, in)
	in.repaid()
	same(t, "failures on the server", in.failuresOnServer(), repayKeys)
}

func TestCloseSendsTheBacklogOrTellsOfItsLoss(t *testing.T) {
	t.Parallel()
	const names = 2000
	server, p := redistest.Start(t), policy(lockout(5, time.Hour))
	early, late := connect(t, Config{URL: server.URL()}), connect(t, Config{URL: server.URL()})
	during(server, func() {
		early.nudge()
		early.becomes(store.ErrUnavailable)
		early.fail(1, from(p, "alice", 1))
		must(t, early.Close())
		for i := range names {
			late.fail(1, from(p, fmt.Sprint("user", i), 1))
		}
	}, late)
	must(t, late.Close())
	same(t, "warnings of a Close in the outage", early.warnedOf("are lost (counts: 1)"), 1)
	same(t, "warnings of a Close after it", late.warnedOf("are lost"), 0)
	same(t, "failures on the server", connect(t, Config{URL: server.URL()}).failuresOnServer(), names)
}
