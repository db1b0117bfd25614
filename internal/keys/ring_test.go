package keys

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"testing"
)

const (
	older = "an older secret of some length"
	newer = "a newer secret of some length"
)

func ring(t *testing.T, secrets ...string) *Ring {
	t.Helper()
	r, err := New(secrets...)
	if err != nil {
		t.Fatal(err)
	}
	r.SealWith(r.Current())
	return r
}

func seal(t *testing.T, r *Ring) []byte {
	t.Helper()
	sealed, err := r.Seal([]byte("plain"), "alice")
	if err != nil {
		t.Fatal(err)
	}
	return sealed
}

func TestNewRefusesWeakSecrets(t *testing.T) {
	if _, err := New(); err == nil {
		t.Error("a ring with no secret")
	}
	_, err := New(newer, "hunter2")
	if err == nil || !strings.Contains(err.Error(), "secret 2 has 7 bytes") || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("got %v", err)
	}
}

// Stores and cookies outlive a release, so derivation must not change. The values come from Python's hmac.
func TestDerivationIsFixed(t *testing.T) {
	r := ring(t, newer)
	if got := r.Current(); got != "4099f69c22fc" {
		t.Errorf("ID %s", got)
	}
	if got := hex.EncodeToString(r.MAC(LogName, "alice")); got != "ca5ffcc2ec8bb9ad01ed4937f2321e45229c8ffa15fa6ae709c2e3722c8b8653" {
		t.Errorf("MAC %s", got)
	}
}

func TestSealedDataOpensOnlyWholeAndInItsContext(t *testing.T) {
	r := ring(t, newer)
	sealed := seal(t, r)
	if plain, err := ring(t, newer).Open(sealed, "alice"); err != nil || string(plain) != "plain" {
		t.Fatalf("got %q, %v", plain, err)
	}
	if bytes.Contains(sealed, []byte("plain")) || bytes.Equal(sealed, seal(t, r)) {
		t.Error("sealed data gives its content away")
	}
	if _, err := r.Open(sealed, "bob"); err == nil {
		t.Error("opened in another context")
	}
	for i := range sealed {
		flipped := slices.Clone(sealed)
		flipped[i] ^= 1
		for _, damaged := range [][]byte{flipped, sealed[:i]} {
			if _, err := r.Open(damaged, "alice"); err == nil {
				t.Errorf("opened with damage at byte %d", i)
			}
		}
	}
}

func TestSealingFollowsTheStore(t *testing.T) {
	old := ring(t, older)
	r, err := New(newer, older)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := r.Seal(nil, ""); err == nil || r.Ready() {
		t.Error("sealed before any secret was picked")
	}
	r.SealWith(old.Current())
	if SealedBy(seal(t, r)) != old.Current() {
		t.Error("did not seal with the secret that was picked")
	}
	old.SealWith(r.Current())
	if _, err := old.Seal(nil, ""); err == nil || old.Ready() {
		t.Error("sealed after the store had moved to an unknown secret")
	}
}

func TestOlderSecretsStillOpenAndVerify(t *testing.T) {
	old, both, current := ring(t, older), ring(t, newer, older, newer), ring(t, newer)
	if _, err := both.Open(seal(t, old), "alice"); err != nil || !both.Has(old.Current()) {
		t.Errorf("with the older secret: %v", err)
	}
	if _, err := current.Open(seal(t, old), "alice"); !errors.Is(err, ErrUnknownKey) || current.Has(old.Current()) {
		t.Errorf("without it: %v", err)
	}
	for _, c := range []struct {
		maker, checker *Ring
		ok, current    bool
	}{{old, both, true, false}, {current, both, true, true}, {both, old, false, false}} {
		if ok, current := c.checker.Verify(DeviceCookie, c.maker.MAC(DeviceCookie, "a"), "a"); ok != c.ok || current != c.current {
			t.Errorf("MAC: got %v, %v, want %v, %v", ok, current, c.ok, c.current)
		}
		digest := make([]byte, 32)
		signature, err := ecdsa.SignASN1(rand.Reader, c.maker.Signer(), digest)
		key := c.checker.Verifier(c.maker.Current())
		if ok := err == nil && key != nil && ecdsa.VerifyASN1(key, digest, signature); ok != c.ok {
			t.Errorf("signature: got %v (%v), want %v", ok, err, c.ok)
		}
	}
}

func TestMACsDifferByPurposeAndByParts(t *testing.T) {
	r, seen := ring(t, newer), map[string]bool{}
	for p := range purposes {
		for _, parts := range [][]string{{"ab", "c"}, {"a", "bc"}, {"abc"}, {"abc", ""}, nil} {
			mac := r.MAC(p, parts...)
			if cut, _ := r.Verify(p, mac[:16], parts...); cut || seen[string(mac)] {
				t.Errorf("purpose %d, parts %q", p, parts)
			}
			seen[string(mac)] = true
		}
	}
}
