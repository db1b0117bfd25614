package redis

import (
	"net/netip"
	"strconv"
	"testing"
	"time"
	"unique"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

func TestAChangeThatOvertakesAReadIsNotCached(t *testing.T) {
	c := newCache()
	_, err := c.get("key", time.Hour, func() (cached, error) {
		c.drop("key")
		return cached{}, nil
	})
	must(t, err)
	same(t, "cached", c.peek([]byte("key"), c.clock()), nil)
}

func TestCacheIsBounded(t *testing.T) {
	const size = 100 << 10
	c, kept := newCache(), 0
	for i := range 2000 {
		_, err := c.get(strconv.Itoa(i), time.Hour, func() (cached, error) { return cached{bytes: size}, nil })
		must(t, err)
	}
	for i := range 2000 {
		if c.peek([]byte(strconv.Itoa(i)), c.clock()) != nil {
			kept++
		}
	}
	same(t, strconv.Itoa(kept)+" entries are within the bound", kept > 0 && kept*size <= cacheBytes, true)
}

func TestKeyNamesAreReversible(t *testing.T) {
	n := names{prefix: "a:"}
	for _, where := range []limiter.Where{{}, {7}, netip.MustParseAddr("192.0.2.1").As16(), netip.MustParseAddr("2001:db8::").As16()} {
		key := limiter.Key{Who: 1<<64 - 1, Where: where, Scope: unique.Make(limiter.Scope{
			Realm: "r}:c:%41", Action: "log:in", Key: "{http.request.header.X+Y}", Copy: limiter.TrustedDevice,
		})}
		name := string(n.count(nil, key))
		back, ok := n.parseCount(name)
		same(t, name, ok && back == key, true)
		_, ok = n.parseCount(string(n.account(nil, id(name))))
		same(t, "an account named like a count is one", ok, false)
	}
}
