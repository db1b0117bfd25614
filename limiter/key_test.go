package limiter

import (
	"net/netip"
	"strings"
	"testing"
	"time"
)

func TestAddressesThatShareACount(t *testing.T) {
	for _, c := range []struct {
		first, second string
		prefix        int
		shared        bool
	}{
		{"2001:db8:0:1::1", "2001:db8:0:1:ffff::2", 64, true},
		{"2001:db8:0:1::1", "2001:db8:0:2::1", 64, false},
		{"2001:db8:0:1::1", "2001:db8:0:2::1", 48, true},
		{"2001:db8::1", "2001:db8::2", 128, false},
		{"fe80::1%eth0", "fe80::2%eth1", 64, true},
		{"::1", "::1", 64, true},
		{"0.0.0.0", "0.0.0.0", 64, true},
		{"192.0.2.1", "::ffff:192.0.2.1", 64, true},
		{"::ffff:192.0.2.1", "::ffff:192.0.2.2", 64, false},
		{"192.0.2.1", "192.0.2.2", 16, false},
	} {
		r := newRig(100, limit("ip", 1, time.Hour))
		r.policy.IPv6Prefix = c.prefix
		r.try(&Attempt{Policy: r.policy, Addr: netip.MustParseAddr(c.first)}, Failure)
		same(t, c.first+" and "+c.second, !r.try(&Attempt{Policy: r.policy, Addr: netip.MustParseAddr(c.second)}, Failure), c.shared)
	}
}

func TestNoAddressSkipsAddressRules(t *testing.T) {
	r := newRig(100, limit("ip", 0, time.Hour))
	same(t, "admitted", r.try(&Attempt{Policy: r.policy}, Failure), true)
	same(t, "keys", r.keys(), 0)
}

func TestLabelsAreCut(t *testing.T) {
	r := newRig(100, limit("user", 1, time.Hour), limit("ip", 1, time.Hour), limit("{token}", 1, time.Hour))
	a := r.attempt("X" + strings.Repeat("é", 500))
	a.Values = []string{2: "0123456789abcdefSECRET"}
	r.try(a, Failure)
	labels := map[string]string{}
	r.Each(0, Visitor{Count: func(rec Record) { labels[rec.Key.Scope.Value().Key] = rec.Label }})
	same(t, "user", labels["user"], "x"+strings.Repeat("é", 127)+"…")
	same(t, "value", labels["{token}"], "0123456789abcdef…")
	same(t, "address", labels["ip"], "")
}
