package realm

import (
	"bytes"
	"encoding/base64"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/internal/keys"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const olderDeviceSecret, newerDeviceSecret = "an older secret of sufficient length", "a newer secret of sufficient length"

var aliceDevice = limiter.Device{Slot: 7, Issued: 1_800_000_000_000}

func deviceRing(t testing.TB, secrets ...string) *keys.Ring {
	t.Helper()
	ring, err := keys.New(secrets...)
	if err != nil {
		t.Fatal(err)
	}
	return ring
}

func TestDeviceCookieFollowsTheSecrets(t *testing.T) {
	cookie := sealDevice(deviceRing(t, olderDeviceSecret), aliceDevice, "wiki", "alice")
	for _, c := range []struct {
		secrets []string
		want    limiter.Device
		current bool
	}{
		{[]string{olderDeviceSecret}, aliceDevice, true},
		{[]string{newerDeviceSecret, olderDeviceSecret}, aliceDevice, false},
		{[]string{newerDeviceSecret}, limiter.Device{}, false},
	} {
		if got, current := openDevice(deviceRing(t, c.secrets...), cookie, "wiki", "alice"); got != c.want || current != c.current {
			t.Errorf("under %q: got %v, %v, want %v, %v", c.secrets, got, current, c.want, c.current)
		}
	}
}

// FuzzDeviceCookie holds that just the one cookie that was issued opens, and only for its realm and exact name.
func FuzzDeviceCookie(f *testing.F) {
	ring := deviceRing(f, newerDeviceSecret)
	issued := sealDevice(ring, aliceDevice, "wiki", "alice")
	issuedBytes, err := base64.RawURLEncoding.DecodeString(issued)
	if err != nil {
		f.Fatal(err)
	}
	for _, value := range []string{issued, "", "=", "\x00", issued[:12], issued[:len(issued)-1], issued + "AAAA", issued + "=", strings.Repeat("_", 4096)} {
		f.Add(value, "wiki", "alice")
	}
	for _, at := range []int{0, deviceFacts - 1, deviceFacts, len(issuedBytes) - 1} {
		forged := bytes.Clone(issuedBytes)
		forged[at] ^= 1
		f.Add(base64.RawURLEncoding.EncodeToString(forged), "wiki", "alice")
	}
	for _, other := range [][2]string{{"wiki", "Alice"}, {"wiki", "alice "}, {"wiki", ""}, {"blog", "alice"}, {"wik", "ialice"}} {
		f.Add(issued, other[0], other[1])
	}

	f.Fuzz(func(t *testing.T, value, realm, user string) {
		var want limiter.Device
		if raw, err := base64.RawURLEncoding.DecodeString(value); err == nil && bytes.Equal(raw, issuedBytes) && realm == "wiki" && user == "alice" {
			want = aliceDevice
		}
		if got, _ := openDevice(ring, value, realm, user); got != want {
			t.Errorf("%q opens as %v for %q in %q, want %v", value, got, user, realm, want)
		}
		if got, _ := openDevice(ring, sealDevice(ring, aliceDevice, realm, user), realm, user); got != aliceDevice {
			t.Errorf("the cookie of %q in %q opens as %v", user, realm, got)
		}
	})
}
