package redis

import (
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"unique"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// keyRoom is enough for nearly every key, so that building one stays on the stack.
const keyRoom = 192

// names is the layout of the keys. After the prefix:
//
//	meta                                             the store's own record
//	pulse, {realm}:pulse                             written by the health check
//	{realm}:marker                                   there once the realm has had an account
//	{realm}:roster                                   the names of its accounts
//	{realm}:a:<name>                                 an account
//	{realm}:c:<action>:<key>:<copy>:<who>:<address>  a count
//	t:<who>:<spelling>                               trust; in a Cluster, under {realm}: too
type names struct {
	prefix  string
	cluster bool
}

func (n names) meta() string { return n.prefix + "meta" }

func (n names) inRealm(buf []byte, realm, kind string) []byte {
	buf = appendEscaped(append(append(buf, n.prefix...), '{'), realm)
	return append(append(buf, "}:"...), kind...)
}

func (n names) marker(realm string) string { return string(n.inRealm(nil, realm, "marker")) }

func (n names) roster(realm string) string { return string(n.inRealm(nil, realm, "roster")) }

func (n names) pulse(realm string) string {
	if realm == "" {
		return n.prefix + "pulse"
	}
	return string(n.inRealm(nil, realm, "pulse"))
}

func (n names) account(buf []byte, id account.ID) []byte {
	return append(n.inRealm(buf, id.Realm, "a:"), id.Name...)
}

func (n names) count(buf []byte, k limiter.Key) []byte {
	scope := k.Scope.Value()
	buf = append(appendEscaped(n.inRealm(buf, scope.Realm, "c:"), scope.Action), ':')
	buf = append(appendEscaped(buf, scope.Key), ':', '0'+byte(scope.Copy), ':')
	buf = append(strconv.AppendUint(buf, k.Who, 16), ':')
	if k.Where == (limiter.Where{}) {
		return buf
	}
	return netip.AddrFrom16(k.Where).Unmap().AppendTo(buf)
}

// trust leaves out the realm where it can, since a saved limiter.Trust does not name one.
func (n names) trust(buf []byte, realm string, who, spelling uint64) []byte {
	if n.cluster {
		buf = n.inRealm(buf, realm, "t:")
	} else {
		buf = append(append(buf, n.prefix...), "t:"...)
	}
	return strconv.AppendUint(append(strconv.AppendUint(buf, who, 16), ':'), spelling, 16)
}

func appendEscaped(buf []byte, text string) []byte {
	const hex = "0123456789ABCDEF"
	for i := range len(text) {
		switch c := text[i]; c {
		case '%', ':', '{', '}':
			buf = append(buf, '%', hex[c>>4], hex[c&15])
		default:
			buf = append(buf, c)
		}
	}
	return buf
}

// pattern is for SCAN: the prefix, literally, and then a glob.
func (n names) pattern(glob string) string {
	return strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`).Replace(n.prefix) + glob
}

// split takes apart a key that inRealm began. A glob alone cannot: an account's name may look like any key.
func (n names) split(key, kind string) (realm, rest string, ok bool) {
	escaped, rest, _ := strings.Cut(strings.TrimPrefix(key, n.prefix+"{"), "}:")
	rest, ok = strings.CutPrefix(rest, kind)
	realm, err := url.PathUnescape(escaped)
	return realm, rest, ok && err == nil
}

func (n names) parseCount(key string) (k limiter.Key, ok bool) {
	realm, rest, ok := n.split(key, "c:")
	parts := strings.SplitN(rest, ":", 5)
	if !ok || len(parts) < 5 {
		return k, false
	}
	// Any part that fails to parse fails the comparison at the end.
	scope := limiter.Scope{Realm: realm}
	scope.Action, _ = url.PathUnescape(parts[0])
	scope.Key, _ = url.PathUnescape(parts[1])
	number, _ := strconv.ParseUint(parts[2], 10, 8)
	scope.Copy = min(limiter.Copy(number), limiter.TrustedDevice)
	k.Scope = unique.Make(scope)
	k.Who, _ = strconv.ParseUint(parts[3], 16, 64)
	addr, _ := netip.ParseAddr(parts[4])
	k.Where = addr.As16()
	return k, string(n.count(nil, k)) == key
}

func (n names) parseTrust(key string) (who, spelling uint64, ok bool) {
	realm, rest := "", strings.TrimPrefix(key, n.prefix+"t:")
	if n.cluster {
		realm, rest, _ = n.split(key, "t:")
	}
	first, second, _ := strings.Cut(rest, ":")
	who, _ = strconv.ParseUint(first, 16, 64)
	spelling, _ = strconv.ParseUint(second, 16, 64)
	return who, spelling, string(n.trust(nil, realm, who, spelling)) == key
}
